"""The best values at an equilibrium, against closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxchain as jc
from jaxchain._cli.app import main


@jc.model(species={"x": 1.0}, params={"E": 0.1, "r": 0.8, "K": 3.0})
def fishery(t, u, p):
    return p.r * u * (1 - u / p.K) - p.E * u


def catch(t, u, p):
    return p.E * u[-1]


def is_stable(best):
    return any(np.allclose(p.state, best.state, rtol=1e-3) for p in jc.equilibria(best.model).stable)


@settings(max_examples=8)
@given(st.integers(-9, 9), st.integers(-4, 4), st.sampled_from([2.0, 1e3, None]))
def test_the_maximum_sustainable_yield_in_any_units(size, pace, reach):
    r, capacity = 0.8 * 10.0**pace, 3 * 10.0**size
    model = fishery.with_params(r=r, K=capacity, E=r / 8).with_initial(x=capacity / 3)
    best = jc.maximize(model, catch, {"E": (0, reach and reach * r)})
    assert (best.success, best.limited_by) == (True, None)
    assert best.value == pytest.approx(r * capacity / 4, rel=1e-11)
    assert (best.params["E"], *best.state) == pytest.approx((r / 2, capacity / 2), rel=1e-6)
    assert best.model.params["E"] == best.params["E"]


def test_a_bound_and_a_margin():
    best = jc.maximize(fishery, catch, {"E": (0, 0.3)})
    assert (best.params, best.limited_by) == ({"E": 0.3}, "upper bound of E")
    # The eigenvalue is E - r.
    best = jc.maximize(fishery, catch, {"E": (0, 1)}, margin=0.6)
    assert (best.params["E"], best.limited_by) == (pytest.approx(0.2, rel=1e-5), "margin")
    assert best.eigenvalues[0].real <= -0.6


def test_unbounded_and_infeasible_problems_say_so():
    best = jc.maximize(fishery, catch, {"E": (0, 1), "K": (1, None)})
    assert (best.success, best.value) == (False, np.inf)
    assert "unbounded" in best.message
    level = jc.maximize(fishery, lambda t, u, p: u[0] / (1 + u[0]), {"E": (0, 1), "K": (1, None)})
    assert not level.success
    assert "unbounded" in level.message
    for options in ({"free": {"E": (0.9, 2)}}, {"free": {"E": (0, 1)}, "margin": 0.9}):
        best = jc.maximize(fishery, catch, **options)
        assert not best.success
        assert "infeasible" in repr(best)
        assert np.isnan([best.value, best.params["E"], *best.state]).all()
        assert json.loads(json.dumps(best.to_dict(), allow_nan=False))["value"] is None


@pytest.mark.parametrize("bounds", [(0, 2), (1, 2)])
def test_an_abundance_that_runs_to_infinity_within_the_bounds(bounds):
    best = jc.maximize(mutualist, "x", {"c": bounds})
    assert (best.success, best.value, best.limited_by) == (False, np.inf, None)
    assert "unbounded" in best.message


@jc.model(species={"x": 1.0}, params={"c": 2.0})
def mutualist(t, u, p):
    return u * (1 + u - p.c * u)


@jc.model(species={"x": 0.8, "y": 0.2, "z": 8.0}, params={"k": 3.0, "E": 0.0})
def fear(t, u, p):
    x, y, z = u
    f, g = 5 * x / (1 + 3 * x), 0.1 * y / (1 + 2 * y)
    return x * (1 - x) / (1 + p.k * y) - f * y, f * y - g * z - 0.4 * y, g * z - (0.01 + p.E) * z


@pytest.mark.parametrize("most", [0.01, 1, None])
def test_a_yield_that_a_hopf_point_limits(most):
    best = jc.maximize(fear, catch, {"E": (0, most)})
    assert (best.success, best.limited_by) == (True, "hopf")
    assert best.params["E"] == pytest.approx(0.00233222, abs=6e-9)
    assert best.value == pytest.approx(0.0192299, abs=6e-8)
    assert is_stable(best)


@jc.model(species={"x": 1.0, "y": 1.0}, params={"K": 2.0, "E": 0.1, "H": 0.0})
def enriched(t, u, p):
    x, y = u
    return x * (1 - x / p.K - p.H) - x * y / (1 + x), y * (x / (1 + x) - 0.4 - p.E)


def test_enrichment_up_to_its_paradox():
    # x = 1 and y = 2 (1 - 1 / K), which is stable for K < 3.
    best = jc.maximize(enriched, "y", {"K": (0.1, 10)})
    assert (best.params["K"], best.value) == pytest.approx((3, 4 / 3), rel=1e-6)
    assert best.limited_by == "hopf"
    assert best.params["K"] < 3
    best = jc.maximize(enriched, "y", {"K": (0.1, 10)}, stable=False)
    assert (best.value, best.limited_by) == (pytest.approx(1.8), "upper bound of K")


def test_two_harvests_of_which_one_removes_the_predator():
    best = jc.maximize(enriched, lambda t, u, p: p.H * u[0] + 0.5 * p.E * u[1], {"E": (0, 1), "H": (0, 1)})
    assert (best.success, best.limited_by) == (True, "y")
    assert (best.value, best.params["H"], best.params["E"]) == pytest.approx((0.5, 0.5, 0.1), rel=1e-5)
    assert best.state[1] > 0
    assert is_stable(best)


def test_two_values_along_a_hopf_curve():
    # With m = 0.4 + E, x = m / (1 - m), and the Hopf point at K = 1 + 2 x has y = (1 + x)^2 / (1 + 2 x).
    def profit(x):
        return (1 + x) ** 2 / (1 + 2 * x) - 0.05 * x**2

    x = brentq(lambda x: profit(x + 1e-5) - profit(x - 1e-5), 3, 20)
    best = jc.maximize(enriched, lambda t, u, p: u[1] - 0.05 * u[0] ** 2, {"E": (0, 1), "K": (1, 50)})
    assert (best.value, best.limited_by) == (pytest.approx(profit(x), rel=1e-6), "hopf")


@pytest.mark.parametrize("stable", [True, False])
def test_a_quota_is_limited_by_its_fold(stable):
    best = jc.maximize(quota, quota_taken, {"h": (0, 5)}, stable)
    assert (best.success, best.limited_by, best.value) == (True, "fold", pytest.approx(0.25, rel=1e-7))
    assert not stable or is_stable(best)


@jc.model(species={"x": 1.0}, params={"h": 0.1})
def quota(t, u, p):
    return u * (1 - u) - p.h


def quota_taken(t, u, p):
    return p.h


def test_the_higher_of_two_maxima_at_a_corner():
    def price(t, u, p):
        return jnp.maximum(1 - 40 * jnp.abs(p.E - 0.7), 0.9 - (p.E - 0.2) ** 2)

    best = jc.maximize(fishery, price, {"E": (0, 1)})
    assert (best.success, best.params["E"], best.value) == (True, *map(pytest.approx, (0.7, 1), (1e-5,) * 2))


def test_stability_that_ends_at_a_corner():
    @jc.model(species={"x": 3.0, "y": 3.0}, params={"a": 0.0})
    def model(t, u, p):
        x, y = u - 3
        return y - jnp.abs(x), p.a - 1 - x

    best = jc.maximize(model, lambda t, u, p: -p.a, {"a": (0, 2.3)})
    assert (best.success, best.limited_by, best.params["a"]) == (
        True,
        "nonsmooth",
        pytest.approx(1, abs=1e-4),
    )
    assert is_stable(best)


@pytest.mark.parametrize(
    ("objective", "free", "options", "message"),
    [
        (3.0, ["E"], {}, "must be a function"),
        ("yield", ["E"], {}, "no species"),
        (lambda u: u[0], ["E"], {}, "three arguments"),
        (lambda t, u, p: jnp.ones(2), ["E"], {}, "one number"),
        (lambda t, u, p: jnp.exp(-t) * u[0], ["E"], {}, "Give t1"),
        (catch, [], {}, "free is empty"),
        (catch, ["x"], {}, "is a species"),
        (catch, {"E": (1, 0)}, {}, "lo < hi"),
        (catch, ["E"], {"pieces": 4}, "Give its end as t1"),
        (catch, ["E"], {"stable": False, "margin": 0.1}, "needs stable=True"),
        (catch, ["E"], {"stable": 20}, "t1="),
        (catch, ["E"], {"t1": 5, "margin": 0.1}, "for an equilibrium"),
        (catch, ["E"], {"t1": -5}, "t1"),
        (catch, ["x"], {"t1": 5, "pieces": 2}, "needs a free parameter"),
        (catch, ["E"], {"t1": 5, "pieces": 10**9}, "up to 1,000"),
    ],
)
def test_bad_arguments_are_refused(objective, free, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.maximize(fishery, objective, free, **options)


def test_it_cannot_be_traced():
    with pytest.raises(jc.InputError, match=r"jax\.jit"):
        jax.jit(lambda model: jc.maximize(model, catch, ["E"]).value)(fishery)


def test_the_command(tmp_path, capsys):
    file, out = tmp_path / "fishery.ode", tmp_path / "best.csv"
    file.write_text("x' = x*(1 - x/4) - E*x\naux catch = E*x\npar E=0.1\ninit x=1\n")
    start = ["maximize", str(file), "catch"]
    assert main([*start, "--free", "E=0:2", "--json", "--out", str(out)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["value"], found["params"]["E"]) == pytest.approx((1, 0.5), rel=1e-6)
    assert out.read_text().splitlines()[0] == "E,catch"
    assert main([*start, "--free", "E=1.5:2"]) == 1
    assert "infeasible" in capsys.readouterr().err
    assert main(start) == main([*start[:2], "cash", "--free", "E"]) == 2
