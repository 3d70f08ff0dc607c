"""Attractors and permanence of models as people write them. True values are closed forms, or from scipy."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc
from jaxchain._cli.app import main
from jaxchain._permanence import evidence


def built(species, params=None, **options):
    return jc.model(species=species, params=params or {}, **options)


@built({"x": 1.0, "J": 0.0, "A": 0.5}, {"K": 2.0, "death": 0.4, "unit": 1.0})
def staged(t, u, p):
    x, young, adult = u
    eaten = x * adult / (p.unit + x)
    return x * (1 - x / p.K) - eaten, eaten - 0.5 * young, 0.4 * young - p.death * adult


@built({"x1": 1.0, "y1": 1.0, "x2": 0.5, "y2": 1.2}, {"K": 10.0, "m": 0.1})
def patches(t, u, p):
    x, y = u[::2], u[1::2]
    prey = x * (1 - x / p.K) - x * y / (1 + x) + 0.5 * (x[::-1] - x)
    predator = y * (x / (1 + x) - p.m) + 0.5 * (y[::-1] - y)
    return prey[0], predator[0], prey[1], predator[1]


@built({"R": 100.0, "N": 1.0, "J": 1.0, "A": 1.0}, {"K": 300.0})
def shared_prey(t, u, p):
    prey, rival, young, adult = u
    f, g = 0.5 * prey / (50 + prey), 0.003 * prey
    growth = 0.1 * prey * (1 - prey / p.K) - f * rival - g * adult
    return growth, rival * (0.3 * f - 0.03), 0.33 * g * adult - young, young - 0.03 * adult


@built({"x": 1.0, "y": 0.5}, {"quota": 0.3})
def quota(t, u, p):
    x, y = u
    return x * (1 - x) - x * y / (1 + x) - p.quota, y * (x / (1 + x) - 0.3)


@built({"x": 0.5, "y": 0.5}, {"a": 0.5, "d": 0.5})
def ratio(t, u, p):
    x, y = u
    return x * (1 - x) - p.a * x * y / (x + y), 0.5 * y * (x / (x + y) - p.d)


def leading(matrix):
    return np.linalg.eigvals(matrix).real.max()


def test_a_saturating_term_keeps_its_deep_troughs():
    @built({"x": 1.0, "y": 1.0})
    def ivlev(t, u, p):
        f = 1 - jnp.exp(-u[0])
        return u[0] * (1 - u[0] / 8) - f * u[1], (f - 0.1) * u[1]

    assert jc.attractor(ivlev).period == pytest.approx(120.640063, rel=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_stages_invade_and_die_out_as_one(unit):
    model = staged.with_params(K=2 * unit, unit=unit).with_initial(x=unit, A=unit / 2)
    found = jc.permanence(model)
    assert found.permanent is True
    assert found.boundary[-1].invasion_rates == pytest.approx({"J+A": leading([[-0.5, 2 / 3], [0.4, -0.4]])})
    assert jc.attractor(model).survivors == ("x", "J", "A")
    starved = model.with_params(death=0.6)
    end = jc.attractor(starved)
    assert (end.kind, end.survivors, jc.permanence(starved).permanent) == ("equilibrium", ("x",), False)
    assert end.invasion_rates == pytest.approx({"J+A": leading([[-0.5, 2 / 3], [0.4, -0.6]])})


def test_a_group_that_is_very_rare_or_absent_is_told_apart():
    assert jc.attractor(staged.with_initial(A=1e-200)).survivors == ("x", "J", "A")
    absent = jc.attractor(staged.with_initial(A=0))
    assert (absent.survivors, absent.invasion_rates) == (("x",), pytest.approx({"J+A": 0.0688}, abs=1e-4))


def test_a_species_and_its_refuge_are_one():
    @built({"x": 0.5, "r": 0.5, "y": 0.5})
    def refuge(t, u, p):
        x, r, y = u
        return x * (1 - x) - x * y + 0.2 * (r - x), r * (1 - r) + 0.2 * (x - r), y * (x - 0.5)

    found = jc.permanence(refuge)
    assert (found.permanent, found.boundary[0].invasion_rates) == (True, pytest.approx({"x+r": 1, "y": -0.5}))


def test_a_doomed_group_is_not_permanent_and_has_its_floquet_exponent_on_a_cycle():
    found = jc.permanence(shared_prey)
    assert found.permanent is False
    rest = next(each for each in found.boundary if (each.kind, each.present) == ("equilibrium", ("R", "N")))
    assert rest.invasion_rates == pytest.approx({"J+A": -0.0174}, abs=1e-4)

    cycle = jc.attractor(shared_prey.with_initial(J=0, A=0))

    def linearised(t, y):
        f = 0.5 * y[0] / (50 + y[0])
        block = np.array([[-1, 0.33 * 0.003 * y[0]], [1, -0.03]]) @ y[2:].reshape(2, 2)
        return [0.1 * y[0] * (1 - y[0] / 300) - f * y[1], y[1] * (0.3 * f - 0.03), *block.ravel()]

    end = solve_ivp(linearised, (0, cycle.period), [*cycle.state[:2], 1, 0, 0, 1], rtol=1e-10, atol=1e-30)
    exponent = np.log(leading(end.y[2:, -1].reshape(2, 2))) / cycle.period
    assert cycle.invasion_rates == pytest.approx({"J+A": exponent}, rel=1e-5)


def test_patches_come_back_from_deep_troughs():
    assert jc.attractor(patches).period == pytest.approx(157.40151, rel=1e-6)
    assert jc.permanence(patches.with_params(K=2, m=0.5)).permanent is True
    assert jc.lyapunov(patches, count=1)["exponents"].item() == pytest.approx(0, abs=1e-5)


def test_a_trough_too_deep_to_follow_is_no_extinction():
    found = jc.attractor(patches.with_params(K=40, m=0.02))
    assert found.kind == "undecided" or found.survivors == patches.species


def test_a_total_keeps_its_initial_value():
    @built({"N": 1.0, "P": 0.3}, {"quota": 1.0})
    def closed(t, u, p):
        uptake = u[0] * u[1] / (0.5 + u[0])
        return p.quota * (-uptake + 0.1 * u[1]), uptake - 0.1 * u[1]

    found = jc.attractor(closed)
    np.testing.assert_allclose(found.state, [1 / 18, 1.3 - 1 / 18], rtol=1e-9)
    assert "stable" in found.reason
    (only,) = jc.attractors(closed, starts=16)
    np.testing.assert_allclose(only.state, found.state, rtol=1e-8)
    poor = closed.with_initial(N=0.02, P=0.02)
    assert [jc.permanence(model).permanent for model in (closed, poor)] == [True, False]
    result = jc.attractor_map(closed, {"quota": [0.5, 2.0]})
    np.testing.assert_allclose(result["maximum"].sel(species="P"), 0.3 + (1 - 1 / 18) / result["quota"])


def test_a_cycle_within_a_level_attracts():
    @built({"N": 3.0, "P": 0.5, "Z": 0.5})
    def plankton(t, u, p):
        uptake, grazing = u[0] * u[1] / (0.1 + u[0]), u[1] * u[2] / (1 + u[1])
        return 0.2 * u[2] + 0.1 * u[1] - uptake, uptake - grazing - 0.1 * u[1], grazing - 0.2 * u[2]

    (found,) = jc.attractors(plankton, starts=16)
    assert (found.kind, found.average.sum()) == ("cycle", pytest.approx(4, rel=1e-5))
    assert "died out" in found.reason
    assert jc.permanence(plankton).permanent is True


def test_an_infection_persists_above_its_threshold():
    @built({"S": 0.99, "I": 0.01, "R": 0.0}, {"b": 2.0})
    def sirs(t, u, p):
        return -p.b * u[0] * u[1] + 0.1 * u[2], p.b * u[0] * u[1] - u[1], u[1] - 0.1 * u[2]

    np.testing.assert_allclose(jc.attractor(sirs).state, [0.5, 0.5 / 11, 5 / 11], rtol=1e-9)
    assert [jc.permanence(sirs.with_params(b=b)).permanent for b in (2, 0.8)] == [True, False]
    assert jc.attractor(sirs.with_params(b=0.8)).invasion_rates == pytest.approx({"I": -0.2})


def test_a_host_that_its_infected_also_bear_leaves_the_singular_origin():
    @built({"S": 0.9, "I": 0.1}, {"b": 2.0})
    def host(t, u, p):
        total = u.sum()
        infection = p.b * u[0] * u[1] / total
        return total - infection - total * u[0], infection - (total + 0.5) * u[1]

    assert [jc.permanence(host.with_params(b=b)).permanent for b in (2, 1.2)] == [True, False]


def test_an_empty_state_that_the_whole_host_leaves_repels():
    @built({"S": 50.0, "E": 0.0, "I": 1.0, "R": 0.0}, {"b": 3.0})
    def seir(t, u, p):
        total = u.sum()
        infection, births = p.b * u[0] * u[2] / total, 0.5 * total * (1 - total / 100)
        return (
            births - infection - 0.05 * u[0],
            infection - 1.05 * u[1],
            u[1] - 0.8 * u[2],
            0.5 * u[2] - 0.05 * u[3],
        )

    # The threshold is b = 1.05 * 0.8.
    assert [jc.permanence(seir.with_params(b=b)).permanent for b in (3, 0.9, 0.8)] == [True, True, False]


def test_logistic_births_do_not_make_the_empty_state_attract():
    @built({"S": 0.9, "I": 0.1}, {"b": 2.0})
    def sis(t, u, p):
        infection = p.b * u[0] * u[1] - 0.5 * u[1]
        return u.sum() * (1 - u.sum()) - infection, infection - 0.2 * u[1]

    assert [jc.permanence(sis.with_params(b=b)).permanent for b in (2, 0.6)] == [True, False]


def test_classes_with_crowded_deaths_leave_the_singular_origin_together():
    @built({"S": 0.5, "E": 0.0, "I": 0.1, "R": 0.0})
    def seir(t, u, p):
        total = u.sum()
        infection = 4 * u[0] * u[2] / total
        return jnp.stack([total - infection, infection - u[1], u[1] - 0.6 * u[2], 0.5 * u[2]]) - total * u

    # Without infection the total is 1, and an infected leaves 4 / (2 * 1.6) others.
    assert jc.permanence(seir).permanent is True


def test_a_quota_is_a_loss_with_its_time():
    found = jc.attractor(quota.with_initial(y=0))
    root = np.sqrt(0.05)
    assert (found.kind, found.survivors) == ("equilibrium", ())
    assert found.loss_times == pytest.approx({"x": 2 * np.arctan(0.5 / root) / root}, rel=1e-6)
    assert found.invasion_rates == {"x": -np.inf, "y": pytest.approx(-0.3)}
    assert "reached 0 at t = 10.288" in found.reason
    assert jc.lyapunov(quota)["exponents"].values.tolist() == [pytest.approx(-0.3), -np.inf]
    assert jc.lyapunov(quota, t1=100)["exponents"].values.tolist() == [pytest.approx(-0.3), -np.inf]
    assert jc.orbit_diagram(quota, {"quota": [0.3]}, points=1)["maxima"].values.tolist() == [[[0, 0]]]


def test_no_quota_is_small_enough_for_permanence():
    small = quota.with_params(quota=0.01)
    assert jc.attractor(small).survivors == ("x", "y")
    assert sorted(each.survivors for each in jc.attractors(small, starts=32)) == [(), ("x", "y")]
    found = [jc.permanence(quota.with_params(quota=value)).permanent for value in (0.3, 0.01, 0)]
    assert found == [False, False, True]


def test_analyze_takes_a_quota(tmp_path, capsys):
    file = tmp_path / "quota.ode"
    file.write_text("x' = x*(1 - x) - x*y/(1 + x) - 0.3\ny' = y*(x/(1 + x) - 0.3)\ninit x=1, y=0.5\n")
    assert main(["analyze", str(file), "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["equilibria"]["equilibria"] == []
    assert (data["attractor"]["survivors"], data["permanence"]["permanent"]) == ([], False)


def test_a_square_root_response_runs_out():
    @built({"x": 0.01, "y": 1.0})
    def herd(t, u, p):
        return u[0] * (1 - u[0]) - u[1] * jnp.sqrt(u[0]), u[1] * (jnp.sqrt(u[0]) - 0.7)

    found = jc.attractor(herd)
    assert (found.survivors, found.loss_times) == ((), pytest.approx({"x": 0.2267}, abs=1e-4))
    assert jc.attractor(herd.with_initial(x=0.5, y=0.3)).survivors == ("x", "y")
    assert jc.permanence(herd).permanent is False


def test_starts_beyond_a_pole_are_no_evidence():
    @built({"x": 0.2, "y": 0.2})
    def stoichiometry(t, u, p):
        x, y = u
        f, free = 0.81 * x / (0.25 + x), 0.025 - 0.03 * y
        growth = 1.2 * x * (1 - x / jnp.minimum(0.25, free / 0.0038))
        return growth - f * y, 0.8 * jnp.minimum(1, free / (0.03 * x)) * f * y - 0.25 * y

    assert jc.permanence(stoichiometry).permanent is True


def test_a_clamp_changes_no_invasion_rate():
    @built({"x": 1.0, "y": 0.0})
    def clamped(t, u, p):
        x, y = jnp.maximum(u, 0)
        return x * (1 - x / 2) - x * y / (1 + x), y * (x / (1 + x) - 0.5)

    assert jc.attractor(clamped).invasion_rates == pytest.approx({"y": 1 / 6})
    assert jc.permanence(clamped).permanent is True


def test_a_ratio_is_judged_from_every_direction():
    assert jc.permanence(ratio).permanent is True
    # Past a = 1 + 0.5 d, both die out from starts with many predators.
    doomed = ratio.with_params(a=1.4)
    assert jc.permanence(doomed).permanent is False
    assert jc.attractor(doomed.with_initial(x=0.01)).survivors == ()


def test_a_trait_may_be_negative():
    @built({"N": 0.5, "z": -0.5}, signed=["z"])
    def adapting(t, u, p):
        return u[0] * (1 - u[1] ** 2 - u[0]), -0.2 * u[1]

    np.testing.assert_allclose(jc.attractor(adapting).state, [1, 0], atol=1e-9)
    assert jc.permanence(adapting).permanent is True


def test_a_running_catch_is_no_growth_without_bound():
    @built({"x": 0.5, "y": 0.0, "C": 0.0})
    def fished(t, u, p):
        x, y, _ = u
        return x * (1 - x) - 0.3 * x - x * y / (0.1 + x), y * (x / (0.1 + x) - 0.5), 0.3 * x

    found = jc.attractor(fished)
    assert (found.kind, found.survivors) == ("equilibrium", ("x",))
    np.testing.assert_allclose(found.state, [0.7, 0, np.nan])
    assert "rate 0.21" in found.reason
    cycles = jc.attractor_map(fished, {"y": [0.1, 0.3]})
    assert (cycles["basin"].values.tolist(), cycles["turns"].values.tolist()) == ([0, 0], [1, 1])
    assert jc.permanence(fished).permanent is True


def test_a_slow_exclusion_is_decided():
    @built({"R": 0.5, "a": 0.3, "b": 0.3})
    def rivals(t, u, p):
        return u * jnp.stack([1 - u.sum(), u[0] - 0.3, 0.99999 * u[0] - 0.3])

    found = jc.attractor(rivals)
    assert (found.kind, found.invasion_rates) == ("equilibrium", pytest.approx({"b": -3e-6}))
    np.testing.assert_allclose(found.state, [0.3, 0.7, 0])


def test_a_predator_that_dies_only_of_crowding_is_lost_without_prey():
    @built({"x": 0.0, "y": 1.0})
    def crowded(t, u, p):
        return u[0] * (1 - u[0] - u[1]), u[1] * (u[0] - u[1])

    assert jc.attractor(crowded).survivors == ()
    assert jc.permanence(crowded).permanent is True


def test_a_verdict_that_another_route_contradicts_is_undecided(monkeypatch):
    monkeypatch.setattr(evidence, "rounded", lambda rates: -np.abs(rates))
    found = jc.permanence(staged)
    assert found.permanent is None
    assert "kept every species" in found.reason


def test_hosts_without_infection_rest_though_its_term_rounds_to_zero():
    @built({"S": 2.0, "I": 0.0, "R": 0.0})
    def clumped(t, u, p):
        infection = u[0] * (jnp.log(0.7 + u[1]) - jnp.log(0.7))
        return 0.1 * u[2] - infection, infection - u[1], u[1] - 0.1 * u[2]

    found = jc.attractor(clumped)
    assert (found.kind, found.invasion_rates) == ("equilibrium", pytest.approx({"I": 2 / 0.7 - 1}))


def test_a_quota_runs_out_after_the_herd_that_fed_it():
    @built({"x": 0.01, "y": 1.0})
    def herd(t, u, p):
        return u[0] * (1 - u[0]) - u[1] * jnp.sqrt(u[0]), u[1] * (jnp.sqrt(u[0]) - 0.7) - 0.05

    found = jc.attractor(herd)
    assert (found.survivors, list(found.loss_times)) == ((), ["x", "y"])
