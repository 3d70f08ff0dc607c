import jax.numpy as jnp
import mpmath
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._engines.model_batch import ModelBatch
from jaxchain._equilibria.hurwitz import hurwitz_signs
from jaxchain._equilibria.stability import evaluate


def rate(x, exp):
    return (1 + x) ** 3 / (2 + x) - 0.5 * exp(x)


@jc.model(species={"x": 1.0}, per_capita=True)
def cancelling(t, u, p):
    return rate(u, jnp.exp)


def test_noise_bounds_the_rounding_error_and_is_not_far_above_it():
    x = np.geomspace(1e-12, 30, 400)
    (found,) = evaluate(ModelBatch(cancelling), np.zeros(len(x), int), x[:, None])
    with mpmath.workdps(50):
        pairs = zip(x, found["growth"][:, 0], strict=True)
        errors = np.array([float(abs(rate(mpmath.mpf(u), mpmath.exp) - value)) for u, value in pairs])
    assert 0.02 < (errors / found["rounding_error"][:, 0]).max() < 1


@given(order=st.integers(1, 4), seed=st.integers(0, 1000))
def test_routh_hurwitz_agrees_with_the_eigenvalues(order, seed):
    matrices = np.random.default_rng(seed).normal(size=(200, order, order)) - np.eye(order)
    signs = hurwitz_signs(matrices, matrices, np.zeros_like(matrices))
    np.testing.assert_array_equal((signs > 0).all(axis=0), np.linalg.eigvals(matrices).real.max(axis=1) < 0)
    np.testing.assert_array_equal(signs[0], np.sign(np.linalg.det(-matrices)))
