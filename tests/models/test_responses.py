import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxchain import responses

pytestmark = pytest.mark.quick

positive = st.floats(1e-3, 1e3)


@given(positive, positive, positive, positive, positive)
def test_responses_follow_their_formulas(x, y, a, h, c):
    pairs = [
        (responses.holling1(x, a), a * x),
        (responses.holling2(x, a, h), a * x / (1 + a * h * x)),
        (responses.holling3(x, a, h), a * x**2 / (1 + a * h * x**2)),
        (responses.holling4(x, a, h, c), a * x / (1 + a * h * x + c * x**2)),
        (responses.beddington_deangelis(x, y, a, h, c), a * x / (1 + a * h * x + c * y)),
        (responses.crowley_martin(x, y, a, h, c), a * x / (1 + a * h * x + c * y + a * h * c * x * y)),
        (responses.allee(x, c), x / (x + c)),
        (responses.strong_allee(x, c), x / c - 1),
        (responses.refuge(x, 0.25), 0.75 * x),
    ]
    np.testing.assert_allclose(*np.array(pairs).T, rtol=1e-12, atol=1e-15)


def test_slopes_have_their_ecological_meaning():
    assert jax.grad(responses.holling2)(0.0, 3.0, 2.0) == 3
    assert jax.grad(responses.holling3)(0.0, 3.0, 2.0) == 0
    assert jax.grad(responses.holling4)(2.0, 3.0, 2.0, 0.25) == pytest.approx(0, abs=1e-15)


def test_no_allee_effect_is_a_factor_of_one_even_at_zero():
    assert responses.allee([0.0, 2.0], 0.0).tolist() == [1, 1]
    assert jax.grad(responses.allee)(0.0, 0.0) == 0
