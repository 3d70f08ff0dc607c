"""Diagrams of models with stages, patches, totals, counters, corners, signs and singular points."""

import itertools
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc


def model_of(species, params, rates, **options):
    return jc.model(species=species, params=params, **options)(lambda t, u, p: rates(*u, p))


def points_of(diagram):
    return [(str(p.kind), pytest.approx(p.value, rel=1e-7, abs=1e-10), p.invader) for p in diagram.points]


def communities(diagram, kind="equilibrium"):
    return ["+".join(branch.present) for branch in diagram.branches if branch.kind == kind]


def test_an_invasion_through_a_term_that_rounds_to_zero():
    def rates(H, P, p):
        return H * (0.5 - H / p.K) - H * (1 - jnp.exp(-P)), H * (1 - jnp.exp(-P)) - 0.5 * P

    diagram = jc.bifurcations(model_of({"H": 1.0, "P": 0.5}, {"K": 2.0}, rates), "K", (0.2, 6), cycles=False)
    assert points_of(diagram) == [("transcritical", 1, "P")]


@jc.model(species=dict.fromkeys("xJA", 1.0), params={"K": 2.0, "d": 0.4, "unit": 1.0})
def stages(t, u, p):
    x, J, A = u[0], u[1] / p.unit, u[2]
    return x * (1 - x / p.K) - x * A / (1 + x), p.unit * (x * A / (1 + x) - 0.5 * J), 0.4 * J - p.d * A


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_a_predator_with_stages_invades_as_one(unit):
    diagram = jc.bifurcations(stages.with_params(unit=unit).with_initial(J=unit), "K", (0.2, 8))
    assert communities(diagram) == ["", "x", "x+J+A"]
    assert communities(diagram, "cycle") == ["x+J+A"]
    assert points_of(diagram)[0] == ("transcritical", 1, "J+A")
    assert [point.kind for point in diagram.points] == ["transcritical", "hopf"]
    prey, whole = diagram.branches[1:3]
    np.testing.assert_array_equal(prey.stable, prey.values < 1 - 1e-9)
    leading = -0.45 + np.sqrt(0.05**2 + 0.4 * prey.values / (1 + prey.values))
    np.testing.assert_allclose(prey.eigenvalues[:, 0], leading, atol=1e-12)
    np.testing.assert_allclose(whole.states[:, 2], 2 * (1 - 1 / whole.values), atol=1e-9)


def test_the_threshold_of_a_group_in_two_parameters():
    plane = jc.bifurcation_curves(stages, {"K": (0.2, 2), "d": (0.2, 0.6)}, samples=3)
    curve = plane.curves[0]
    assert (curve.kind, curve.present, curve.invader) == ("transcritical", ("x",), "J+A")
    capacity, death = curve.values.T
    np.testing.assert_allclose(0.8 * capacity / (1 + capacity), death, rtol=1e-8)
    assert curve.others_stable.all()


@jc.model(species={"x": 1.0, "y": 1.0, "r": 0.5, "s": 1.2}, params={"K": 2.0, "D": 0.5, "rich": 1.0})
def patches(t, u, p):
    prey, predator = u[::2], u[1::2]
    eaten = prey * predator / (1 + prey)
    growth = prey * (1 - prey / (p.K * jnp.array([1, p.rich]))) - eaten + p.D * (prey[::-1] - prey)
    return jnp.stack([growth, eaten - 0.5 * predator + p.D * (predator[::-1] - predator)], axis=1).ravel()


def test_two_patches_are_one_species():
    diagram = jc.bifurcations(patches, "K", (0.3, 5))
    assert points_of(diagram) == [("transcritical", 1, "y+s"), ("hopf", 3, None)]
    assert communities(diagram) == ["", "x+r", "x+y+r+s"]
    assert diagram.branches[-1].stable[1:].all()


def test_a_range_of_dispersal_that_starts_at_none():
    diagram = jc.bifurcations(patches.with_params(rich=0.2), "D", (0, 2), cycles=False)
    for branch in diagram.branches:
        for value, state in zip(branch.values[::20], branch.states[::20], strict=True):
            np.testing.assert_allclose(diagram.model.with_params(D=value).rhs(state), 0, atol=1e-8)
    assert set(communities(diagram)) == {"", "x+r", "x+y+r+s"}


def test_patches_that_no_dispersal_links_are_invaded_one_by_one():
    diagram = jc.bifurcations(patches.with_params(D=0, rich=0.5), "K", (0.3, 2.5), cycles=False)
    assert {round(point.value, 8) for point in diagram.points} == {1, 2}
    assert len(diagram.branches) == len(set(communities(diagram))) == 9


def test_a_group_invades_a_cycle():
    def rates(x, y, J, A, p):
        eaten = x * y / (1 + x)
        return (
            x * (1 - x / 4) - eaten,
            eaten - 0.5 * y - 0.1 * y * A,
            p.b * y * A - 0.5 * J,
            0.4 * J - 0.4 * A,
        )

    model = model_of({"x": 1.0, "y": 1.0, "J": 0.1, "A": 0.1}, {"b": 0.3}, rates)
    diagram = jc.bifurcations(model, "b", (0.2, 0.5))
    (point,) = (point for point in diagram.points if point.kind == "cycle_transcritical")
    assert (point.invader, point.present) == ("J+A", ("x", "y"))

    def linearised(t, v):
        block = np.array([[-0.5, point.value * v[1]], [0.4, -0.4]])
        return np.append(rates(*v[:2], 0, 0, SimpleNamespace(b=0))[:2], block @ v[2:].reshape(2, 2))

    end = solve_ivp(
        linearised, (0, point.period), np.append(point.state[:2], np.eye(2)), "DOP853", rtol=1e-11, atol=1e-13
    )
    assert np.linalg.eigvals(end.y[2:, -1].reshape(2, 2)).max() == pytest.approx(1, abs=1e-7)
    (invaded,) = (b for b in diagram.branches if b.kind == "cycle" and "A" in b.present)
    assert np.abs(invaded.values[[0, -1]] - point.value).min() < 1e-12


@jc.model(species={"S": 0.99, "I": 0.01, "R": 0.0}, params={"b": 2.0})
def sirs(t, u, p):
    S, Y, R = u
    return -p.b * S * Y + 0.1 * R, p.b * S * Y - Y, Y - 0.1 * R


def test_an_epidemic_in_a_closed_population():
    diagram = jc.bifurcations(sirs, "b", (0.2, 5))
    assert points_of(diagram) == [("transcritical", 1, "I")]
    free, endemic = diagram.branches
    assert (free.present, endemic.present) == (("S",), ("S", "I", "R"))
    ill = (1 - 1 / endemic.values) / 11
    np.testing.assert_allclose(
        endemic.states, np.column_stack([1 / endemic.values, ill, 10 * ill]), atol=1e-9
    )
    np.testing.assert_array_equal(free.stable, free.values < 1 - 1e-9)
    assert endemic.stable[1:].all()
    np.testing.assert_allclose(endemic.eigenvalues.sum(axis=1), -0.1 - endemic.values * ill, atol=1e-6)


def test_a_total_is_varied_through_an_initial_abundance():
    assert points_of(jc.bifurcations(sirs, "S", (0, 3))) == [("transcritical", 0.49, "I")]
    (curve,) = jc.bifurcation_curves(sirs, {"S": (0.1, 3), "b": (0.2, 5)}, samples=3).curves
    np.testing.assert_allclose((curve.values[:, 0] + 0.01) * curve.values[:, 1], 1, rtol=1e-9)


def test_infected_hosts_and_vectors_invade_together():
    def rates(hosts, ill, vectors, carriers, p):
        infections, uptake = (
            p.a * hosts * carriers / 100 - 0.1 * ill,
            p.a * vectors * ill / 100 - 0.2 * carriers,
        )
        return -infections, infections, -uptake, uptake

    model = model_of({"Sh": 99.0, "Ih": 1.0, "Sv": 500.0, "Iv": 0.0}, {"a": 0.3}, rates)
    diagram = jc.bifurcations(model, "a", (0.01, 1))
    assert points_of(diagram) == [("transcritical", (0.1 * 0.2 / 5) ** 0.5, "Ih+Iv")]
    free = diagram.branches[0]
    np.testing.assert_array_equal(free.stable, free.values < diagram.points[0].value)


def test_two_sexes_invade_where_their_branch_ends():
    def rates(J, F, M, p):
        return p.b * F * M / (F + M) - J, 0.5 * J - F * (0.5 + F + M), 0.5 * J - M * (0.5 + F + M)

    diagram = jc.bifurcations(model_of(dict.fromkeys("JFM", 1.0), {"b": 3.0}, rates), "b", (0.2, 5))
    assert points_of(diagram) == [("transcritical", 2, "J+F+M")]


def closed(N, P, Z, p):
    """Phytoplankton holds q of the nutrient."""
    uptake, grazing = N * P, P * Z / (1 + P)
    return p.q * (0.5 * Z - uptake), uptake - grazing, grazing - 0.5 * Z


def test_cycles_of_a_closed_nutrient_cycle_are_those_of_its_reduced_model():
    model = model_of({"N": 8.0, "P": 0.5, "Z": 0.5}, {"q": 1.0}, closed)
    reduced = model_of(
        {"P": 0.5, "Z": 0.5}, {"q": 1.0}, lambda P, Z, p: closed(8 + p.q * (1 - P - Z), P, Z, p)[1:]
    )
    found, expected = (jc.bifurcations(each, "q", (0.1, 1.5)) for each in (model, reduced))
    (hopf,), (same,) = ([p for p in each.points if p.kind == "hopf"] for each in (found, expected))
    assert (hopf.value, hopf.omega) == pytest.approx((same.value, same.omega), rel=1e-8)
    assert hopf.criticality == same.criticality
    cycle, other = found.branches[-1], expected.branches[-1]
    assert cycle.multipliers.shape[1] == 1
    np.testing.assert_allclose(
        cycle.states[:, 0] + cycle.values * (cycle.states[:, 1:].sum(axis=1) - 1), 8, 1e-7
    )
    np.testing.assert_allclose(cycle.period[-1], other.period[-1], rtol=1e-6)
    np.testing.assert_allclose(cycle.multipliers[-1], other.multipliers[-1], rtol=1e-4)
    within = jc.bifurcations(model.with_params(q=0.1), "N", (7, 8))  # no Hopf point: found by simulation
    assert within.branches[-1].period.max() == pytest.approx(cycle.period[-1], rel=1e-6)


def test_a_running_catch_is_left_out():
    model = model_of({"x": 1.0, "C": 0.0}, {"h": 0.3}, lambda x, C, p: (x * (1 - x) - p.h * x, p.h * x))
    diagram = jc.bifurcations(model, "h", (0.1, 2))
    assert points_of(diagram) == [("transcritical", 1, "x")]
    empty, fished = diagram.branches
    assert (fished.present, fished.eigenvalues.shape[1]) == (("x",), 1)
    assert fished.stable[:-1].all()
    assert np.isnan(fished.states[:-1, 1]).all()
    assert not empty.states.any()
    best = jc.maximize(model, lambda t, u, p: p.h * u[0], {"h": (0, 2)})
    np.testing.assert_allclose([best.value, *best.state], [0.25, 0.5, np.nan], rtol=1e-6)
    with pytest.raises(jc.InputError, match="only keeps count"):
        jc.maximize(model, "C", {"h": (0, 2)})
    signs = jc.early_warning(model.with_noise(environmental={"x": 0.1}), {"h": [0.3, 0.6]})
    np.testing.assert_allclose(signs["variance"], [[0.005 * 0.7, np.nan], [0.005 * 0.4, np.nan]])


def test_no_branch_runs_along_zero_over_zero():
    def rates(S, Y, p):
        N = S + Y
        return N - p.b * S * Y / N - N * S, p.b * S * Y / N - (N + 0.5) * Y

    diagram = jc.bifurcations(model_of({"S": 1.0, "I": 0.1}, {"b": 2.0}, rates), "b", (1, 2.2))
    assert points_of(diagram) == [("transcritical", 1.5, "I")]
    assert communities(diagram) == ["S", "S+I"]


def test_a_chain_with_ratio_dependence_on_each_level():
    def rates(x, y, z, p):
        low, high = x * y / (x + y), y * z / (y + z)
        return x * (1 - x) - 0.5 * low, low - p.d * y - 0.1 * high, high - 0.5 * z

    diagram = jc.bifurcations(
        model_of(dict.fromkeys("xyz", 0.3), {"d": 0.5}, rates), "d", (0.3, 1.5), cycles=False
    )
    assert points_of(diagram) == [("transcritical", 1, "y")]
    assert not diagram.branches[0].stable.any()  # y and z have no eigenvalues where both are absent


def test_a_pitchfork_through_zero():
    diagram = jc.bifurcations(
        model_of({"x": 0.5}, {"p": 1.0}, lambda x, p: (p.p * x - x**3,)), "p", (-1, 1), negative=True
    )
    assert points_of(diagram) == [("pitchfork", 0, None)]
    assert sorted(branch.states[-1, 0] for branch in diagram.branches) == pytest.approx([-1, 0, 1])


def test_a_very_slow_species_is_stable_all_along():
    model = model_of(
        {"x": 1.0, "y": 1.0}, {"K": 1.0}, lambda x, y, p: (x * (1 - x / p.K), 1e-14 * y * (x - y))
    )
    diagram = jc.bifurcations(model, "K", (0.1, 10))
    assert not diagram.points
    assert [branch.stable.mean() for branch in diagram.branches] == [0, 0, 1]


def test_a_clamp_does_not_move_an_invasion():
    def rates(x, y, p):
        x, y = jnp.maximum(x, 0), jnp.maximum(y, 0)
        return x * (1 - x / p.K) - x * y / (1 + x), x * y / (1 + x) - 0.5 * y

    diagram = jc.bifurcations(model_of({"x": 1.0, "y": 1.0}, {"K": 2.0}, rates), "K", (0.5, 4))
    assert points_of(diagram) == [("transcritical", 1, "y"), ("hopf", 3, None)]


def test_liebigs_law_gives_each_equilibrium_once():
    count, rng = 3, np.random.default_rng(0)
    half = rng.uniform(0.2, 0.5, (count, count)) + 0.6 * np.eye(count)
    content = rng.uniform(0.02, 0.05, (count, count)) + 0.08 * np.eye(count)
    others = rng.uniform(9, 11, count - 1)

    @jc.model(species={f"{kind}{i}": 1.0 for kind in "NR" for i in range(count)}, params={"S": 10.0})
    def chemostat(t, u, p):
        N, R = u[:count], u[count:]
        growth = jnp.min(R[:, None] / (half + R[:, None]), axis=0)
        return jnp.append(N * (growth - 0.25), 0.25 * (jnp.append(p.S, others) - R) - content @ (growth * N))

    def enumerated(supply, needed=half / 3):
        """How many equilibria there are, from each way of being limited."""
        found = 1
        for size in range(1, count + 1):
            for who in map(list, itertools.combinations(range(count), size)):
                for limits in map(list, itertools.permutations(range(count), size)):
                    N = np.linalg.solve(content[np.ix_(limits, who)], supply[limits] - needed[limits, who])
                    found += (N > 0).all() and (
                        (supply - content[:, who] @ N)[:, None] >= needed[:, who] - 1e-9
                    ).all()
        return found

    for ends in ((0.5, 60), (3, 25)):
        diagram = jc.bifurcations(chemostat, "S", ends, cycles=False)
        for value in np.geomspace(*ends, 30)[1:-1]:
            crossings = sum(np.count_nonzero(np.diff(b.values > value)) for b in diagram.branches)
            assert crossings == enumerated(np.append(value, others))
        assert len({(p.kind, round(p.value, 4), p.present, p.invader) for p in diagram.points}) == len(
            diagram.points
        )


def test_warning_signs_within_a_total():
    # X relaxes at the rate 1 + k to its share of the total. A shock dX moves it from there by k dX / (1 + k).
    exchange = model_of({"X": 1.5, "Y": 0.5}, {"k": 2.0}, lambda X, Y, p: (Y - p.k * X, p.k * X - Y))
    k = np.array([1.0, 2.0])
    signs = jc.early_warning(exchange.with_noise(environmental={"X": 0.1}), {"k": k})
    np.testing.assert_allclose(signs["recovery_rate"], 1 + k)
    variance = (0.1 * 2 / (1 + k) * k / (1 + k)) ** 2 / (2 * (1 + k))
    np.testing.assert_allclose(signs["variance"], np.column_stack([variance] * 2))
    np.testing.assert_allclose(signs["autocorrelation"][:, 1], np.exp(-1 - k))
    signs = jc.early_warning(sirs.with_noise(environmental=0.01), {"S": [0.1, 0.44, 2.0]})
    np.testing.assert_allclose(signs["state"][:, 0], [0.11, 0.45, 0.5])
    np.testing.assert_allclose(signs["recovery_rate"][:2], 0.1)


def test_the_best_values_of_structured_models():
    best = jc.maximize(stages, lambda t, u, p: p.d, {"d": (0.1, 1)})
    assert (best.value, best.limited_by) == (pytest.approx(0.8 * 2 / 3, rel=1e-5), "J+A")
    best = jc.maximize(sirs, lambda t, u, p: u[1] - 0.01 * p.b, {"b": (0, 10)})
    assert (best.params["b"], best.limited_by) == (pytest.approx(10 / 11**0.5, rel=1e-6), None)
