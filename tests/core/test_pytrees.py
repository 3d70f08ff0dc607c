import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc

pytestmark = pytest.mark.quick
NESTED = {"growth": {"r": 0.5, "power": 1}, "losses": [np.array([0.1, 0.2]), 0.05]}


@jc.model(species={"x": 1.0}, params={"rates": NESTED})
def nested(t, u, p):
    losses = p.rates["losses"]
    return u ** p.rates["growth"]["power"] * (p.rates["growth"]["r"] - losses[0].sum() - losses[1])


def test_a_nested_dict_arrives_whole_and_its_gradient_has_its_shape():
    gradient = jax.grad(lambda model: jc.simulate(model, 2.0).final[0])(nested).params["rates"]
    slope = 2 * np.exp(2 * 0.15)
    assert gradient["growth"]["r"] == pytest.approx(slope, rel=1e-5)
    np.testing.assert_allclose(gradient["losses"][0], [-slope, -slope], rtol=1e-5)
    assert pickle.loads(pickle.dumps(nested)).params["rates"]["growth"] == {"r": 0.5, "power": 1}


def test_an_entry_of_a_pytree_can_be_swept():
    final = jc.sweep(nested, {"rates[0]": [0.35, 1.35]}, 1.0)["final"]
    np.testing.assert_allclose(final.values[:, 0], [1, np.e], rtol=1e-5)


def test_a_network_is_a_parameter():
    first, second = (eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(seed)) for seed in (0, 1))
    model = jc.model(species={"x": 0.5}, params={"net": first}, per_capita=True)(lambda t, u, p: p.net(u))
    changed = model.with_params(net=second)
    np.testing.assert_allclose(changed.rhs([0.3]), 0.3 * second(jnp.array([0.3])))
    assert isinstance(changed.params["net"], eqx.nn.MLP)
    found = eqx.filter_grad(lambda net: model.with_params(net=net).rhs([0.3])[0])(second)
    wanted = eqx.filter_grad(lambda net: 0.3 * net(jnp.array([0.3]))[0])(second)
    assert eqx.tree_equal(found, wanted, rtol=1e-12)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ({"growth": NESTED["growth"]}, "built like its default"),
        (NESTED | {"growth": {"r": 0.5, "power": 2}}, r"\['power'\].*cannot change"),
        (NESTED | {"losses": [np.ones(3), 0.0]}, r"shape \(2,\)"),
        (NESTED | {"growth": {"r": np.nan, "power": 1}}, r"\['r'\], is nan"),
    ],
)
def test_a_pytree_that_differs_from_its_default_is_refused(value, words):
    with pytest.raises(jc.InputError, match=words):
        nested.with_params(rates=value)


def test_a_forcing_series_may_be_traced():
    inflow = jc.model(species={"x": 1.0}, params={"q": 0.0})(lambda t, u, p: p.q)

    def total(values, times):
        return jc.simulate(inflow.with_forcing(q=(times, values)), 2.5, rtol=1e-9).final[0]

    values, times = jnp.array([1.0, 2.0, 0.5]), np.array([0.0, 1.0, 3.0])
    # The weights of the trapezoid rule, cut off at t = 2.5.
    np.testing.assert_allclose(jax.grad(total)(values, times), [0.5, 1.4375, 0.5625], rtol=1e-6)
    assert jax.jit(total)(values, times) == pytest.approx(1 + 0.5 + 2.875 + 0.28125, rel=1e-6)
