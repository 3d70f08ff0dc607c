"""Curves of bifurcations in two parameters."""

from collections.abc import Mapping

import numpy as np

from .._core.errors import InputError
from .._core.model import Model, locate
from .._equilibria.find import check_model
from .arguments import check_span
from .curve_points import CurvePath, Special
from .curve_results import Curve, CurvePoint, Curves
from .curve_search import find_curves
from .equilibrium_branches import ends_on_face
from .kinds import CUT_SHORT, PointKind
from .normal_form import hopf_form
from .results import warn_of
from .seeds import Faces, Search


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
            some initial value is negative.

    Returns:
        `Curves`, with `curves` and `points`.

    >>> import jaxchain as jc
    >>> plane = jc.bifurcation_curves(jc.models.rosenzweig_macarthur, {"K": (0.5, 6), "d": (0.1, 0.3)})
    >>> [str(curve.kind) for curve in plane.curves]
    ['transcritical', 'hopf']
    """
    check_model(model, "bifurcation_curves")
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise InputError(
            f'bifurcation_curves needs two ranges, such as {{"a": (0, 1), "b": (2, 5)}}, not {ranges!r:.80}. '
            "For one parameter, use bifurcations."
        )
    checked = {name: check_span(model, name, ends) for name, ends in ranges.items()}
    if len({locate(model, name) for name in checked}) < 2:
        raise InputError(f"{' and '.join(checked)} are the same parameter. Name two different ones.")
    search = Search.checked(model, samples, max_steps, faces, negative)
    with np.errstate(all="ignore"):
        found, notes = find_curves(model, checked, search)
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
        states=places[:, :-2],
        others_stable=found.others(x).stable(),
        ends=path.ends,
        invader=None if found.invader is None else chart.field.model.species[found.invader],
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
            points.append(
                CurvePoint(special.kind, special.place[-2:], special.place[:-2], index, special.omega)
            )
    return sorted(points, key=lambda point: tuple(point.values))
