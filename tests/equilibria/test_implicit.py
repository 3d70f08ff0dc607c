import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equilibria import examples

import jaxchain as jc


def coexistence(d):
    return jc.equilibrium(examples.predator_prey.with_params(d=d), [0.8, 0.8])


def closed_form(d):
    x = d / (0.5 - d)
    return jnp.stack([x, (1 - x / 2) * (1 + x)])


def test_derivatives_of_two_orders_match_the_closed_form():
    def derivatives(function):
        return jax.jit(lambda d: (function(d), jax.jacrev(function)(d), jax.hessian(function)(d)))(0.2)

    np.testing.assert_allclose(derivatives(coexistence), derivatives(closed_form), rtol=1e-11)


def test_failed_row_is_nan_and_adds_nothing_to_a_gradient():
    def total(h, guesses):
        roots = jax.vmap(lambda guess: jc.equilibrium(examples.harvest.with_params(h=h), guess))(guesses)
        return jnp.nansum(roots), roots

    slope, roots = jax.jit(jax.grad(total, has_aux=True))(0.09, jnp.array([[1.0], [np.nan]]))
    np.testing.assert_allclose(roots[:, 0], [0.9, np.nan])
    assert slope == pytest.approx(-1 / 0.8)


def test_zero_in_the_guess_picks_the_face():
    assert jc.equilibrium(examples.chemostat, {"x": 0, "s": 0.3}).tolist() == [pytest.approx(1), 0]
    np.testing.assert_allclose(jc.equilibrium(examples.chemostat, [0.3, 1]), [0.5, 0.5])


def test_species_that_cannot_live_is_dropped():
    assert jc.equilibrium(examples.chemostat.with_params(supply=0.3), [0.3, 1]).tolist() == [
        pytest.approx(0.3),
        0,
    ]


def test_no_root_is_an_error_outside_a_trace():
    with pytest.raises(jc.JaxchainError, match="needs no guess"):
        jc.equilibrium(examples.harvest.with_params(h=0.3), [0.7])


@pytest.mark.parametrize("guess", [[1.0], [1, -1], {"s": 1}, {"s": 1, "y": 1}, [1, np.nan]])
def test_bad_guess_is_refused(guess):
    with pytest.raises(jc.InputError):
        jc.equilibrium(examples.chemostat, guess)
