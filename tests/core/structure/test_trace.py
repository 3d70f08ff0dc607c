import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc
from jaxchain._core import definition
from jaxchain._core.fingerprint import model_fingerprint


def logistic_reading(K):
    """A model that reads the global K, and its globals."""
    names = {"K": K, "__name__": "script"}
    exec("def limit(): return K\ndef logistic(t, u, p): return p.r * u * (1 - u / limit())", names)
    return jc.model(species={"x": 0.5}, params={"r": 1.0})(names["logistic"]), names


def test_a_global_is_fixed_at_first_use_for_every_analysis():
    model, names = logistic_reading(1.0)
    assert model.rhs([1.0]) == 0
    names["K"] = 5.0
    calls = [
        lambda: jc.simulate(model, 50).final[0],
        lambda: jc.sweep(model, {"r": [1.0]}, 50)["final"].item(),
        lambda: jc.sweep(model, {"r": [1.0]}, 50, dtype="float32")["final"].item(),
        lambda: 1 + model.with_forcing(r=jc.seasonal(0.1, 1)).rhs([1.0])[0],
        lambda: 1 + model.with_noise(environmental=0.1).rhs([1.0])[0],
    ]
    for call in calls:
        with pytest.warns(jc.JaxchainWarning, match="K has changed"):
            assert call() == pytest.approx(1, rel=1e-4)
    prints = [
        model_fingerprint(m._definition) for m in (model, logistic_reading(1.0)[0], logistic_reading(5.0)[0])
    ]
    assert prints[0] == prints[1] != prints[2]
    sent = pickle.dumps(model)
    definition._TRACES.clear()  # as in another process
    assert pickle.loads(sent).rhs([1.0]) == 0
    assert names["K"] == 5


def test_arrays_attributes_and_forcings_are_fixed_too():
    rates, settings = np.array([1.0]), types.SimpleNamespace(level=2.0)

    def forcing(t):
        return settings.level

    plain = jc.model(species={"x": 1.0}, params={"K": 1.0})(lambda t, u, p: rates * u * (p.K - u))
    forced = plain.with_forcing(K=forcing)
    assert forced.rhs([1.0]) == 1
    rates[0], settings.level = 3.0, 7.0
    with pytest.warns(jc.JaxchainWarning, match="level, rates have changed"):
        assert forced.rhs([1.0]) == 1
    with pytest.warns(jc.JaxchainWarning, match="changed"):
        assert plain.with_forcing(K=forcing).rhs([1.0]) == 1


def test_a_change_that_alters_no_rate_is_no_cause_for_a_warning():
    calls = []
    model = jc.model(species={"x": 1.0})(lambda t, u, p: calls.append(1) or -u)
    model.rhs([1.0])
    calls.clear()
    assert model.rhs([1.0]) == -1


def test_a_custom_derivative_is_kept_and_fixed():
    slope = [3.0]
    steep = jax.custom_jvp(lambda x: x)
    steep.defjvp(lambda x, dx: (x[0], slope[0] * dx[0]))
    model = jc.model(species={"x": 1.0})(lambda t, u, p: steep(u) + 1 - jnp.exp(u))
    model.rhs([1.0])
    slope[0] = 9.0
    assert model.jacobian([0.0]).item() == 2


def test_a_missing_link_adds_nothing_on_any_engine():
    links = np.array([[0, 1], [0, 0]])

    @jc.model(species={"a": 1.0, "b": 1.0}, params={"h": 2.0 * links, "r": 1.0})
    def web(t, u, p):
        return u * (p.r - u + (links * u / (p.h * (1 + u))).sum(axis=1))

    for engine in ("simd", "xla"):
        final = jc.sweep(web, {"r": [1.0]}, 60, engine=engine)["final"]
        np.testing.assert_allclose(final, [[1.25, 1]], rtol=1e-5)
    np.testing.assert_allclose(web.jacobian([1.25, 1]), [[-1.25, 1.25 / 8], [0, -1]])
