"""Compare formulas with the numerical results, which share no code with the algebra.

The conditions are worked out for many random sets of parameters. Of those, a few are chosen that make each
condition hold and fail in turn, and there `jaxchain.equilibria` must find just what the formulas give.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import sympy

from .._core.errors import JaxchainError, JaxchainWarning
from .._core.model import Model
from .._core.values import assign
from .._equilibria.find import equilibria
from .._equilibria.stability import Kind
from .numbers import PreciseValues, Values
from .predictions import SPREADS, telling_sets
from .result import Symbolic, SymbolicEquilibrium

_MOST_SETS, _POINTS = 48, 12
_ALWAYS_TRIED = range(0, 2 * len(SPREADS) // 3, 120)  # for the equilibria that no formula points to
_AGREE = 1e-6  # a wrong formula is wrong in its first digits, while a long right one may lose several

_WRONG = "A formula was found, but it disagreed with the numerical results, and so is left out."
_WRONG_STABILITY = "Its conditions for stability disagreed with the numerical results, and so are left out."
_MISSED = "The numerical search finds an equilibrium of these species that no formula gives."
_UNSEEN = "It was found for none of the random parameter values tried, so numbers could not confirm it."


def check_rates(
    model: Model,
    symbols: Mapping[str, Any],
    time: Any,
    sets: Mapping[Any, np.ndarray],
    rates: Any,
    jacobian: Any,
) -> None:
    rng, species = np.random.default_rng(1), [symbols[name] for name in model.species]
    sizes = np.array([value or 1.0 for value in model.initial.values()], float)
    u, t = sizes * 3 ** rng.uniform(-1, 1, (_POINTS, len(sizes))), 10 ** rng.uniform(-1, 2, _POINTS)
    params = {symbol: values[:_POINTS] for symbol, values in sets.items()}
    values = Values({**params, time: t, **dict(zip(species, u.T, strict=True))})
    f, slopes = map(np.asarray, _rates(model, {symbol.name: each for symbol, each in params.items()}, u, t))
    ours = np.array([np.broadcast_to(values(each), t.shape) for each in (*rates, *jacobian)]).T
    scale = np.abs(f) + np.einsum("pij,pj->pi", np.abs(slopes), np.abs(u))
    theirs = np.hstack([f, slopes.reshape(_POINTS, -1)])
    room = np.hstack([scale, (scale[:, :, None] / np.abs(u[:, None])).reshape(_POINTS, -1)])
    with np.errstate(invalid="ignore"):
        if (np.isfinite(theirs + room) & ~(np.abs(ours - theirs) <= _AGREE**1.5 * room)).any():
            raise JaxchainError(
                f"The formulas of {model.name!r} disagree with its numerical rates or their derivatives, so "
                "none are given. A custom derivative or stop_gradient in the function has that effect."
            )


@jax.jit
def _rates(model: Model, params: Mapping[str, Any], u: Any, t: Any) -> Any:
    def one(values: Mapping[str, Any], state: Any, time: Any) -> Any:
        own = assign(model, values)
        return own.rhs(state, time), own.jacobian(state, time)

    return jax.vmap(one)(params, u, t)


@dataclasses.dataclass
class _Verdicts:
    """The equilibria that numbers confirm or contradict, and the faces on which the formulas miss one."""

    seen: set[SymbolicEquilibrium] = dataclasses.field(default_factory=set)
    wrong_state: set[SymbolicEquilibrium] = dataclasses.field(default_factory=set)
    wrong_stability: set[SymbolicEquilibrium] = dataclasses.field(default_factory=set)
    missed: set[tuple[str, ...]] = dataclasses.field(default_factory=set)

    def applied(self, point: SymbolicEquilibrium) -> SymbolicEquilibrium:
        if point in self.wrong_state:
            return SymbolicEquilibrium(point.species, point.present, equations=point.equations, lacks=_WRONG)
        if point in self.wrong_stability:
            return dataclasses.replace(
                point,
                characteristic_polynomial=None,
                stable_if=None,
                lacks=f"{point.lacks} {_WRONG_STABILITY}".strip(),
                _working=dataclasses.replace(point._working, factors=(), names={}),
            )
        if point not in self.seen and (point.state is not None or point.stable_if is not None):
            return dataclasses.replace(point, _remark=_UNSEEN)
        return point


def checked(
    algebra: Symbolic,
    faces: Sequence[tuple[str, ...]] | None,
    sets: Mapping[Any, np.ndarray],
) -> list[SymbolicEquilibrium]:
    """The equilibria less whatever the numbers contradict, and with a word on any that the formulas miss."""
    model, species = algebra.model, [algebra.symbols[name] for name in algebra.model.species]
    start = Values({**sets, **dict(zip(species, model.initial.values(), strict=True))})
    totals = {
        algebra.symbols[n]: np.broadcast_to(start(each), SPREADS.shape) for n, each in algebra.totals.items()
    }
    explicit = [point for point in algebra.equilibria if point.state is not None]
    telling = [
        telling_sets(point, {**sets, **totals}, species, algebra.jacobian, len(totals)) for point in explicit
    ]
    by_rank = sorted(pair for rows in telling for pair in enumerate(rows))
    verdicts, negative = _Verdicts(), any(model._definition.structure.either_sign)
    for row in list(dict.fromkeys([*_ALWAYS_TRIED, *(row for _, row in by_rank)]))[:_MOST_SETS]:
        changed = assign(model, {symbol.name: values[row] for symbol, values in sets.items()})
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", JaxchainWarning)
                found = equilibria(changed, faces=faces, negative=negative)
        except JaxchainError:
            continue
        own = {symbol: values[row] for symbol, values in {**sets, **totals}.items()}
        new = _compare(algebra, found, own, Values)
        if new.wrong_state or new.wrong_stability or new.missed - verdicts.missed:
            new = _compare(algebra, found, own, PreciseValues)  # rounding may be all that is wrong
        for name, members in vars(new).items():
            getattr(verdicts, name).update(members)
    kept = list(map(verdicts.applied, algebra.equilibria))
    missed = verdicts.missed - {point.present for point in kept if point.state is None}
    return kept + [SymbolicEquilibrium(model.species, face, lacks=_MISSED) for face in missed]


def _compare(algebra: Symbolic, numeric: Sequence[Any], own: Mapping[Any, Any], evaluator: Any) -> _Verdicts:
    """At one set of the parameters."""
    names, structure = algebra.model.species, algebra.model._definition.structure
    moving, signed = ~np.array(structure.counter), np.array(structure.either_sign)
    species, verdicts = [algebra.symbols[name] for name in names], _Verdicts()
    left = [each for each in numeric if (each.state[moving & ~signed] >= 0).all()]
    pairs = []
    for point in (point for point in algebra.equilibria if point.state is not None):
        roots = (
            [0]
            if point.root is None
            else np.ravel(evaluator(own).real_roots(point.polynomial, point.root, 1))
        )
        for root in roots:
            values = evaluator({**own, **dict.fromkeys(species, 1.0), point.root: root})
            if root != root or not values(point.exists):
                continue
            state = np.array([values(each) for each in point.state or ()], float)
            match = next((f for f in left if _same(f.state[moving], state[moving], signed[moving])), None)
            at = {**own, **dict(zip(species, state, strict=True))}
            if match is not None:
                left.remove(match)
                pairs.append((point, match, {point.root: root}))
            elif _rests(at, state, moving, signed, algebra.rates, algebra.jacobian):
                verdicts.seen.add(point)  # the search can miss one, and gives a continuum by one point
            else:
                verdicts.wrong_state.add(point)
    for match in left:
        face = tuple(itertools.compress(names, moving & (signed | (match.state != 0))))
        if stand_ins := [p for p in algebra.equilibria if p.state is None and p.present == face]:
            pairs.append((stand_ins[0], match, {}))
        elif not match.continuum:
            verdicts.missed.add(face)
    for point, match, extra in pairs:
        verdicts.seen.add(point)
        if not _same_stability(
            point, match, {**own, **extra, **dict(zip(species, match.state, strict=True))}, evaluator
        ):
            verdicts.wrong_stability.add(point)
    return verdicts


def _same(found: np.ndarray, state: np.ndarray, signed: np.ndarray) -> bool:
    return bool(
        (np.abs(found - state) <= _AGREE * (np.abs(state) + _AGREE * signed * np.abs(state).max())).all()
    )


def _rests(
    symbols: Mapping[Any, Any], state: Any, moving: Any, signed: Any, rates: Any, jacobian: Any
) -> bool:
    values, size = Values(symbols), np.abs(np.where(moving, state, 0))
    f = np.array([values(rate) for rate in rates], float)
    slopes = np.nan_to_num(np.array([values(entry) for entry in jacobian], float).reshape(len(f), -1))
    resting = (np.abs(f) <= _AGREE * np.abs(slopes) @ size) | (np.isnan(f) & (state == 0))
    return bool((resting & (signed | (state >= 0)))[moving].all())


def _same_stability(
    point: SymbolicEquilibrium, numeric: Any, symbols: Mapping[Any, Any], evaluator: Any
) -> bool:
    spectrum = numeric.eigenvalues
    if point.stable_if is None or not np.isfinite(spectrum).all():
        return True
    # Totals and counters add eigenvalues 0, which the formulas leave out.
    degree = sum(_degree(f, point.eigenvalue) for f in point._working.factors)
    spectrum = spectrum[np.argsort(-np.abs(spectrum))][:degree]
    at = np.maximum(np.abs(spectrum), 1e-3 * np.abs(spectrum).max()) * 1.1 + np.finfo(float).tiny
    ours = np.array(
        [evaluator({**symbols, point.eigenvalue: each})(point.characteristic_polynomial) for each in at],
        float,
    )
    theirs, room = (np.prod(at[:, None] - each, axis=1) for each in (spectrum, -np.abs(spectrum)))
    agree = (
        numeric.kind in (Kind.NON_HYPERBOLIC, Kind.UNDECIDED)
        or bool(evaluator(symbols)(point.stable_if)) == numeric.stable
    )
    return agree and bool((np.abs(ours - theirs) <= 10 * _AGREE * room).all())


def _degree(factor: Any, symbol: Any) -> int:
    return max(int(term.as_coeff_exponent(symbol)[1]) for term in sympy.Add.make_args(factor))
