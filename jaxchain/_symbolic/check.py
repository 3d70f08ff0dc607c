"""Compare formulas with the numerical results, which share no code with the algebra.

The conditions are worked out for many random sets of parameters. Of those, a few are chosen that make each
condition hold and fail in turn, and there `jaxchain.equilibria` must find just what the formulas give.
"""

import dataclasses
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
from .numbers import Values
from .predictions import SPREADS, Predictions
from .result import SymbolicEquilibrium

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


def checked(
    model: Model,
    points: Sequence[SymbolicEquilibrium],
    faces: Sequence[tuple[str, ...]] | None,
    symbols: Mapping[str, Any],
    sets: Mapping[Any, np.ndarray],
    levels: Mapping[Any, Any],
    equations: tuple[Any, Any],
) -> list[SymbolicEquilibrium]:
    """The equilibria less whatever the numbers contradict, and with a word on any that the formulas miss."""
    structure, species = model._definition.structure, [symbols[name] for name in model.species]
    moving, signed = ~np.array(structure.counter), np.array(structure.either_sign)
    start = Values({**sets, **dict(zip(species, model.initial.values(), strict=True))})
    totals = {symbol: np.broadcast_to(start(level), SPREADS.shape) for symbol, level in levels.items()}
    explicit = [
        Predictions(point, {**sets, **totals}, species, equations[1], len(levels))
        for point in points
        if point.state is not None
    ]
    by_rank = sorted((rank, row) for each in explicit for rank, row in enumerate(each.telling))
    rows = list(dict.fromkeys([*_ALWAYS_TRIED, *(row for _, row in by_rank)]))[:_MOST_SETS]
    seen, wrong, unstable, missed = set(), set(), set(), dict[tuple[str, ...], None]()
    for row in rows:
        own = {symbol: values[row] for symbol, values in sets.items()}
        params = {symbol.name: value for symbol, value in own.items()}
        own |= {symbol: values[row] for symbol, values in totals.items()}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", JaxchainWarning)
                found = list(equilibria(assign(model, params), faces=faces, negative=bool(signed.any())))
        except JaxchainError:
            continue
        found = [each for each in found if (each.state[moving & ~signed] >= 0).all()]
        pairs = []
        for each in explicit:
            for i in np.flatnonzero(each.exists[:, row]):
                state = each.state[:, i, row]
                match = next(
                    (f for f in found if _same(f.state[moving], state[moving], signed[moving])), None
                )
                if match is not None:
                    found.remove(match)
                    pairs.append((each.point, match, {each.point.root: each.roots[i, row]}))
                elif _rests(own | dict(zip(species, state, strict=True)), state, moving, signed, *equations):
                    seen.add(each.point)  # the search can miss one, and gives a continuum by one point
                else:
                    wrong.add(each.point)
        for left in found:
            face = tuple(
                name
                for name, kept in zip(model.species, moving & (signed | (left.state != 0)), strict=True)
                if kept
            )
            stand_in = next((p for p in points if p.state is None and p.present == face), None)
            if stand_in is not None:
                pairs.append((stand_in, left, {}))
            elif not left.continuum:
                missed[face] = None
        for point, numeric, root in pairs:
            seen.add(point)
            values = Values(own | root | dict(zip(species, numeric.state, strict=True)))
            if not _same_stability(point, numeric, values):
                unstable.add(point)
    kept = []
    for point in points:
        if point in wrong:
            point = SymbolicEquilibrium(point.species, point.present, equations=point.equations, lacks=_WRONG)
        elif point in unstable:
            working = dataclasses.replace(point._working, factors=(), names={})
            changes: Any = {"characteristic_polynomial": None, "stable_if": None, "_working": working}
            point = dataclasses.replace(point, **changes, lacks=f"{point.lacks} {_WRONG_STABILITY}".strip())
        elif point not in seen and (point.state is not None or point.stable_if is not None):
            point = dataclasses.replace(point, _remark=_UNSEEN)
        kept.append(point)
    covered = {point.present for point in kept if point.state is None}
    return kept + [
        SymbolicEquilibrium(model.species, face, lacks=_MISSED) for face in missed if face not in covered
    ]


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


def _same_stability(point: SymbolicEquilibrium, numeric: Any, values: Values) -> bool:
    spectrum = numeric.eigenvalues
    if point.stable_if is None or not np.isfinite(spectrum).all():
        return True
    # Totals and counters add eigenvalues 0, which the formulas leave out.
    degree = sum(_degree(f, point.eigenvalue) for f in point._working.factors)
    spectrum = spectrum[np.argsort(-np.abs(spectrum))][:degree]
    at = np.maximum(np.abs(spectrum), 1e-3 * np.abs(spectrum).max()) * 1.1 + np.finfo(float).tiny
    ours = Values({**values.symbols, point.eigenvalue: at})(point.characteristic_polynomial)
    theirs, room = (np.prod(at[:, None] - each, axis=1) for each in (spectrum, -np.abs(spectrum)))
    agree = (
        numeric.kind in (Kind.NON_HYPERBOLIC, Kind.UNDECIDED)
        or bool(values(point.stable_if)) == numeric.stable
    )
    return agree and bool((np.abs(ours - theirs) <= 10 * _AGREE * room).all())


def _degree(factor: Any, symbol: Any) -> int:
    return max(int(term.as_coeff_exponent(symbol)[1]) for term in sympy.Add.make_args(factor))
