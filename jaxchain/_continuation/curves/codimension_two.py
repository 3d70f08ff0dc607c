"""The codimension-two points along a curve of bifurcations."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..arclength import Solution, locate
from ..chart import Chart
from ..equilibrium_branches import ends_on_face
from ..kinds import End, PointKind
from ..normal_form import hopf_form
from ..paths import AlgebraicPath
from ..spectrum import Spectrum, spectrum, undefined_invasions
from ..test_functions import Scan
from .systems import opposite_pair

# What it means, by the kind of curve, that one more real eigenvalue of the face is 0, or an invasion rate.
_REAL = {PointKind.HOPF: PointKind.ZERO_HOPF, PointKind.TRANSCRITICAL: PointKind.FOLD_TRANSCRITICAL}
_INVASION = {PointKind.HOPF: PointKind.ZERO_HOPF, PointKind.FOLD: PointKind.FOLD_TRANSCRITICAL}
# How often the last segment before a Bogdanov-Takens point is cut in four.
_CLOSER = 3


class Special(NamedTuple):
    """A codimension-two point in a segment of a curve; at its end if `x` is None."""

    kind: PointKind
    place: np.ndarray
    segment: int
    x: np.ndarray | None
    omega: float | None = None


@dataclasses.dataclass
class CurvePath:
    """`invader` is a variable of the group that invades."""

    kind: PointKind
    invader: int | None
    path: AlgebraicPath

    def __post_init__(self) -> None:
        middle = self.path.nodes.x[len(self.path.nodes.x) // 2]
        self._undefined = undefined_invasions(self.chart, middle, alone=True)
        self.is_defined = not undefined_invasions(self.chart, middle).any()

    @property
    def chart(self) -> Chart:
        return self.path.system.chart

    def others(self, x: np.ndarray) -> Spectrum:
        """The spectrum without the eigenvalues that define the curve."""
        (values, rounding_error), size, rows = (
            spectrum(self.chart, x, self._undefined),
            self.chart.dimension,
            np.arange(len(x)),
        )
        keep = np.ones(values.shape, bool)
        if self.invader is not None:
            _, block = self.chart.group_of(self.invader)
            keep[rows, size + block.start + np.abs(values[:, size:][:, block]).argmin(axis=1)] = False
        elif self.kind == PointKind.HOPF:
            keep[rows[:, None], opposite_pair(values[:, :size])] = False
        else:
            smallest, *rest = np.argsort(np.abs(values[:, :size]), axis=1).T
            keep[rows, smallest] = False
            if rest:  # near a double zero each has half of its digits, but their sum has all
                values[rows, rest[0]] += values[rows, smallest]
        return Spectrum(values[keep].reshape(len(x), -1), 1e3 * rounding_error[keep].reshape(len(x), -1))

    def specials(self) -> list[Special]:
        takens = self._takens_ends() if self.kind == PointKind.HOPF else []
        found = self._crossings() + takens
        if self.kind == PointKind.FOLD:
            found += self._cusps()
            for side in (0, -1):
                if ends_on_face(self.path, side):
                    found.append(Special(PointKind.FOLD_TRANSCRITICAL, self.path.limit(side), side, None))
        return found

    def _special(self, kind: PointKind, x: np.ndarray, segment: int, omega: float | None = None) -> Special:
        if self.kind == PointKind.HOPF:
            omega = float(hopf_form(self.chart, x[None]).omega[0])
        return Special(kind, self.chart.places(x[None])[0], segment, x, omega)

    def _tests(self, nodes: Solution) -> tuple[np.ndarray, np.ndarray]:
        values, rounding_error = self.others(nodes.x)
        if self.kind != PointKind.HOPF:
            return values.real, rounding_error
        form = hopf_form(self.chart, nodes.x)
        # l1 has a pole wherever a real eigenvalue is 0, which must not hide a root beside it.
        own = values[:, : self.chart.dimension - 2]
        factor = (own / (np.abs(own) + form.omega[:, None])).prod(axis=1).real
        l1, l1_error = (
            np.where(form.omega > 0, form.l1 * factor, np.nan),
            1e3 * form.rounding_error * np.abs(factor),
        )
        return np.column_stack([values.real, l1]), np.column_stack([rounding_error, l1_error])

    def _crossings(self) -> list[Special]:
        scan, found = Scan(self.path, self._tests), []
        other_count = scan.values.shape[1] - (self.kind == PointKind.HOPF)
        first_invasion = other_count - len(self.chart.absent) + (self.invader is not None)
        for bracket in scan.brackets():
            segment, column = bracket
            if (node := scan.root(bracket)) is None:
                continue
            if column == other_count:
                form = hopf_form(self.chart, np.stack([node.x, *self.path.nodes.x[segment : segment + 2]]))
                # Beside a pole, the larger of the two ends would make any value look like a zero.
                if abs(form.l1[0]) <= 1e-3 * np.abs(form.l1[1:]).min() + form.rounding_error[0]:
                    found.append(self._special(PointKind.GENERALISED_HOPF, node.x, segment))
                continue
            value = self.others(node.x[None]).values[0, column]
            sides = self.others(self.path.nodes.x[segment : segment + 2]).values[:, column]
            if column >= first_invasion:
                if not self._leads(column - first_invasion):
                    continue
                kind, omega = _INVASION.get(self.kind, PointKind.DOUBLE_TRANSCRITICAL), None
            elif abs(value.imag) > max(100 * abs(value.real), 1e-3 * np.abs(sides).max()):
                kind = PointKind.DOUBLE_HOPF if self.kind == PointKind.HOPF else PointKind.ZERO_HOPF
                omega = abs(value.imag)
            elif self.kind == PointKind.HOPF or self.invader is not None:
                kind, omega = _REAL[self.kind], None
            else:
                kind, omega = PointKind.BOGDANOV_TAKENS, None
            found.append(self._special(kind, node.x, segment, omega))
        return found

    def _leads(self, column: int) -> bool:
        """Whether this one of the other invasion columns leads its group. No other can invade."""
        starts = [block.start for block in self.chart.blocks.values()]
        if self.invader is not None:
            own = self.chart.group_of(self.invader)[1].start
            starts = [start - (start > own) for start in starts if start != own]
        return column in starts

    def _cusps(self) -> list[Special]:
        """Where the curve stops and runs back in the plane of the parameters."""
        path, parameters, found = self.path, self.chart.parameters, []
        velocity = path.nodes.tangent[:, parameters]
        speed = np.linalg.norm(velocity, axis=1)
        reverses = ((velocity[1:] * velocity[:-1]).sum(axis=1) <= 0) & (
            np.maximum(speed[1:], speed[:-1]) > 1e-6
        )
        for segment in np.flatnonzero(reverses & ~path.corners()).tolist():
            heading = velocity[segment] - velocity[segment + 1]

            def test(node: Solution, heading: np.ndarray = heading) -> float:
                return node.tangent[parameters] @ heading

            a, b = path.node(segment), path.node(segment + 1)
            if (node := locate(path.system, a, b, test, (test(a), test(b)))) is not None:
                found.append(self._special(PointKind.CUSP, node.x, segment))
        return found

    def _takens_ends(self) -> list[Special]:
        found, ends = [], list(self.path.ends)
        for side in (0, -1):
            x = self.path.nodes.x[side, None]
            at_zero = abs(self.path.system.limits(x)[0, -1]) < 1e-8
            if ends[side] == End.BOUNDARY and at_zero and not ends_on_face(self.path, side):
                ends[side] = End.BOGDANOV_TAKENS
                # l1 is not defined at the end, so a root close to it needs nodes closer still.
                for _ in range(_CLOSER):
                    pieces = np.ones(len(self.path.nodes.x) - 1)
                    pieces[side] = 4
                    self.path.subdivide(pieces)
                found.append(Special(PointKind.BOGDANOV_TAKENS, self.chart.places(x)[0], side, None))
        self.path.ends = (ends[0], ends[1])
        return found
