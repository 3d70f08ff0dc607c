"""The weighted sums that a model conserves: the vectors w with w . f(u) = 0 at every state.

They are the null space of the rates at sample states, in reduced row echelon form. Weights that depend on
the parameters are solved for in the same way, by least squares, whenever they are needed.
"""

from __future__ import annotations

from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from .facts import Total
from .probe import AT_DEFAULTS, ORDINARY, Points, Probe, usual_sizes

if TYPE_CHECKING:
    from ..definition import Definition

# With rates scaled to 1, a sum below the first is rounding, and a weight below the second is 0.
_CONSERVED, _NO_WEIGHT = 1e-11, 1e-8


def sample_states(definition: Definition, sizes: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Times and states, more than enough to tell the weights."""
    count, rng = len(definition.species), np.random.default_rng(3)
    u = 10 ** rng.uniform(-1.5, 1.5, (2 * count + 24, count))
    first, last = definition.span
    t = rng.uniform(first, last, len(u)) if np.isfinite(last - first) else 10 ** rng.uniform(-2, 3, len(u))
    return t, u * (usual_sizes(definition) if sizes is None else sizes)


def _balanced(rates: Any, xp: Any = np) -> tuple[Any, Any]:
    """The rates with columns and then rows of size 1, and what each column was divided by."""
    rates = xp.where(xp.isfinite(rates).all(axis=1, keepdims=True), rates, 0)
    columns = xp.abs(rates).mean(axis=0)
    columns = xp.where(columns > 0, columns, 1)
    rows = xp.abs(rates / columns).max(axis=1, keepdims=True)
    return rates / columns / xp.where(rows > 0, rows, 1), columns


def solve_weights(rates: Any, members: tuple[int, ...], xp: Any = np) -> Any:
    """The weight of each member, from the `rates` at the sample states. `xp` is NumPy or `jax.numpy`."""
    if len(members) == 1:
        return xp.ones(1)
    scaled, columns = _balanced(rates[:, np.array(members)], xp)
    # The faint ridge settles a weight that these parameter values leave open.
    q, r = xp.linalg.qr(xp.concatenate([scaled[:, 1:], 1e-14 * xp.eye(len(members) - 1)]))
    others = xp.linalg.solve(r, -q[: len(scaled)].T @ scaled[:, 0])
    return xp.concatenate([xp.ones(1), others * columns[0] / columns[1:]])


def _sampled(probe: Probe, point: int, sizes: Any = None, *, shuffled: bool = False) -> np.ndarray:
    t, u = sample_states(probe.definition, sizes)
    params = {
        name: np.broadcast_to(v[point], (len(t), *v.shape[1:])) for name, v in probe.points.params.items()
    }
    rates = probe.rates(Points(t, u, params), u[None], shuffled=shuffled)[0][0]
    rates = rates * u if probe.definition.per_capita else rates
    return rates[np.isfinite(rates).all(axis=1)]


def _null_space(rates: np.ndarray) -> np.ndarray:
    _, values, vectors = np.linalg.svd(_balanced(rates)[0], full_matrices=False)
    return vectors[values <= _CONSERVED * values[0]]


def _echelon(basis: np.ndarray, order: np.ndarray) -> list[tuple[int, ...]]:
    """The members of each row of the reduced echelon form, with the columns taken in this order."""
    basis, done = basis[:, order], 0
    for column in range(basis.shape[1]):
        if done == len(basis) or np.abs(basis[done:, column]).max() < _NO_WEIGHT:
            continue
        best = done + int(np.argmax(np.abs(basis[done:, column])))
        basis[[done, best]] = basis[[best, done]]
        pivot = basis[done] / basis[done, column]
        basis -= np.outer(basis[:, column], pivot)
        basis[done], done = pivot, done + 1
    return [tuple(order[np.abs(row) > _NO_WEIGHT * np.abs(row).max()].tolist()) for row in basis]


def _conserves(rates: np.ndarray, members: tuple[int, ...], weights: np.ndarray) -> bool:
    terms = rates[:, list(members)] * weights
    sizes = np.abs(terms).sum(axis=1)
    # Terms may cancel within a rate, which then has the rounding error of a usual one.
    return not len(terms) or bool(
        (np.abs(terms.sum(axis=1)) <= _CONSERVED * (sizes + np.median(sizes))).all()
    )


def _tidy(weight: float) -> float:
    simple = float(Fraction(weight).limit_denominator(1000))
    return simple if abs(simple - weight) <= _CONSERVED * abs(weight) else weight


def find_totals(probe: Probe, counter: np.ndarray) -> list[Total]:
    """A counter is the first member of any total that holds one."""
    cases = [(AT_DEFAULTS, None), (AT_DEFAULTS + 1, None), (0, None), (ORDINARY, 1.0)]
    samples, bases = {}, []
    for case in cases:
        if len(rates := _sampled(probe, *case)) > probe.count + 4:
            samples[case] = rates
            bases.append(_null_space(rates))
            if not len(bases[-1]):
                return []
    if not bases:
        return []
    totals = []
    for members in _echelon(min(bases, key=len), np.argsort(~counter, kind="stable")):
        weights = {case: solve_weights(rates, members) for case, rates in samples.items()}
        first, own = next(iter(weights.items()))
        # A leak may lie behind a switch that no sample state has turned.
        turned = _sampled(probe, *first, shuffled=True)
        if _conserves(turned, members, own) and all(
            _conserves(samples[c], members, w) for c, w in weights.items()
        ):
            fixed = all(np.allclose(other, own, rtol=_NO_WEIGHT, atol=0) for other in weights.values())
            totals.append(Total(members, tuple(map(_tidy, own.tolist())) if fixed else None))
    return totals
