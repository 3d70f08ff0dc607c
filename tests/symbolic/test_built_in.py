"""The formulas of the built-in models, against closed forms and against `stability_map`."""

import functools

import numpy as np
import pytest
import sympy

import jaxchain as jc
from jaxchain.models._catalogue import BUILT_IN

SETS = 1000


@functools.cache
def algebra(name):
    return jc.symbolic(BUILT_IN[name], time_limit=300, progress=False)


def closed_forms(name, p):
    """The states, and the polynomial in the first species that one of them needs, if any."""
    sqrt = sympy.sqrt
    x = p[BUILT_IN[name].species[0]]
    match name:
        case "lotka_volterra":
            return [(0, 0), (p["gamma"] / p["delta"], p["alpha"] / p["beta"])], None
        case "rosenzweig_macarthur":
            r, K, a, h, e, d = map(p.get, "rKahed")
            x = d / (a * (e - d * h))
            return [(0, 0), (K, 0), (x, r / a * (1 - x / K) * (1 + a * h * x))], None
        case "hastings_powell":
            a1, a2, b1, b2, d1, d2 = map(p.get, ("a1", "a2", "b1", "b2", "d1", "d2"))
            x, y = d1 / (a1 - b1 * d1), d2 / (a2 - b2 * d2)
            roots = [(b1 - 1 + s * sqrt((b1 + 1) ** 2 - 4 * a1 * b1 * y)) / (2 * b1) for s in (1, -1)]
            inner = [(v, y, (a1 * v / (1 + b1 * v) - d1) * (1 + b2 * y) / a2) for v in roots]
            return [(0, 0, 0), (1, 0, 0), (x, (1 - x) * (1 + b1 * x) / a1, 0), *inner], None
        case "supplementary_food":
            names = ("alpha", "beta", "eta", "theta", "delta2", "kappa1", "kappa2")
            alpha, beta, eta, theta, d2, k1, k2 = map(p.get, names)
            u, s, c = 1 - p["delta1"], p["sigma"] * p["A"] - p["delta3"], 1 - p["A"]
            y2 = (alpha + k1) * s + beta * (d2 + k1 * u) + theta * (alpha * u - d2)
            y2 /= k2 * (alpha + k1) + c * (theta * (alpha + eta) + beta * (k1 - eta))
            x = (d2 + k1 * u + (eta - k1) * c * y2) / (alpha + k1)
            five = ((k1 * u + d2) / (alpha + k1), (alpha * u - d2) / (alpha + k1), 0)
            four = ((k2 * u - c * s) / (k2 + beta * c), 0, (beta * u + s) / (k2 + beta * c))
            return [(0, 0, 0), (u, 0, 0), (0, 0, s / k2), five, four, (x, u - x - c * y2, y2)], None
        case "lion_leopard_hare":
            a1, a2, a3, e1, e2, e3 = map(p.get, ("a1", "a2", "a3", "e1", "e2", "e3"))
            M = sympy.Matrix([[0, -a1, -a2], [e1 * a1, 0, -a3], [e2 * a2, e3 * a3, 0]])
            M -= sympy.diag(*(p[f"r{i}"] / p[f"K{i}"] for i in (1, 2, 3)))
            states = [(0, 0, 0)]
            for S in ([0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2]):
                found = M.extract(S, S).LUsolve(sympy.Matrix([p[f"d{i + 1}"] - p[f"r{i + 1}"] for i in S]))
                states.append(tuple(found[S.index(i)] if i in S else 0 for i in range(3)))
            return states, None
        case "allee_refuge":
            a, b, a2, b2, theta = p["a1"] * (1 - p["m"]), p["b1"] * (1 - p["m"]), p["a2"], p["b2"], p["theta"]
            n1, n2 = p["d1"] - (1 - p["rho"]) * p["A"], p["d2"] - p["rho"] * p["A"]
            v, y = n1 / (a - b * n1), n2 / (a2 - b2 * n2)
            pair = (v, v * (1 - v) * (1 + b * v) / (a * (v + theta)), 0)
            inner = (x, y, (1 + b2 * y) * (a * x / (1 + b * x) - n1) / a2)
            states = [(0, 0, 0), (1, 0, 0), pair, (0, y, -n1 * (1 + b2 * y) / a2), inner]
            return states, x * (1 - x) * (1 + b * x) - a * y * (x + theta)
        case "holling_tanner":
            r, K, m, n, A, mu, rho, gain = map(p.get, (*"rKmnA", "mu", "rho", "alpha1"))
            z0, v = A * (1 + rho * n), mu * m / (gain - mu)
            w, y = (r / p["alpha"] * (1 - each / K) * (m + each) for each in (v, x))
            states = [(0, 0, 0), (K, 0, 0), (0, 0, z0), (v, w, 0), (K, 0, z0), (x, y, z0 + rho * y)]
            return states, ((gain - mu) * x - mu * m) * (n * A + m + y) - p["beta"] * (m + x) * (z0 + rho * y)
        case "crowley_martin":
            b1, b2, b3, b4, b5, b6, b7, d1, d2 = (*(p[f"b{i}"] for i in range(1, 8)), p["d1"], p["d2"])
            n2, h = sqrt(d2 / (b7 - b6 * d2)), (b2 - 1) / (2 * b2)
            roots = [h + s * sqrt(h**2 + (1 - b1 * n2 / (1 + b3 * n2)) / b2) for s in (1, -1)]
            gains = [b4 * v / ((1 + b2 * v) * (1 + b3 * n2)) - d1 for v in roots]
            inner = [(v, n2, (1 + b6 * n2**2) / (b5 * n2) * g) for v, g in zip(roots, gains, strict=True)]
            states = [(0, 0, 0), (1, 0, 0), (x, b4 * x * (1 - x) / (b1 * d1), 0), *inner]
            return states, (1 + b2 * x) * (b1 * d1 + b3 * b4 * x * (1 - x)) - b1 * b4 * x


def values(formulas, sets):
    """As (formula, set). Symbols go by their names."""
    formulas = [sympy.S(formula) for formula in formulas]
    symbols = list(set().union(*(formula.free_symbols for formula in formulas)))
    with np.errstate(all="ignore"):
        found = sympy.lambdify(symbols, formulas, cse=True)(*(sets[symbol.name] for symbol in symbols))
    return np.array([np.broadcast_to(each, SETS) for each in found])


def instances(point, sets):
    """The parameter sets, once for each root of the polynomial. A complex root is NaN."""
    if point.root is None:
        return [sets]
    table = values([point.polynomial.diff(point.root, k).subs(point.root, 0) for k in (3, 2, 1, 0)], sets)
    roots = np.array([np.roots(row / [6, 2, 1, 1]) for row in table.T], complex).T
    return [sets | {point.root.name: np.where(row.imag == 0, row.real, np.nan)} for row in roots]


def random_sets(model):
    rng, sets = np.random.default_rng(7), {}
    for name, info in model.param_info.items():
        highest = min(5 * info.value, info.bounds[1])
        sets[name] = np.exp(rng.uniform(np.log(info.value / 5), np.log(highest), SETS))
    return sets


@pytest.mark.parametrize("name", sorted(BUILT_IN))
def test_the_states_are_the_closed_forms(name):
    found, sets = algebra(name), random_sets(BUILT_IN[name])
    states, polynomial = closed_forms(name, found.symbols)
    assert not found.lacks and not any(point.lacks or point._remark for point in found.equilibria)
    for point, state in zip(found.equilibria, states, strict=True):
        for own in instances(point, sets):
            ours = values(point.state, own)
            real = np.isfinite(ours).all(axis=0)
            own = own | {found.model.species[0]: ours[0]}
            np.testing.assert_allclose(ours[:, real], values(state, own)[:, real], rtol=1e-6)
            if point.root is not None:
                x = found.symbols[found.model.species[0]]
                residue, slope = values([polynomial, x * polynomial.diff(x)], own)[:, real]
                assert (abs(residue) < 1e-8 * abs(slope)).all()
            exists = real & (ours[np.isin(found.model.species, point.present)] > 0).all(axis=0)
            np.testing.assert_array_equal(values([point.exists], own)[0], exists)


@pytest.mark.parametrize("name", sorted(BUILT_IN))
def test_the_conditions_agree_with_the_stability_map(name):
    model, sets = BUILT_IN[name], random_sets(BUILT_IN[name])
    result = jc.stability_map(model, sets, keep="equilibria", progress=False)
    states, stable = result["equilibria"].values, result["kind"].values == 0
    assert (result["status"] == 0).all()
    count = np.zeros(SETS)
    for point in algebra(name).equilibria:
        for own in instances(point, sets):
            exists, says_stable = values([point.exists, point.stable_if], own)
            same = np.isclose(states, values(point.state, own).T[:, None], rtol=1e-6, atol=0).all(axis=2)
            np.testing.assert_array_equal(same.any(axis=1), exists)
            np.testing.assert_array_equal((same & stable).any(axis=1), exists & says_stable)
            count += exists
    np.testing.assert_array_equal(count, result["n_equilibria"])


def test_the_formulas_are_as_short_as_an_authors():
    found = algebra("rosenzweig_macarthur")
    x, y, r, K, a, h, e, d = map(found.symbols.get, "xyrKahed")
    assert found.jacobian[1, 0] == a * e * y / (1 + a * h * x) ** 2
    assert found.rates[0] == x * (r - r * x / K - a * y / (1 + a * h * x))
    _, prey, both = found.equilibria
    assert both.state[0] == d / (a * (e - d * h))
    assert both.stable_if == (e + d * h > K * a * h * (e - d * h))
    assert (prey.exists, found.equilibria[0].stable_if) == (True, False)
    at = {symbol: found.model.params.get(name, 0) for name, symbol in found.symbols.items()}
    assert both.exists.subs(at) == both.stable_if.subs(at) == sympy.true
    assert both.stable_if.subs(at | {K: 3.1}) == both.exists.subs(at | {K: 0.9}) == sympy.false
    polynomial = sympy.Poly(both.characteristic_polynomial.subs(at), both.eigenvalue)
    np.testing.assert_allclose(np.array(polynomial.all_coeffs(), float), [1, 0.25, 0.0625])


def test_a_negative_or_complex_state_does_not_exist():
    found = algebra("crowley_martin")
    at = {found.symbols[name]: value for name, value in found.model.scenario("fig1").params.items()}
    assert [point.exists.subs(at) for point in found.equilibria[-2:]] == [False, False]
    planar = found.equilibria[2]
    assert planar.exists.subs(at).subs(planar.root, -5) == sympy.false
