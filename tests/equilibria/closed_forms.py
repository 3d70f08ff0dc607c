"""The equilibria of the five paper models from their closed forms, and parameter sets to try them on.

Nothing here uses jaxchain's solvers or its model functions. Parameters are dicts of equally long arrays.
"""

import itertools
from types import SimpleNamespace

import numpy as np
from reference import MODELS

import jaxchain as jc

PAPER_MODELS = ("supplementary_food", "allee_refuge", "lion_leopard_hare", "holling_tanner", "crowley_martin")


def _product(*polynomials):
    """Polynomials are lists of coefficients, lowest power first."""
    result = [1.0]
    for factor in polynomials:
        terms = [0.0] * (len(result) + len(factor) - 1)
        for (i, a), (j, b) in itertools.product(enumerate(result), enumerate(factor)):
            terms[i + j] = terms[i + j] + a * b
        result = terms
    return result


def _real_roots(plus, minus):
    """The roots of the difference of two polynomials, in order, with NaN for complex ones."""
    c = np.array(np.broadcast_arrays(*(a - b for a, b in itertools.zip_longest(plus, minus, fillvalue=0.0))))
    companion = np.tile(np.eye(len(c) - 1, k=-1), (c.shape[1], 1, 1))
    companion[:, :, -1] = -(c[:-1] / c[-1]).T
    roots = np.linalg.eigvals(np.nan_to_num(companion))
    return np.sort(np.where(roots.imag == 0, roots.real, np.nan), axis=1).T


def _linear(rates, matrix):
    rates = np.stack(np.broadcast_arrays(*rates), axis=1)
    matrix = np.stack(
        [np.stack(np.broadcast_arrays(*row, rates[:, 0])[:3], axis=1) for row in matrix], axis=1
    )
    for face in itertools.chain(*(itertools.combinations(range(3), size) for size in (1, 2, 3))):
        solved = np.linalg.solve(matrix[:, face][:, :, face], -rates[:, face, None])[..., 0]
        yield tuple(solved[:, face.index(i)] if i in face else None for i in range(3))


def _supplementary_food(p):
    c = 1 - p.A
    return _linear(
        [1 - p.delta1, -p.delta2, p.sigma * p.A - p.delta3],
        [[-1, -1, -c], [p.alpha, -p.kappa1, -c * p.eta], [p.beta, p.theta, -p.kappa2]],
    )


def _lion_leopard_hare(p):
    return _linear(
        [p.r1 - p.d1, p.r2 - p.d2, p.r3 - p.d3],
        [
            [-p.r1 / p.K1, -p.a1, -p.a2],
            [p.e1 * p.a1, -p.r2 / p.K2, -p.a3],
            [p.e2 * p.a2, p.e3 * p.a3, -p.r3 / p.K3],
        ],
    )


def _allee_refuge(p):
    a, b = p.a1 * (1 - p.m), p.b1 * (1 - p.m)
    n1, n2 = p.d1 - (1 - p.rho) * p.A, p.d2 - p.rho * p.A
    yield 1.0, None, None
    x = n1 / (a - b * n1)
    yield x, x * (1 - x) * (1 + b * x) / (a * (x + p.theta)), None
    y = n2 / (p.a2 - p.b2 * n2)
    yield None, y, -n1 * (1 + p.b2 * y) / p.a2
    for x in _real_roots(_product([0, 1], [1, -1], [1, b]), [a * y * p.theta, a * y]):
        yield x, y, (1 + p.b2 * y) * (a * x / (1 + b * x) - n1) / p.a2


def _holling_tanner(p):
    z0, slope = p.A * (1 + p.rho * p.n), p.r / p.alpha
    yield from [(None, None, z0), (p.K, None, None), (p.K, None, z0)]
    y = _product([slope, -slope / p.K], [p.m, 1])
    x = p.mu * p.m / (p.alpha1 - p.mu)
    yield x, y[0] + x * (y[1] + x * y[2]), None
    gain = _product([-p.mu * p.m, p.alpha1 - p.mu], [p.n * p.A + p.m + y[0], y[1], y[2]])
    loss = _product([p.beta * p.m, p.beta], [z0 + p.rho * y[0], p.rho * y[1], p.rho * y[2]])
    for x in _real_roots(gain, loss):
        prey = slope * (1 - x / p.K) * (p.m + x)
        yield x, prey, z0 + p.rho * prey


def _crowley_martin(p):
    yield 1.0, None, None
    for n1 in _real_roots(_product([1, p.b2], [p.b1 * p.d1, p.b3 * p.b4, -p.b3 * p.b4]), [0, p.b1 * p.b4]):
        yield n1, p.b4 * n1 * (1 - n1) / (p.b1 * p.d1), None
    n2 = np.sqrt(p.d2 / (p.b7 - p.b6 * p.d2))
    h, q = (p.b2 - 1) / (2 * p.b2), 1 - p.b1 * n2 / (1 + p.b3 * n2)
    for n1 in (h - np.sqrt(h**2 + q / p.b2), h + np.sqrt(h**2 + q / p.b2)):
        surplus = p.b4 * n1 / ((1 + p.b2 * n1) * (1 + p.b3 * n2)) - p.d1
        yield n1, n2, (1 + p.b6 * n2**2) / (p.b5 * n2) * surplus


_FORMS = {name: globals()[f"_{name}"] for name in PAPER_MODELS}


def exact_states(name, params):
    """An array (row, candidate, species), with NaN for the candidates that do not exist."""
    count = len(next(iter(params.values())))
    with np.errstate(all="ignore"):
        candidates = [(None, None, None), *_FORMS[name](SimpleNamespace(**params))]
    states = np.zeros((count, len(candidates), 3))
    for i, candidate in enumerate(candidates):
        for j, value in enumerate(candidate):
            if value is not None:
                states[:, i, j] = np.where(value > 0, value, np.nan)
    states[np.isnan(states).any(axis=2)] = np.nan
    return states


def exact_stability(name, params, states):
    """Whether each candidate is stable, from a Jacobian by complex steps."""
    row, candidate = np.nonzero(~np.isnan(states[..., 0]))
    species, jacobian = MODELS[name]["species"], np.zeros((len(row), 3, 3))
    for j in range(3):
        u = states[row, candidate] + 1e-200j * np.eye(3)[j]
        names = {key: column[row] for key, column in params.items()} | dict(zip(species, u.T, strict=True))
        for i, formula in enumerate(MODELS[name]["per_capita"]):
            jacobian[:, i, j] = (u[:, i] * eval(formula, names)).imag * 1e200
    stable = np.zeros(states.shape[:2], bool)
    stable[row, candidate] = np.linalg.eigvals(jacobian).real.max(axis=1) < 0
    return stable


def _inside_bounds(name, key, values):
    lo, hi = getattr(jc.models, name).param_info[key].bounds
    return np.clip(values, lo, 0.999 * hi)


def random_sets(name, count, rng, factor=3.0):
    """Parameters within `factor` of those of a scenario, and inside their bounds."""
    scenarios = MODELS[name]["scenarios"]
    picks = rng.integers(len(scenarios), size=count)
    return {
        key: _inside_bounds(
            name,
            key,
            np.array([s["parameters"][key] for s in scenarios])[picks] * factor ** rng.uniform(-1, 1, count),
        )
        for key in MODELS[name]["parameters"]
    }


def _between(one, other, share):
    return {key: one[key] + share * (other[key] - one[key]) for key in one}


def _take(params, which):
    return {key: column[which] for key, column in params.items()}


def _counts(name, params):
    return (~np.isnan(exact_states(name, params)[..., 0])).sum(axis=1)


def edge_sets(name, count, rng):
    """Up to `count` sets within a relative 1e-8 of a fold, and as many with a species near 1e-6."""
    one, other = random_sets(name, 40 * count, rng), random_sets(name, 40 * count, rng)
    first = _counts(name, one)
    differ = first != _counts(name, other)
    one, other, first = _take(one, differ), _take(other, differ), first[differ]
    lo, hi = np.zeros(len(first)), np.ones(len(first))
    for _ in range(42):
        middle = (lo + hi) / 2
        same = _counts(name, _between(one, other, middle)) == first
        lo, hi = np.where(same, middle, lo), np.where(same, hi, middle)
    edge = _between(one, other, lo)
    change = _counts(name, _between(one, other, hi)) - first
    reach = np.max([np.abs(other[k] - one[k]) / np.maximum(edge[k], 1e-300) for k in one], axis=0)

    def smallest(share):
        states = exact_states(name, _between(one, other, share))
        return np.where(states > 0, states, np.inf).min(axis=(1, 2))

    richer = np.sign(change) / reach
    rare = smallest(lo + 1e-7 * richer)
    is_fold = (np.abs(change) == 2) & (rare > 1e-4)
    near_fold = lo + rng.choice([-1, 1], len(lo)) * 10 ** rng.uniform(-10, -8, len(lo)) / reach
    near_axis = np.clip(lo + 1e-7 * richer * 1e-6 / rare, 0, 1)
    is_rare = np.abs(np.log10(smallest(near_axis)) + 6) < 0.5
    return (
        _take(_between(one, other, near_fold), np.flatnonzero(is_fold)[:count]),
        _take(_between(one, other, near_axis), np.flatnonzero(is_rare)[:count]),
    )


def trial_sets(name, count, seed=0):
    """`count` sets, up to a tenth at a fold and a tenth with a rare species; and those two counts."""
    rng = np.random.default_rng(seed)
    edges = edge_sets(name, count // 10, rng)
    sizes = [len(next(iter(part.values()))) for part in edges]
    parts = [*edges, random_sets(name, count - sum(sizes), rng)]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}, *sizes


def disagreements(name, params, result):
    """The rows in which a `stability_map` that kept its equilibria differs from the closed forms."""
    states = exact_states(name, params)
    exists, stable = ~np.isnan(states[..., 0]), exact_stability(name, params, states)
    wrong = (result["status"].values != 0) | (result["n_equilibria"].values != exists.sum(axis=1))
    wrong |= result["n_stable"].values != stable.sum(axis=1)

    found, wanted = result["equilibria"].values[:, None], states[:, :, None]
    matched = (np.abs(found - wanted) <= 1e-6 * wanted).all(axis=3).any(axis=2)
    wrong |= (exists & ~matched).any(axis=1)

    attributes, species = result["regime"].attrs, np.array(MODELS[name]["species"])
    labels = dict(
        zip(np.atleast_1d(attributes["flag_values"]), attributes["flag_meanings"].split(), strict=True)
    )
    for row, code in enumerate(result["regime"].values):
        communities = {"+".join(species[state > 0]) or "extinct" for state in states[row, stable[row]]}
        wrong[row] |= set(labels[code].split("|")) != (communities or {"none"})
    return np.flatnonzero(wrong)
