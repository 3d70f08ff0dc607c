import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc

pytestmark = pytest.mark.quick


@jc.model(
    species={"hare": 30.0, "lynx": 4.0},
    params={
        "alpha": 0.55,
        "beta": 0.028,
        "gamma": 0.8,
        "delta": jc.Param(0.024, bounds=(0, 1), doc="<b>gain"),
    },
    scenarios={"lean": {"alpha": 0.1, "hare": 5}},
)
def lynx_hare(t, u, p):
    hare, lynx = u
    return hare * (p.alpha - p.beta * lynx), lynx * (p.delta * hare - p.gamma)


def test_rates_and_jacobian_match_the_equations():
    np.testing.assert_allclose(lynx_hare.rhs([10, 2]), [10 * (0.55 - 0.056), 2 * (0.24 - 0.8)])
    np.testing.assert_allclose(lynx_hare.jacobian([10, 2]), [[0.494, -0.28], [0.048, -0.56]])


def test_changes_make_copies():
    matrix = np.eye(2)
    web = jc.model(species={"a": 1, "b": 1}, params={"A": matrix})(lambda t, u, p: p.A @ u)
    matrix[0, 0] = 7
    changed = web.with_params(**{"A[0,1]": 3}).with_initial(b=2)
    assert web.params["A"].tolist() == [[1, 0], [0, 1]] and web.initial["b"] == 1
    assert changed.params["A"].tolist() == [[1, 3], [0, 1]] and changed.initial["b"] == 2
    with pytest.raises(TypeError):
        web.params["A"] = matrix
    with pytest.raises(ValueError, match="read-only"):
        web.params["A"][0, 0] = 2


def test_a_scenario_starts_from_the_defaults():
    lean = lynx_hare.with_params(beta=9).scenario("lean")
    assert (lean.params["alpha"], lean.params["beta"], lean.initial["hare"]) == (0.1, 0.028, 5)


def test_a_model_is_a_pytree_of_its_values():
    gradient = jax.grad(lambda m: m.rhs(jnp.array([m.initial["hare"], 2.0]))[0])(lynx_hare)
    assert gradient.params["beta"] == pytest.approx(-60)
    assert gradient.initial["hare"] == pytest.approx(0.494)
    assert len(jax.tree.leaves(lynx_hare)) == 6


def test_a_pickled_model_keeps_its_identity():
    copy = pickle.loads(pickle.dumps(lynx_hare))
    assert jax.tree.structure(copy) == jax.tree.structure(lynx_hare)
    np.testing.assert_array_equal(copy.rhs([1, 2]), lynx_hare.rhs([1, 2]))


def test_it_prints_as_a_table_with_text_escaped():
    assert "delta      0.024  0 to 1" in repr(lynx_hare)
    assert "&lt;b&gt;gain" in lynx_hare._repr_html_()


def _assigns(t, u, p):
    u[0] = 1
    return u


def _unpacks(t, u, p):
    x, y, z = u
    return x, y + z


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda t, u, p: np.exp(u), "jnp.exp for numpy.exp"),
        (lambda t, u, p: (math.exp(u[0]), u[1]), "jnp.exp for math.exp"),
        (lambda t, u, p: u if u[0] > 1 else -u, r"jnp.where\(condition"),
        (lambda t, u, p: (u[0],), "returns 1 value, but has 2 species"),
        (lambda t, u, p: None, "must return its rates"),
        (lambda t, u, p: (u, u), "jnp.concatenate"),
        (lambda t, u, p: (u[1], u[2]), r"u\[0\] to u\[1\]"),
        (lambda t, u, p: p.rat * u, "Did you mean 'rate'"),
        (lambda u, p: u, "three arguments"),
        (_assigns, r"x.at\[i\].set"),
        (_unpacks, "u holds 2"),
    ],
)
def test_a_mistake_in_the_function_is_refused_at_definition(function, advice):
    with pytest.raises(jc.InputError, match=advice):
        jc.model(species={"x": 1, "y": 1}, params={"rate": 1})(function)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"species": ["x"]}, "must map each name"),
        ({"species": {"x": -1}}, "cannot be negative"),
        ({"species": {"x": 1}, "params": {"x": 2}}, "both a species and a parameter"),
        ({"species": {"x": 1}, "params": {"r": np.nan}}, "is nan"),
        ({"species": {"x": 1}, "params": {"r": "fast"}}, "must be a real number"),
        ({"species": {"x": 1}, "params": {"r": jc.Param(2, bounds=(0, 1))}}, "hold the value"),
    ],
)
def test_bad_values_are_refused_at_definition(arguments, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.model(**arguments)(lambda t, u, p: -u)


def test_a_traced_value_from_outside_is_refused():
    with pytest.raises(jc.InputError, match="make that value a parameter"):
        jax.grad(lambda rate: jc.model(species={"x": 1})(lambda t, u, p: rate * u).rhs([1])[0])(1.0)


def test_bad_changes_name_the_remedy():
    with pytest.raises(jc.InputError, match="Did you mean 'alpha'"):
        lynx_hare.with_params(alpah=1)
    with pytest.raises(jc.InputError, match="with_initial"):
        lynx_hare.with_params(hare=1)
    with pytest.raises(jc.InputError, match=r"jaxchain\.sweep"):
        lynx_hare.with_params(alpha=[1, 2])
    with pytest.warns(jc.JaxchainWarning, match="outside its bounds"):
        lynx_hare.with_params(delta=2)


@pytest.mark.parametrize(
    ("function", "log", "signed", "autonomous"),
    [
        (lambda t, u, p: u * (1 - u), True, False, True),
        (lambda t, u, p: u * jnp.log(1 / u), True, False, True),
        (lambda t, u, p: 1 - jnp.exp(-u), True, False, True),
        (lambda t, u, p: u * jnp.sin(t), True, False, False),
        (lambda t, u, p: u * jax.scipy.special.erf(u), True, False, True),
        (lambda t, u, p: jax.scipy.special.erf(t) - u, False, False, False),
        (lambda t, u, p: jnp.where(t < 3, -u, u), True, False, False),
        (lambda t, u, p: p.zero - u, False, False, True),
        (lambda t, u, p: u * (1 - u) - p.zero, False, True, True),
        (lambda t, u, p: jnp.where((t > 10) & (t < 10.0001), 5.0, 0.0) - u, False, False, False),
        (lambda t, u, p: jnp.exp(-1e9 * (t - 3) ** 2) - u, False, False, False),
        (lambda t, u, p: jnp.where(p.zero > 1e6, 1.0, 0.0) - u, False, False, True),
    ],
)
def test_the_kind_of_a_variable_holds_for_all_parameters_and_times(function, log, signed, autonomous):
    structure = jc.model(species={"x": 1}, params={"zero": 0})(function)._definition.structure
    assert (structure.log, structure.signed, structure.autonomous) == ((log,), (signed,), autonomous)
