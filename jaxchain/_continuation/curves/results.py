"""The result of `bifurcation_curves`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.model import Model
from ..._core.result import Result
from ..._core.tables import Printable, Table
from ..kinds import End, PointKind
from ..results import by_species, community, document, frame, or_nan

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CurvePoint(Printable):
    """A bifurcation of codimension two.

    Attributes:
        kind: Such as "cusp", "bogdanov_takens", "generalised_hopf" or "zero_hopf".
        values: The two parameters.
        state: The equilibrium.
        curve: The index of a curve that it lies on.
        omega: The frequency of a pair of imaginary eigenvalues, if there is one.
    """

    kind: PointKind
    values: np.ndarray
    state: np.ndarray
    curve: int
    omega: float | None = None

    def _tables(self) -> list[Table]:
        return [_point_table("", ("first", "second"), [self])]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curve(Printable):
    """A curve of bifurcations of equilibria. Its arrays have one row for each point along it.

    Attributes:
        kind: "transcritical", "fold", "hopf" or "pitchfork".
        present: The species that are present.
        values: The two parameters, as (point, 2).
        states: The equilibrium, as (point, species).
        others_stable: Whether all other directions are stable, so that an attractor changes here.
        ends: Why the curve ends before its first point and after its last.
        invader: The absent species whose growth rate is 0.
        omega: The frequency, on a Hopf curve.
        l1: The first Lyapunov coefficient, on a Hopf curve. Negative is supercritical.
    """

    kind: PointKind
    present: tuple[str, ...]
    values: np.ndarray
    states: np.ndarray
    others_stable: np.ndarray
    ends: tuple[End, End]
    invader: str | None = None
    omega: np.ndarray | None = None
    l1: np.ndarray | None = None

    def _tables(self) -> list[Table]:
        return [_curve_table("", [self])]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curves(Result):
    """The bifurcations of equilibria in a plane of two parameters.

    Attributes:
        model: The model, which holds the other parameters.
        ranges: The lowest and highest value of the two parameters, by name.
        curves: The curves.
        points: The codimension-two points.
        notes: Whatever may be missing, and why.
        settings: The options of the call.
    """

    model: Model
    ranges: Mapping[str, tuple[float, float]]
    curves: tuple[Curve, ...]
    points: tuple[CurvePoint, ...]
    notes: tuple[str, ...]
    settings: Mapping[str, Any]

    def _data(self) -> dict[str, Any]:
        return document(self)

    def points_dataframe(self) -> pd.DataFrame:
        """One row for each codimension-two point, with columns such as `value_K` and `state_x`."""
        blocks = [
            {"kind": str(p.kind), "curve": p.curve, **self._by_parameter(p.values), "omega": or_nan(p.omega)}
            | by_species(self.model, state=p.state)
            for p in self.points
        ]
        return frame(blocks, ("kind", "curve", *self._by_parameter(np.zeros(2))))

    def curves_dataframe(self) -> pd.DataFrame:
        """One row for each point along each curve, with columns such as `value_K` and `state_x`."""
        blocks = [
            {"curve": index, "kind": str(c.kind), "present": community(c.present), "invader": c.invader}
            | self._by_parameter(c.values)
            | {"others_stable": c.others_stable, "omega": or_nan(c.omega), "l1": or_nan(c.l1)}
            | by_species(self.model, state=c.states)
            for index, c in enumerate(self.curves)
        ]
        return frame(blocks, ("curve", "kind", *self._by_parameter(np.zeros(2))))

    def _by_parameter(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {f"value_{name}": values[..., i] for i, name in enumerate(self.ranges)}

    def _tables(self) -> list[Table]:
        plane = " and ".join(f"{name} from {lo:g} to {hi:g}" for name, (lo, hi) in self.ranges.items())
        points = _point_table("Codimension-two points", tuple(self.ranges), self.points)
        return [
            _curve_table(f"Bifurcation curves of {self.model.name} in {plane}", self.curves),
            dataclasses.replace(points, notes=(*points.notes, *self.notes)),
        ]


def _point_table(title: str, names: Sequence[str], points: Sequence[CurvePoint]) -> Table:
    rows = [(p.kind, *(f"{value:.9g}" for value in p.values), p.curve, p.state, p.omega) for p in points]
    return Table(title, ("kind", *names, "curve", "state", "omega"), rows, () if rows else ("None found.",))


def _curve_table(title: str, curves: Sequence[Curve]) -> Table:
    rows = [
        (index if title else None, c.kind, community(c.present), c.invader, c.values[0], c.values[-1], c.ends)
        for index, c in enumerate(curves)
    ]
    columns = ("curve", "kind", "present", "invader", "from", "to", "ends")
    return Table(title, columns, rows, () if rows else ("None found.",))
