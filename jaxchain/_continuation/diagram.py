"""The bifurcation diagram in one parameter."""

import dataclasses
import itertools

import numpy as np

from .._core.checks import whole_number
from .._core.model import Model
from .._equilibria.find import require_searchable, with_signs
from .arguments import check_span
from .atlas import Atlas
from .chart import AT_EDGE, SPAN
from .counters import outline_states, states_of
from .cycles.branches import find_cycles
from .cycles.record import CycleEvent, CyclePath, distinct
from .equilibrium_branches import Event, Traced, ends_on_face, is_same, is_singular_origin
from .kinds import CUT_SHORT, BranchKind, End, PointKind
from .normal_form import hopf_form
from .results import Branch, Diagram, Point, warn_of
from .seeds import Faces, Options, trace_equilibria
from .spectrum import are_stable, spectrum, undefined_invasions

# The share of its value to which a point on a cycle is right, unless a note says otherwise.
_PROMISED = 1e-6


def assemble(
    atlas: Atlas, equilibria: list[Traced], cycles: list[CyclePath]
) -> tuple[list[Branch], list[Point]]:
    branches: list[Branch] = []
    points: list[Point] = []
    seen: list[Event] = []
    for traced in equilibria:
        pieces, owners = _equilibrium_branches(traced)
        for event, owner in zip(traced.events, owners, strict=True):
            if not any(is_same(event, other) for other in seen):
                seen.append(event)
                points.append(_equilibrium_point(event, len(branches) + owner, traced.undefined))
        for side, owner in ((0, 0), (-1, len(pieces) - 1)):
            points += _singular_invasion(atlas, traced, side, len(branches) + owner)
        branches += pieces
    listed: list[CycleEvent] = []
    for path in cycles:
        new = [event for event in distinct(path.events) if not any(map(event.is_same, listed))]
        listed += new
        points += [_cycle_point(event, len(branches)) for event in new]
        branches.append(_cycle_branch(path))
    return branches, sorted(points, key=lambda point: point.value)


def _equilibrium_branches(traced: Traced) -> tuple[list[Branch], list[int]]:
    """The path with its bifurcations in place, cut where it turns at a pitchfork; and each event's piece."""
    path, events, chart = traced.path, traced.events, traced.path.system.chart
    x, event_rows = path.with_points([event.x for event in events], [event.segment for event in events])
    values = spectrum(chart, x, traced.undefined)
    places, stable = chart.places(x), are_stable(chart, x, values)
    stable[event_rows] = False
    for side in (0, -1):
        if ends_on_face(path, side):
            places[side], stable[side] = path.limit(side), False
    allowed = path.system.limits(x).min(axis=1, initial=0) > -1e-9
    turning = path.nodes.tangent[1:, -1] * path.nodes.tangent[:-1, -1] < 0
    cuts = np.sort(event_rows[[e.kind == PointKind.PITCHFORK and turning[e.segment] for e in events]])
    ends = [path.ends[0], *[End.PITCHFORK] * len(cuts), path.ends[1]]
    eigenvalues = np.sort(values.values, axis=1)[:, ::-1]
    pieces = []
    for k, (start, stop) in enumerate(itertools.pairwise([0, *cuts, len(x)])):
        rows, why = start + np.flatnonzero(allowed[start : stop + 1]), (ends[k], ends[k + 1])
        if places[rows[0], -1] > places[rows[-1], -1]:
            rows, why = rows[::-1], why[::-1]
        states = states_of(chart.field, places[rows])
        pieces.append(
            Branch(
                kind=BranchKind.EQUILIBRIUM,
                present=chart.names,
                values=places[rows, -1],
                states=states,
                minimum=states,
                maximum=states,
                stable=stable[rows],
                ends=why,
                eigenvalues=eigenvalues[rows],
            )
        )
    return pieces, np.searchsorted(cuts, event_rows).tolist()


def _equilibrium_point(event: Event, branch: int, undefined: np.ndarray) -> Point:
    chart, x = event.chart, event.x[None]
    place, values = chart.places(x)[0], spectrum(chart, x, undefined)
    critical = np.argsort(np.abs(spectrum(chart, x).values[0].real))[
        : 2 if event.kind == PointKind.HOPF else 1
    ]
    point = Point(
        kind=event.kind,
        value=float(place[-1]),
        state=states_of(chart.field, place[None])[0],
        present=chart.names,
        branch=branch,
        others_stable=bool(np.delete(values.values[0].real <= values.rounding_error[0], critical).all()),
        invader=None if event.invader is None else chart.group_of(event.invader)[0],
    )
    if event.kind != PointKind.HOPF:
        return point
    form = hopf_form(chart, x)
    omega, l1 = float(form.omega[0]), float(form.l1[0])
    return dataclasses.replace(
        point, omega=omega, l1=l1, criticality=form.criticality(), period=2 * np.pi / omega
    )


def _singular_invasion(atlas: Atlas, traced: Traced, side: int, branch: int) -> list[Point]:
    """The point at an end (0 or -1) where one group vanishes, if no eigenvalue on the face can show it."""
    path, own = traced.path, traced.path.system.chart
    if not ends_on_face(path, side) or not (chart := atlas.chart(place := path.limit(side))).is_singular:
        return []
    x, vanished = chart.encode(place[None])[0], np.setdiff1d(own.present, chart.present)
    name, block = chart.group_of(vanished[0])
    hidden = is_singular_origin(chart, x) or undefined_invasions(chart, x, alone=True)[block].any()
    if not (hidden and set(chart.absent[block]) == set(vanished) and AT_EDGE < x[-1] < SPAN - AT_EDGE):
        return []
    beside = spectrum(own, path.nodes.x[side, None], traced.undefined).values[0].real
    others_stable = bool((np.delete(beside, np.nanargmin(np.abs(beside))) < 0).all())
    state = states_of(chart.field, place[None])[0]
    return [Point(PointKind.TRANSCRITICAL, float(place[-1]), state, chart.names, branch, others_stable, name)]


def _cycle_branch(path: CyclePath) -> Branch:
    outlines, period, multipliers, stable, _ = map(np.array, zip(*path.vertices, strict=True))
    states, minimum, maximum = outline_states(path.chart.field, outlines)
    return Branch(
        kind=BranchKind.CYCLE,
        present=path.chart.names,
        values=outlines[:, 0, -1],
        states=states,
        minimum=minimum,
        maximum=maximum,
        stable=stable,
        ends=path.ends,
        period=period,
        multipliers=multipliers,
        doublings=path.doublings,
    )


def _cycle_point(event: CycleEvent, branch: int) -> Point:
    cycle, chart, torus = event.cycle, event.cycle.system.chart, event.kind == PointKind.TORUS
    logs = np.log(np.abs(cycle.floquet.everything()))
    state, minimum, maximum = outline_states(chart.field, np.vstack([event.place, cycle.outline[1:]])[None])[
        :, 0
    ]
    critical = 0 if event.saddle is not None else 1 + torus
    return Point(
        kind=event.kind,
        value=float(event.place[-1]),
        state=state,
        present=chart.names,
        branch=branch,
        others_stable=bool((logs[np.argsort(np.abs(logs))[critical:]] <= 0).all()),
        invader=None if event.invader is None else chart.group_of(event.invader)[0],
        omega=float(np.angle(cycle.floquet.turning_pair() or 0)) / cycle.period if torus else None,
        period=cycle.period if event.saddle is None else np.inf,
        minimum=minimum,
        maximum=maximum,
    )


def bifurcations(
    model: Model,
    name: str,
    range: tuple[float, float],
    *,
    cycles: bool = True,
    doublings: int = 2,
    samples: int = 9,
    max_steps: int = 1000,
    faces: Faces = None,
    negative: bool | None = None,
) -> Diagram:
    """Follow every branch of equilibria and cycles as one parameter varies, and locate the bifurcations.

    No starting point or step size is needed. The call warns if a branch could not be followed to its end.

    Args:
        model: A model that does not depend on time.
        name: The parameter to vary, or an entry of one such as "A[0,1]". An initial abundance varies
            the conserved total that it is part of.
        range: Its lowest and highest value.
        cycles: Also follow cycles.
        doublings: How many period doublings in a row to follow. The next one is still located.
        samples: At how many values to search for equilibria. A branch that touches no other is found
            only if it spans one of them.
        max_steps: The most steps along one branch in one direction.
        faces: Keep to these sets of present species, as in `equilibria`.
        negative: Follow equilibria on below 0, where a variable can go there. By default, only if
            some initial value is negative. If the model has no such variable, True lets all be negative.

    Returns:
        A `Diagram`, with `branches` and `points`.

    >>> import jaxchain as jc
    >>> model = jc.models.rosenzweig_macarthur.scenario("stable")
    >>> diagram = jc.bifurcations(model, "K", (0.5, 6), cycles=False)
    >>> [(str(point.kind), round(point.value, 9)) for point in diagram.points]
    [('transcritical', 1.0), ('hopf', 3.0)]
    """
    require_searchable(model, "bifurcations")
    signed = with_signs(model, negative)
    ends = check_span(signed, name, range)
    doublings = whole_number("doublings", doublings, least=0)
    search = Options.checked(signed, samples, max_steps, faces, negative)
    # Newton's method visits overflow and NaN on its way to rejecting a step.
    with np.errstate(all="ignore"):
        atlas, seeds, equilibria, notes = trace_equilibria(signed, name, ends, search)
        hopfs = [event for traced in equilibria for event in traced.events if event.kind == PointKind.HOPF]
        paths, more = find_cycles(atlas, hopfs, seeds, doublings, search.max_steps) if cycles else ([], [])
        branches, points = assemble(atlas, equilibria, paths)
    notes += more
    notes += [
        f"Branch {index} stops at {name} = {branch.values[side]:.6g}: {CUT_SHORT[branch.ends[side]]}."
        for index, branch in enumerate(branches)
        for side in (0, -1)
        if branch.ends[side] in CUT_SHORT
    ]
    notes += [
        f"The {event.kind} point at {name} = {event.place[-1]:.9g} is right only to about {event.error:.0e} "
        "of that value."
        for path in paths
        for event in path.events
        if event.error > _PROMISED
    ]
    warn_of(notes)
    settings = {"cycles": bool(cycles), "doublings": doublings, **search.settings()}
    return Diagram(model, name, ends, tuple(branches), tuple(points), tuple(notes), settings)
