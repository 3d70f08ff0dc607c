"""Curves of bifurcations in two parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._core.coordinates import log_mask
from ..._core.errors import InputError
from ..._core.model import Model
from ..._core.values import assign, locate
from ..._equilibria.find import require_searchable, with_signs
from ..arguments import check_span
from ..atlas import Atlas
from ..branch_points import BranchPoints
from ..chart import Chart, is_wide
from ..corrector import Algebraic
from ..equilibrium_branches import ends_on_face, trace_new
from ..field import Field
from ..kinds import CUT_SHORT, PointKind
from ..normal_form import hopf_form
from ..paths import AlgebraicPath
from ..reported import states_of
from ..results import warn_of
from ..seeds import Faces, Options, spread, trace_equilibria
from .codimension_two import CurvePath, Special
from .results import Curve, CurvePoint, Curves
from .systems import Folds, GroupInvasions, Hopfs, Invasions

# Small curves are born at these points, so more lines are laid to each side of them, by this much of a range.
_SOURCES = (PointKind.BOGDANOV_TAKENS, PointKind.ZERO_HOPF, PointKind.FOLD_TRANSCRITICAL)
_BESIDE = 2e-3
_MOST_SOURCES = 12


class _Seed(NamedTuple):
    kind: PointKind
    invader: int | None
    place: np.ndarray


def find_curves(
    model: Model, ranges: Mapping[str, tuple[float, float]], search: Options
) -> tuple[list[tuple[CurvePath, list[Special]]], list[str]]:
    """The curves with their codimension-two points, and notes on what may be missing."""
    names, box = list(ranges), np.array(list(ranges.values()))
    notes: dict[str, None] = {}
    states = [np.empty((0, len(model.species)))]

    def seeds_along(fixed: int, value: float) -> list[_Seed]:
        line, free = assign(model, {names[fixed]: np.float64(value)}), names[1 - fixed]
        _, _, branches, more = trace_equilibria(line, free, ranges[free], search, held=[names[fixed]])
        notes.update(dict.fromkeys(f"Where {names[fixed]} = {value:.6g}: {note}" for note in more))
        states.extend(b.path.system.chart.places(b.path.nodes.x[::20])[:, :-1] for b in branches)
        return [
            _Seed(e.kind, e.invader, np.insert(e.chart.places(e.x[None])[0], e.chart.count + fixed, value))
            for branch in branches
            for e in branch.events
            if e.kind not in (PointKind.BRANCH_POINT, PointKind.NONSMOOTH)
        ]

    # The lines keep off the very edges, where a parameter is often 0 and the model degenerate.
    lines = [(axis, value) for axis in (0, 1) for value in spread(box[axis], search.samples, margin=1e-4)]
    seeds = [seed for line in lines for seed in seeds_along(*line)]
    atlas = Atlas(Field(model, names), box, np.vstack(states), search.faces, search.negative)
    found: list[tuple[CurvePath, list[Special]]] = []

    def follow(seeds: list[_Seed]) -> None:
        for seed in seeds:
            if not _follow(atlas, seed, found, search.max_steps):
                at = f"({seed.place[-2]:.6g}, {seed.place[-1]:.6g})"
                notes[f"The {seed.kind} point at {at} could not be followed in two parameters."] = None

    follow(seeds)
    sources = {
        tuple(np.round((special.place[-2:] - box[:, 0]) / np.ptp(box, axis=1), 6)): special.place[-2:]
        for _, specials in found
        for special in specials
        if special.kind in _SOURCES
    }
    for values in list(sources.values())[:_MOST_SOURCES]:
        offsets = _BESIDE * np.where(is_wide(box), 4 * values, np.ptp(box, axis=1))
        beside = [(axis, values[axis] + side * offsets[axis]) for axis in (0, 1) for side in (-1, 1)]
        follow([s for axis, at in beside if box[axis, 0] < at < box[axis, 1] for s in seeds_along(axis, at)])
    return sorted(found, key=lambda item: (item[0].chart.size, item[0].chart.present.tolist())), list(notes)


def _follow(atlas: Atlas, seed: _Seed, found: list[tuple[CurvePath, list[Special]]], max_steps: int) -> bool:
    """Add the curve through the seed to `found`, unless it is there. False if there is no such curve."""
    chart = atlas.chart(seed.place)
    x = chart.encode(seed.place[None])
    key = (chart, seed.kind, seed.invader)
    known = [curve.path for curve, _ in found if (curve.chart, curve.kind, curve.invader) == key]
    if any(path.covers(x)[0] for path in known):
        return True
    system, start = _system(chart, seed, x[0])
    paths = [path for path in trace_new(system, start[None], known, max_steps) if _is_exact(path)]
    for path in paths:
        curve = CurvePath(seed.kind, seed.invader, path)
        found.append((curve, curve.specials()))
    return bool(paths or known)


def _system(chart: Chart, seed: _Seed, x: np.ndarray) -> tuple[Algebraic, np.ndarray]:
    if seed.invader is not None:
        single = log_mask(chart.field.model)[seed.invader]
        return (Invasions if single else GroupInvasions)(chart, seed.invader), x
    if seed.kind == PointKind.FOLD:
        return Folds(chart), x
    if seed.kind == PointKind.HOPF:
        return Hopfs(chart, x), x
    system = BranchPoints(chart, x)
    return system, system.guess


def _is_exact(path: AlgebraicPath) -> bool:
    """A crossing of branches need not survive a change of the second parameter."""
    if not isinstance(path.system, BranchPoints):
        return True
    residual = path.system.evaluate(path.nodes.x)[0]
    return bool(np.abs(residual).max() < 1e-8) and all(map(path.system.is_exact, path.nodes.x))


def bifurcation_curves(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    *,
    samples: int = 5,
    max_steps: int = 1000,
    faces: Faces = None,
    negative: bool | None = None,
) -> Curves:
    """Trace the transcritical, fold and Hopf curves in a plane, and locate the codimension-two points.

    Args:
        model: A model that does not depend on time.
        ranges: The lowest and highest value of each of two parameters, by name.
        samples: Along how many lines in each direction, the edges included, to search for curves.
        max_steps: The most steps along one curve in one direction.
        faces: Keep to these sets of present species, as in `equilibria`.
        negative: Follow equilibria on below 0, where a variable can go there. By default, only if
            some initial value is negative. If the model has no such variable, True lets all be negative.

    Returns:
        `Curves`, with `curves` and `points`.

    >>> import jaxchain as jc
    >>> plane = jc.bifurcation_curves(jc.models.rosenzweig_macarthur, {"K": (0.5, 6), "d": (0.1, 0.3)})
    >>> [str(curve.kind) for curve in plane.curves]
    ['transcritical', 'hopf']
    """
    require_searchable(model, "bifurcation_curves")
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise InputError(
            f'bifurcation_curves needs two ranges, such as {{"a": (0, 1), "b": (2, 5)}}, not {ranges!r:.80}. '
            "For one parameter, use bifurcations."
        )
    signed = with_signs(model, negative)
    checked = {name: check_span(signed, name, ends) for name, ends in ranges.items()}
    if len({locate(model, name) for name in checked}) < 2:
        raise InputError(f"{' and '.join(checked)} are the same parameter. Name two different ones.")
    search = Options.checked(signed, samples, max_steps, faces, negative)
    with np.errstate(all="ignore"):
        found, notes = find_curves(signed, checked, search)
        curves = [_curve(path, specials) for path, specials in found]
        points = _distinct_points(found)
    notes += [
        f"Curve {index} stops at ({curve.values[side, 0]:.6g}, {curve.values[side, 1]:.6g}): "
        f"{CUT_SHORT[curve.ends[side]]}."
        for index, curve in enumerate(curves)
        for side in (0, -1)
        if curve.ends[side] in CUT_SHORT
    ]
    warn_of(notes)
    return Curves(model, checked, tuple(curves), tuple(points), tuple(notes), search.settings())


def _curve(found: CurvePath, specials: list[Special]) -> Curve:
    path, chart = found.path, found.chart
    # At a double Hopf point, omega and l1 could be those of the other curve.
    inner = [s for s in specials if s.x is not None and s.kind != PointKind.DOUBLE_HOPF]
    x, _ = path.with_points([special.x for special in inner], [special.segment for special in inner])
    places = chart.places(x)
    for side in (0, -1):
        if ends_on_face(path, side):
            places[side] = path.limit(side)
    omega = l1 = None
    if found.kind == PointKind.HOPF:
        form = hopf_form(chart, x)
        omega, l1 = np.maximum(form.omega, 0), form.l1
        for special in specials:
            if special.kind == PointKind.BOGDANOV_TAKENS:
                omega[special.segment], l1[special.segment] = 0, np.nan
    return Curve(
        kind=found.kind,
        present=chart.names,
        values=places[:, -2:],
        states=states_of(chart.field, places),
        others_stable=np.all(found.others(x).decaying(), axis=1) & found.is_defined,
        ends=path.ends,
        invader=None if found.invader is None else chart.group_of(found.invader)[0],
        omega=omega,
        l1=l1,
    )


def _distinct_points(found: list[tuple[CurvePath, list[Special]]]) -> list[CurvePoint]:
    """Each point once, although two or three curves meet in most. The ends of curves are least accurate."""
    points: list[CurvePoint] = []
    candidates = [(index, special) for index, (_, specials) in enumerate(found) for special in specials]
    for index, special in sorted(candidates, key=lambda candidate: candidate[1].x is None):
        chart = found[index][0].chart
        known = [np.append(point.state, point.values) for point in points if point.kind == special.kind]
        x = np.nan_to_num(chart.encode(np.array([special.place, *known])))  # an absent species is at -inf
        if not (np.abs(x[1:] - x[0]).max(axis=1) < 1e-4).any():
            state = states_of(chart.field, special.place[None])[0]
            points.append(CurvePoint(special.kind, special.place[-2:], state, index, special.omega))
    return sorted(points, key=lambda point: tuple(point.values))
