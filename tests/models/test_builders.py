import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc
from jaxchain.models import food_chain, generalized_lotka_volterra

RESPONSES = ["holling1", "holling2", "holling3", "holling4", "beddington_deangelis", "crowley_martin"]


def test_a_chain_of_three_can_be_hastings_powell():
    chain = food_chain(
        3, r=1, K=1, attack=[5, 0.1], handling=[3 / 5, 2 / 0.1], efficiency=1, death=[0.4, 0.01], crowding=0
    )
    u = [0.8, 0.2, 9.0]
    np.testing.assert_allclose(chain.rhs(u), jc.models.hastings_powell.rhs(u), rtol=1e-13)


@pytest.mark.parametrize(("response", "levels"), [*((name, 10) for name in RESPONSES), ("holling4", 20)])
def test_all_levels_coexist_at_the_defaults(response, levels):
    rhs = jax.jit(food_chain(levels, response=response).rhs)
    path = solve_ivp(lambda t, u: rhs(u), (0, 300 / 0.7**levels), np.ones(levels), "LSODA", rtol=1e-8).y
    assert path.min() > 0.1
    np.testing.assert_allclose(path[:, -1], path[:, -2], rtol=1e-4)


@pytest.mark.parametrize("name", RESPONSES)
def test_a_chain_uses_the_public_response(name):
    chain, (x, y) = food_chain(2, response=name), (0.7, 1.3)
    p = chain.params
    own = {key[:-1]: p[key] for key in p if key[:-1] in ("attack", "handling", "inhibition", "interference")}
    eaten = getattr(jc.responses, name)(x, *[y] * ("interference" in own), **own)
    expected = [
        p["r"] * x * (1 - x / p["K"]) - eaten * y,
        y * (p["efficiency2"] * eaten - p["death2"] - p["crowding2"] * y),
    ]
    np.testing.assert_allclose(chain.rhs([x, y]), expected, rtol=1e-13)


def ivlev(prey, most, appetite=0.5):
    return -most * jnp.expm1(-appetite * prey)


def test_links_may_differ_and_be_the_users_own():
    common = {"r": 1, "K": 2, "efficiency": 0.5, "death": 0.1, "crowding": 0}
    chain = food_chain(
        3, response=[ivlev, "holling1"], species=["a", "b", "c"], most=2, attack3=3, c=7, **common
    )
    eaten = 2 * (1 - np.exp(-0.5))
    expected = [0.5 - 2 * eaten, 2 * (0.5 * eaten - 0.1) - 3 * 2 * 4, 4 * (0.5 * 3 * 2 - 0.1)]
    np.testing.assert_allclose(chain.rhs([1, 2, 4]), expected, rtol=1e-13)
    assert dict(chain.initial) == {"a": 1, "b": 1, "c": 7}


def test_a_name_with_a_level_overrides_the_one_without():
    params = food_chain(4, death3=0.3, death=0.1).params
    assert [params[f"death{level}"] for level in (2, 3, 4)] == [0.1, 0.3, 0.1]


def test_a_web_follows_its_matrix():
    random = np.random.default_rng(0)
    r, A, u = random.normal(size=4), random.normal(size=(4, 4)), random.random(4)
    web = generalized_lotka_volterra(r, A, initial=u)
    np.testing.assert_allclose(web.rhs(list(web.initial.values())), u * (r + A @ u), rtol=1e-13)


def test_labelled_arguments_are_matched_by_name():
    A = pd.DataFrame([[3, 4], [1, 2]], index=["lynx", "hare"], columns=["hare", "lynx"])
    web = generalized_lotka_volterra(pd.Series({"lynx": -1, "hare": 5}), A)
    assert web.species == ("hare", "lynx")
    assert (web.params["r"].tolist(), web.params["A"].tolist()) == ([5, -1], [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    "build",
    [
        lambda value: food_chain(2, K=value),
        lambda value: food_chain(2, response=ivlev, most=value),
        lambda value: generalized_lotka_volterra([value, 1], -np.eye(2)),
    ],
)
def test_building_again_does_not_recompile_and_can_be_differentiated(build):
    traces = []

    @jax.jit
    def rate(model):
        traces.append(model)
        return model.rhs(jnp.ones(2))[0]

    difference = float(rate(build(2.0001)) - rate(build(1.9999))) / 0.0002
    assert len(traces) == 1
    assert jax.grad(lambda value: rate(build(value)))(2.0) == pytest.approx(difference, rel=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: food_chain(1), "at least 2"),
        (lambda: food_chain(10**6), "at most 100"),
        (lambda: food_chain(response="holing2"), "Did you mean 'holling2'"),
        (lambda: food_chain(response=["holling1"]), "2 links"),
        (lambda: food_chain(response=ivlev), "no default for 'most'"),
        (lambda: food_chain(response=lambda prey, death=1: prey), "its own 'death'"),
        (lambda: food_chain(species=["a", "a", "b"]), "3 different names"),
        (lambda: food_chain(atack=1), "Did you mean 'attack'"),
        (lambda: food_chain(attack=[1, 2, 3]), "attack2, attack3"),
        (lambda: generalized_lotka_volterra([1, 1], [[1, 2]]), "square"),
        (lambda: generalized_lotka_volterra([1], np.eye(2)), "r must hold one value for each"),
        (lambda: generalized_lotka_volterra([1, np.nan], np.eye(2)), "finite"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(jc.InputError, match=message):
        build()
