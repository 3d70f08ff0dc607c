import json

import numpy as np
import optax
import pandas as pd
import pytest
from equilibria import examples
from equilibria.closed_forms import PAPER_MODELS
from fitting.target.recovery import recovered
from scipy.optimize import minimize_scalar

import jaxchain as jc

# At the defaults, coexistence at (x, y) needs d = x / (2 + 2x) and K = x (1 + x) / (1 + x - y).
MODEL = jc.models.rosenzweig_macarthur
FREE = ["K", "d"]


@pytest.mark.parametrize("name", PAPER_MODELS)
def test_stable_interior_equilibria_are_recovered(name):
    assert recovered(name, 4).all()


def test_unique_solution_is_exact():
    fit = jc.fit_equilibrium(MODEL, {"x": 1.5, "y": 1}, FREE)
    assert fit.success and fit.stable and (fit.free_directions, fit.loss) == (0, 0)
    assert fit.estimates == pytest.approx({"K": 2.5, "d": 0.3}, rel=1e-13)
    assert fit.params["K"] == fit.estimates["K"] and fit.state.tolist() == [1.5, 1]
    json.dumps(fit.to_dict(), allow_nan=False)


@pytest.mark.parametrize(("unit", "time"), [(1e9, 1), (1e-6, 1e3)])
def test_units_do_not_matter(unit, time):
    model = MODEL.with_params(K=2 * unit, a=time / unit, h=1 / time, r=time, d=0.25 * time)
    fit = jc.fit_equilibrium(model, {"x": 1.5 * unit}, FREE)
    assert fit.estimates == pytest.approx({"K": 2 * unit, "d": 0.3 * time}, rel=1e-6)


def test_of_many_solutions_the_nearest_is_returned():
    # The target leaves K and r free along a curve, here by way of y / r.
    best = minimize_scalar(
        lambda s: np.hypot(np.log(1.44 / (1.8 - s) / 2), np.log(0.5 / s)), bounds=(0.1, 1.7)
    )
    fit = jc.fit_equilibrium(MODEL.with_params(d=0.8 / 3.6), {"x": 0.8, "y": 0.5}, ["K", "r"])
    assert fit.success and fit.free_directions == 1
    assert fit.distance == pytest.approx(best.fun, rel=1e-8)
    assert fit.estimates["r"] == pytest.approx(0.5 / best.x, rel=1e-4)
    assert "1 direction remains free" in repr(fit)


def test_model_that_meets_its_target_is_left_as_it_is():
    for model, target in [(MODEL, {"x": 1, "y": 1}), (MODEL.with_params(K=0.7), {"x": 0.7})]:
        fit = jc.fit_equilibrium(model, target, FREE)
        assert fit.success and dict(fit.params) == dict(model.params)


def test_species_that_is_not_named_stays_present():
    fit = jc.fit_equilibrium(MODEL, {"x": 1.5}, FREE)
    np.testing.assert_allclose(fit.state, [1.5, 0.625], rtol=1e-6)
    assert fit.free_directions == 1


def test_species_that_is_not_named_is_lost_if_it_must_be():
    fit = jc.fit_equilibrium(examples.chemostat, {"s": 0.3}, ["supply"])
    assert fit.success and fit.state.tolist() == [0.3, 0] and "Absent there: x" in fit.message
    assert fit.estimates["supply"] == pytest.approx(0.3)


def test_absent_species_cannot_invade_by_the_margin():
    fit = jc.fit_equilibrium(MODEL, {"x": 1.5, "y": 0}, FREE, margin=0.05)
    (point,) = jc.equilibria(fit.model).stable
    assert point.state.tolist() == [pytest.approx(1.5), 0]
    assert -0.0501 < point.invasion_rates["y"] <= -0.05


def test_target_that_cannot_be_stable_fails_with_the_reason():
    fit = jc.fit_equilibrium(MODEL, {"x": 0.2, "y": 1.15}, FREE)
    assert not fit.success and not fit.stable and "make it stable" in fit.message
    assert fit.state.tolist() == [0.2, 1.15] and fit.eigenvalues[0].real > 0
    relaxed = jc.fit_equilibrium(MODEL, {"x": 0.2, "y": 1.15}, FREE, stable=False)
    assert relaxed.success and relaxed.estimates["K"] == pytest.approx(4.8)


def test_centre_is_not_stable():
    assert not jc.fit_equilibrium(jc.models.lotka_volterra, {"x": 2, "y": 1}, ["alpha", "gamma"]).success


def test_margin_that_cannot_be_had_fails():
    fit = jc.fit_equilibrium(MODEL, {"x": 1.5, "y": 1}, FREE, margin=1)
    assert fit.stable and not fit.success and "margin of 1" in fit.message


def test_target_out_of_bounds_fails_at_the_nearest_equilibrium():
    fit = jc.fit_equilibrium(MODEL, {"x": 1.5, "y": 1}, {"K": (1, 2.2), "d": (0.1, 0.28)})
    assert not fit.success and "At a bound: K, d" in fit.message and "15.2% in x" in fit.message
    np.testing.assert_allclose(fit.state, jc.equilibria(fit.model)[-1].state, rtol=1e-10)
    assert fit.state[0] == pytest.approx(0.28 / 0.22) and fit.loss > 0


def test_rates_that_all_shrink_to_nothing_are_no_solution():
    assert not jc.fit_equilibrium(MODEL, {"x": 1.5, "y": 0}, {"K": (2, 3), "r": None}, stable=False).success


def test_rounded_target_needs_a_looser_rtol():
    target, free = {"x": 1.5, "y": 1.0001}, {"K": (1, 2.5), "d": None}
    assert [jc.fit_equilibrium(MODEL, target, free, rtol=rtol).success for rtol in (1e-8, 1e-3)] == [
        False,
        True,
    ]


def test_fast_prey_does_not_set_the_margin():
    stiff = MODEL.with_params(r=1e6, K=1.5)
    (point,) = jc.equilibria(stiff).stable
    assert jc.fit_equilibrium(stiff, {"x": point.state[0]}, FREE).distance == 0


def test_target_far_from_the_models_scale():
    fit = jc.fit_equilibrium(MODEL, {"x": 1e5, "y": 3e4}, list(MODEL.params))
    assert fit.success
    np.testing.assert_allclose(jc.equilibria(fit.model).stable[-1].state, [1e5, 3e4], rtol=1e-8)


def test_parameter_at_zero_can_move():
    fit = jc.fit_equilibrium(MODEL.with_params(d=0), {"x": 1.5, "y": 1}, FREE)
    assert fit.estimates["d"] == pytest.approx(0.3)


def test_array_parameter_of_a_large_web():
    web = jc.models.generalized_lotka_volterra(np.ones(5), -np.eye(5) - 0.1)
    target = np.arange(1.0, 6)
    fit = jc.fit_equilibrium(web, dict(zip(web.species, target, strict=True)), ["r"])
    np.testing.assert_allclose(fit.params["r"], -web.params["A"] @ target)


@pytest.mark.parametrize(
    "batch",
    [
        {"x": [1.5, 0.2], "y": [1, 1.15]},
        pd.DataFrame({"x": [1.5, 0.2], "y": [1, 1.15]}),
        [{"x": 1.5, "y": 1}, {"x": 0.2, "y": 1.15}],
    ],
)
def test_batch_of_targets(batch):
    fits = jc.fit_equilibrium(MODEL, batch, FREE)
    assert fits.success.tolist() == [True, False]
    np.testing.assert_allclose(fits.estimates["K"], [2.5, 4.8])
    assert "1 of 2" in repr(fits)


@pytest.mark.parametrize("optimizer", [optax.sgd(0.05, momentum=0.9), optax.lbfgs()], ids=["sgd", "lbfgs"])
def test_any_optax_optimiser(optimizer):
    fit = jc.fit_equilibrium(examples.allee, {"x": 0.8}, ["h"], optimizer=optimizer, steps=30)
    assert fit.success and fit.estimates["h"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("target", "free", "options", "message"),
    [
        ({}, FREE, {}, "must map species"),
        ([1, 1], FREE, {}, "must map species"),
        ({"X": 1}, FREE, {}, "Did you mean 'x'"),
        ({"x": -1}, FREE, {}, "cannot be negative"),
        ({"x": np.nan}, FREE, {}, "finite"),
        ({"x": [1, 2], "y": [1, 2, 3]}, FREE, {}, "equally long"),
        ({"x": 1}, [], {}, "free is empty"),
        ({"x": 1}, ["x"], {}, "initial abundance"),
        ({"x": 1}, FREE, {"margin": 0.1, "stable": False}, "needs stable=True"),
        ({"x": 1}, FREE, {"optimizer": "adam"}, "optax optimiser"),
    ],
)
def test_bad_input_is_refused(target, free, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit_equilibrium(MODEL, target, free, **options)


def test_the_growth_rates_of_a_web_of_twenty_species():
    rng = np.random.default_rng(0)
    matrix, wanted = 0.1 * rng.standard_normal((20, 20)) - np.eye(20), rng.uniform(0.5, 2, 20)
    web = jc.models.generalized_lotka_volterra(np.ones(20), matrix)
    fit = jc.fit_equilibrium(web, dict(zip(web.species, wanted, strict=True)), ["r"])
    assert fit.success and fit.params["r"] == pytest.approx(-matrix @ wanted)
    assert fit.eigenvalues.real.max() == pytest.approx(np.linalg.eigvals(wanted[:, None] * matrix).real.max())
