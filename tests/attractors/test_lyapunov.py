import jax
import numpy as np
import pytest
from reference import MODELS

import jaxchain as jc
from jaxchain._attractors.benettin import Averaging, Benettin
from jaxchain._attractors.variational import Frame
from jaxchain._integrators.integrate import Integration

HP = jc.models.hastings_powell
OUTCOMES = {case["id"]: case["outcome"] for case in MODELS["hastings_powell"]["scenarios"]}


def test_the_chaotic_chain_matches_the_reference():
    result, truth = jc.lyapunov(HP), OUTCOMES["b1_3"]["lyapunov"]
    first, second, third = result["exponents"].values
    assert first == pytest.approx(truth[0], rel=0.05)
    assert abs(second) < 2e-4
    assert third == pytest.approx(truth[2], rel=0.01)
    # The reference's own error, for a run a third as long.
    assert 0.5 < result["stderr"][0] / (3**0.5 * OUTCOMES["b1_3"]["standard_error"][0]) < 2


def test_a_cycle_has_its_floquet_exponent():
    truth = OUTCOMES["b1_2.2"]
    exponents = jc.lyapunov(HP.scenario("b1_2.2"))["exponents"].values
    np.testing.assert_allclose(
        exponents[:2], [0, np.log(truth["max_floquet_modulus"]) / truth["period"]], atol=1e-5
    )


def test_lorenz(lorenz):
    exponents = jc.lyapunov(lorenz)["exponents"].values
    np.testing.assert_allclose(exponents, [0.906, 0, -14.57], atol=0.025)
    assert exponents.sum() == pytest.approx(-41 / 3, rel=1e-4)


@pytest.mark.parametrize("t1", [None, 3, 5000])
def test_a_dying_species_has_its_rate_of_decline(power_law, t1):
    assert jc.lyapunov(power_law, t1=t1)["exponents"].item() == pytest.approx(-1, rel=1e-4)


def test_integrated_exponents_at_rest_are_the_eigenvalues(chemostat):
    result = jc.lyapunov(chemostat, {"m": [2, 1, 2], "x": [0.1, 0.1, 0]}, t1=2000)
    np.testing.assert_allclose(result["exponents"], [[-0.5, -1], [-1 / 3, -1], [1 / 3, -1]], rtol=1e-4)


def test_troughs_below_the_smallest_float_do_no_harm():
    exponents = jc.lyapunov(jc.models.allee_refuge.scenario("sim1"), count=2)["exponents"].values
    np.testing.assert_allclose(exponents, [0, -0.09905701], atol=1e-5)


def test_both_engines_agree_and_a_failed_row_is_marked(power_law):
    over = {"linear": [2.0, 0.0], "square": [-1.0, 1.0]}
    for engine in ("simd", "diffrax"):
        with pytest.warns(jc.JaxchainWarning, match="1 of 2 rows failed"):
            result = jc.lyapunov(power_law, over, t1=100, engine=engine)
        assert result.attrs["engine"] == engine
        np.testing.assert_allclose(result["exponents"].squeeze(), [-2, np.nan], rtol=1e-4)


def test_the_step_lowers_for_a_gpu_with_no_host_callback():
    integration = Integration(Benettin(3), HP)
    row = ({}, Averaging(0.0, np.zeros(3), 1.0, 10.0, Frame(np.ones(3), np.zeros(3, bool)), False))

    def run(row):
        program, shared = integration.program, integration.shared
        return program.finish(program.step(program.start(row, shared), row, shared)[0], row, shared)

    text = jax.jit(run).trace(row).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.log" in text
    assert "callback" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 4}, "only 3"),
        ({"transient": 5}, "needs t1"),
        ({"t1": 5, "transient": 5}, "shorter"),
        ({"t1": -1}, "after t0"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.lyapunov(HP, **options)
