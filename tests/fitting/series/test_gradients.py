"""The two ways to differentiate the loss, and the optimisers that use them."""

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import jaxchain as jc
from jaxchain._core.free import parse_free
from jaxchain._fitting.inference.marquardt import Evaluation, minimise
from jaxchain._fitting.inference.objective import Guide
from jaxchain._fitting.series.gradient import traced_loss


@pytest.fixture(scope="module")
def objective(lynx_fit):
    plain = lynx_fit._estimate.objective
    return plain.replace(effort=plain.effort._replace(max_steps=2000))


def test_both_gradients_match_finite_differences(lynx_fit, objective):
    z, reverse = lynx_fit._estimate.z + 0.2, jax.jit(jax.value_and_grad(traced_loss(objective), has_aux=True))
    for pull, count in ((0.0, 21), (0.4, 21), (1.0, 9)):
        guide = Guide(pull, (count - 0.5) / 21)
        here = objective.evaluate(z[None], guide)
        ahead, behind = (objective.evaluate(z + step * np.eye(6), guide).loss for step in (1e-4, -1e-4))
        (loss, _), gradient = reverse(z, pull, np.array([count]))
        assert loss == pytest.approx(here.loss[0], rel=1e-6)
        np.testing.assert_allclose([gradient, 2 * here.gradient[0]], [(ahead - behind) / 2e-4] * 2, rtol=1e-4)


def test_the_gradient_of_a_fit_lowers_for_cuda_with_no_host_callback(lynx_fit, objective):
    gradient = jax.jit(jax.grad(traced_loss(objective), has_aux=True))
    program = gradient.trace(lynx_fit._estimate.z, 0.0, np.array([21])).lower(lowering_platforms=("cuda",))
    assert "stablehlo.while" in program.as_text() and "callback" not in program.as_text()


def test_an_optax_optimiser_does_the_search(logistic):
    ts, calls = np.linspace(0, 10, 11), []

    def rate(count):
        calls.append(count)
        return 0.05

    data = pd.DataFrame({"x": 50 / (1 + 24 * np.exp(-0.9 * ts))}, index=ts)
    fit = jc.fit(logistic, data, ["r", "K"], optimizer=optax.adam(rate), starts=2)
    assert calls and fit.settings["optimizer"] == "optax"
    assert fit.estimates == pytest.approx({"r": 0.9, "K": 50, "x": 2}, rel=1e-6)


@given(st.integers(0, 10_000))
def test_marquardt_solves_bounded_linear_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.standard_normal((8, 4)) * 10 ** rng.uniform(-1, 1, 4), rng.standard_normal(8)

    def evaluate(z, rows):
        misses, hessians = z @ matrix.T - wanted, np.tile(matrix.T @ matrix, (len(z), 1, 1))
        return Evaluation((misses**2).sum(axis=1), misses @ matrix, hessians, np.zeros(len(z)))

    end = minimise(evaluate, rng.uniform(-1, 1, (3, 4)), -0.3, 0.3, iterations=200, tolerance=1e-12)
    assert end.converged.all()
    np.testing.assert_allclose(end.loss, 2 * lsq_linear(matrix, wanted, (-0.3, 0.3), "bvls").cost, rtol=1e-8)


@given(
    st.lists(
        st.floats(-1e12, 1e12).filter(lambda x: x == 0 or abs(x) > 1e-12), min_size=3, max_size=3, unique=True
    )
)
def test_coordinates_rise_with_values_and_invert(growth, numbers):
    lo, value, hi = sorted(numbers)
    free = parse_free(growth, {"r": (lo, hi)})
    z = free.to_coordinates(np.array([value]))
    assert free.box[0] <= z <= free.box[1]
    assert free.to_values(z)[0] == pytest.approx(value, rel=1e-12, abs=0)
