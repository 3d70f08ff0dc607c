import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import MODELS

import jaxchain as jc

pytestmark = pytest.mark.quick

RM = jc.models.rosenzweig_macarthur
SCENARIOS = [(name, case) for name, entry in MODELS.items() for case in entry["scenarios"]]


@pytest.mark.parametrize(
    ("name", "case"), SCENARIOS, ids=[f"{name}-{case['id']}" for name, case in SCENARIOS]
)
def test_every_scenario_ends_as_the_reference_says(name, case):
    model, truth = getattr(jc.models, name).scenario(case["id"]), case["outcome"]
    found = jc.attractor(model)
    if (name, case["id"]) == ("holling_tanner", "fig1"):  # 4e-8 from a Hopf point
        assert found.kind == "undecided"
        return
    assert found.kind == truth["kind"]
    if truth["kind"] == "chaos":
        assert found.survivors == model.species
        return
    if truth["kind"] == "equilibrium":
        low = high = case["equilibria"][truth["index"]]["state"]
    else:
        low, high = truth["min"], truth["max"]
        assert found.period == pytest.approx(truth["period"], rel=1e-6)
        assert found.invasion_rates == pytest.approx(truth.get("invasion_rate", {}), rel=1e-5)
    assert found.survivors == tuple(s for s, top in zip(model.species, high, strict=True) if top > 0)
    np.testing.assert_allclose([found.minimum, found.maximum], [low, high], rtol=1e-4)


@given(st.floats(-9, 9), st.floats(-6, 6), st.sampled_from([0.5, 2.0, 4.0]))
def test_units_change_no_verdict(log_abundance, log_time, capacity):
    c, s = 10**log_abundance, 10**log_time
    plain = jc.attractor(RM.with_params(K=capacity))
    rescaled = RM.with_params(K=capacity * c, r=1 / s, a=1 / (c * s), h=s, d=0.25 / s).with_initial(
        x=c, y=c / 2
    )
    found = jc.attractor(rescaled)
    assert (found.kind, found.survivors) == (plain.kind, plain.survivors)
    assert (found.period or 0) == pytest.approx((plain.period or 0) * s, rel=1e-5)
    np.testing.assert_allclose(found.maximum, plain.maximum * c, rtol=1e-4)


@pytest.mark.parametrize("capacity", [1.0, 3.0])
def test_a_model_exactly_on_a_bifurcation_is_undecided(capacity):
    found = jc.attractor(RM.with_params(K=capacity), max_steps=200_000)
    assert found.kind == "undecided"
    assert "max_steps" in found.reason


@pytest.mark.parametrize(("capacity", "kind"), [(2.997, "equilibrium"), (3.003, "cycle")])
def test_a_slow_spiral_is_told_from_a_small_cycle(capacity, kind):
    assert jc.attractor(RM.with_params(K=capacity)).kind == kind


def test_a_species_survives_by_its_growth_rate_and_not_by_its_abundance():
    rare = jc.attractor(RM.with_initial(y=1e-250))
    assert rare.survivors == ("x", "y")
    slow = jc.attractor(RM.with_params(K=0.999))
    assert slow.invasion_rates == pytest.approx({"y": 0.5 * 0.999 / 1.999 - 0.25})


def test_an_absent_species_stays_absent_and_has_its_invasion_rate():
    found = jc.attractor(RM.with_initial(y=0))
    assert (found.kind, found.survivors) == ("equilibrium", ("x",))
    assert found.invasion_rates == pytest.approx({"y": 0.5 * 2 / 3 - 0.25})
    assert jc.attractor(RM.with_initial(x=0, y=0)).invasion_rates == pytest.approx({"x": 1, "y": -0.25})


def test_a_start_on_an_unstable_equilibrium_stays_there():
    found = jc.attractor(jc.models.lotka_volterra.with_initial(x=3, y=1.5))
    assert found.kind == "equilibrium"
    assert "may not draw in" in found.reason


def test_a_neutral_cycle_with_deep_troughs():
    found = jc.attractor(jc.models.lotka_volterra.with_params(alpha=1, gamma=1).with_initial(x=60, y=1))
    assert found.kind == "cycle"
    np.testing.assert_allclose(found.minimum, 60 * np.exp(-60), rtol=1e-4)


@pytest.mark.parametrize(("m", "state", "survivors"), [(2, [0.5, 0.5], ("s", "x")), (1, [1, 0], ("s",))])
def test_a_variable_with_inflow(chemostat, m, state, survivors):
    found = jc.attractor(chemostat.with_params(m=m))
    assert (found.kind, found.survivors) == ("equilibrium", survivors)
    np.testing.assert_allclose(found.state, state, rtol=1e-10)


@given(st.floats(-12, 12), st.floats(-8, 8))
def test_units_do_not_matter_with_inflow_either(chemostat, log_abundance, log_rate):
    c, rate = 10**log_abundance, 10**log_rate
    model = chemostat.with_params(m=2 * rate, dilution=rate, supply=c).with_initial(x=0.1 * c)
    np.testing.assert_allclose(jc.attractor(model).state, 0.5 * c, rtol=1e-10)
    np.testing.assert_allclose(
        jc.lyapunov(model, t1=200 / rate)["exponents"], [-0.5 * rate, -rate], rtol=1e-4
    )


def test_variables_with_a_sign(lorenz):
    assert jc.attractor(lorenz).kind == "chaos"
    assert jc.attractor(lorenz).minimum[0] < -15
    assert jc.attractor(lorenz.with_params(r=160)).period == pytest.approx(1.152949, rel=1e-5)
    np.testing.assert_allclose(jc.attractor(lorenz.with_params(r=10)).state, [24**0.5, 24**0.5, 9])
    assert jc.attractor(lorenz.with_params(r=0.5)).survivors == ()


def test_stages_that_vanish_together_and_an_epidemic_that_burns_out():
    @jc.model(species={"S": 0.99, "E": 0.0, "I": 0.01, "R": 0.0}, params={})
    def seir(t, u, p):
        infection = 3 * u[0] * u[2]
        return -infection, infection - 2 * u[1], 2 * u[1] - u[2], u[2]

    found = jc.attractor(seir)
    assert (found.kind, found.survivors) == ("equilibrium", ("S", "R"))
    assert np.log(found.state[0] / 0.99) == pytest.approx(-3 * found.state[3], rel=1e-6)  # the final size


def test_a_stiff_relaxation_cycle():
    @jc.model(species={"x": 2.0, "y": 0.0}, params={"mu": 1000.0})
    def van_der_pol(t, u, p):
        return u[1], p.mu * (1 - u[0] ** 2) * u[1] - u[0]

    # Dorodnitsyn's expansion, whose next term is near 0.005.
    assert jc.attractor(van_der_pol).period == pytest.approx((3 - 2 * np.log(2)) * 1000 + 0.7014, abs=0.01)


def test_two_unrelated_cycles_are_quasiperiodic():
    @jc.model(species={"a": 1.0, "b": 0.0, "c": 0.5, "d": 0.0}, params={"omega": 2**0.5})
    def two_clocks(t, u, p):
        def clock(x, y, omega):
            return x * (1 - x * x - y * y) - omega * y, y * (1 - x * x - y * y) + omega * x

        return (*clock(u[0], u[1], 1), *clock(u[2], u[3], p.omega))

    assert jc.attractor(two_clocks).kind == "quasiperiodic"
    assert jc.attractor(two_clocks.with_params(omega=1.5)).period == pytest.approx(4 * np.pi, rel=1e-6)


def test_a_heteroclinic_cycle_is_no_cycle(may_leonard):
    found = jc.attractor(may_leonard.with_params(b=1.3), max_steps=100_000)
    assert found.kind == "undecided"
    assert "heteroclinic" in found.reason


def test_a_crawl_of_immense_length_is_not_taken_for_a_blow_up():
    found = jc.attractor(jc.models.allee_refuge.scenario("sim4").with_initial(x=28, y=11, z=0))
    assert found.kind == "undecided"


@pytest.mark.parametrize(("linear", "square"), [(1, 0), (0, 1)])
def test_growth_without_bound(power_law, linear, square):
    assert jc.attractor(power_law.with_params(linear=linear, square=square)).kind == "unbounded"


def test_the_result_prints_and_converts_to_json():
    found = jc.attractor(jc.models.crowley_martin.scenario("not_permanent"))
    assert "cycle of period 41.0538" in repr(found)
    data = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (data["kind"], data["survivors"], data["maximum"]["n3"]) == ("cycle", ["n1", "n2"], 0)


def test_a_rate_that_turns_nan_is_an_error():
    @jc.model(species={"x": 0.5}, params={})
    def broken(t, u, p):
        return u * (1 + jnp.sqrt(2 - u))

    with pytest.raises(jc.JaxchainError, match="NaN"):
        jc.attractor(broken)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 3}, "has none"),
        ({"rtol": 1e-3}, "rtol"),
        ({"max_steps": 0}, "max_steps"),
        ({"engine": "x"}, "engine"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.attractor(RM, **options)


def test_tracing_is_refused():
    with pytest.raises(jc.InputError, match=r"jax\.jit"):
        jax.jit(jc.attractor)(RM)
