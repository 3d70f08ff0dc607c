"""Whether all species persist from every start at which all are present."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import InputError
from .._core.files import json_ready
from .._core.model import Model
from .._core.tables import Printable, Table
from .._equilibria.census import IndexCheck
from .._equilibria.find import equilibria
from .longrun import boundary
from .longrun.boundary import BoundarySet, Runs
from .longrun.outcome import UNBOUNDED, Kind
from .longrun.result import describe
from .longrun.search import MAX_STEPS, RTOL, Search
from .longrun.weights import ZERO, best_weights

_WORDS = {True: "permanent", False: "not permanent", None: "undecided"}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Permanence(Printable):
    """Numerical evidence on whether a model is permanent. It is no proof.

    Attributes:
        permanent: True, False, or None if the evidence does not decide it.
        reason: The evidence, in a sentence or two.
        boundary: The sets found on the boundary, each with its `kind`, `present`, `state`, `period` and
            `invasion_rates`.
        weights: By species, weights for which the weighted sum of invasion rates is positive on every
            boundary set; None if there are none.
        attracting: The boundary sets that draw in trajectories with all species. Empty unless not permanent.
        bounded: Whether every trajectory that was followed stayed bounded.
        model: The model.
        settings: The settings of the search.
    """

    permanent: bool | None
    reason: str
    boundary: tuple[BoundarySet, ...]
    weights: Mapping[str, float] | None
    attracting: tuple[BoundarySet, ...]
    bounded: bool
    model: Model
    settings: Mapping[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON-ready data."""
        data = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        sets = {name: [each.to_dict() for each in data[name]] for name in ("boundary", "attracting")}
        return json_ready({**data, **sets, "model": self.model.name})

    def _tables(self) -> list[Table]:
        species = [
            name for name in self.model.species if any(name in each.invasion_rates for each in self.boundary)
        ]
        rows = [
            (
                "+".join(each.present) or "none",
                describe(each.kind, each.period),
                *map(each.invasion_rates.get, species),
            )
            for each in self.boundary
        ]
        notes = [self.reason]
        if self.weights:
            notes.append("Weights: " + ", ".join(f"{name} {w:.3g}" for name, w in self.weights.items()) + ".")
        notes.append(
            f"{'All' if self.bounded else 'Not all'} trajectories that were followed stayed bounded."
        )
        headings = ("present", "boundary set", *(f"{name} invades at" for name in species))
        return [Table(f"Permanence of {self.model.name}: {_WORDS[self.permanent]}", headings, rows, notes)]


class _Finding(NamedTuple):
    permanent: bool | None
    reason: str
    attracting: Sequence[BoundarySet] = ()


def permanence(
    model: Model,
    *,
    period: float | None = None,
    rtol: float = RTOL,
    max_steps: int = MAX_STEPS,
    engine: str = "auto",
) -> Permanence:
    """Ask whether, from every start with all species, each ends up bounded and bounded away from 0.

    It finds the equilibria and cycles on the boundary, with the invasion rates of their absent species. A
    linear programme then looks for weights that make the weighted sum of those rates positive on every one
    (an average Lyapunov function). Runs from inside look for a part of the boundary that attracts.

    Args:
        model: The model. It may be periodically forced or pulsed.
        period: The period of the forcing. By default it is found from the model.
        rtol: The relative error allowed in each step, from 1e-11 to 1e-7.
        max_steps: The budget of each run.
        engine: "simd" (the tuned CPU path), "diffrax" (any JAX function and device) or "auto", for the runs.

    Returns:
        A `Permanence`, with `permanent` (True, False or None), the `reason`, and the `boundary` sets.

    >>> import jaxchain as jc
    >>> jc.permanence(jc.models.rosenzweig_macarthur).permanent
    True
    """
    search = Search.checked("permanence", model, 0.0, period, rtol, max_steps, engine)
    rows, forced = search.rows({}, 1), not model._definition.structure.autonomous
    if not rows.log.any():
        raise InputError(
            f"Permanence does not apply to {model.name!r}: no variable stays at 0 once it is there, so there "
            "is no boundary to be repelled from. Use attractor to see where it ends up."
        )
    points = [] if forced else equilibria(model, negative=bool(rows.signed.any()))
    usual = boundary.usual_abundances(rows, points)
    on_boundary = boundary.run_from(search, boundary.face_starts(rows, points, usual))
    sets = boundary.boundary_sets(points, on_boundary)
    inside = boundary.run_from(search, boundary.interior_starts(rows, sets, usual))

    species = [name for name, log in zip(model.species, rows.log, strict=True) if log]
    rates = np.array([[each.invasion_rates.get(name, 0) for name in species] for each in sets])
    weighting = best_weights(rates) if len(sets) and np.isfinite(rates).all() else None
    weights = (
        dict(zip(species, weighting.weights.tolist(), strict=True))
        if weighting and weighting.sign > 0
        else None
    )
    binding = [sets[i] for i in weighting.binding] if weighting else []
    doubt = _unbounded_face(model, on_boundary) or boundary.blind_spot(
        on_boundary, model.species, rows.log, forced
    )
    if getattr(points, "index_check", None) == IndexCheck.FAILED:
        doubt = doubt or "an equilibrium may be missing"

    finding = _against(model, sets, rates, inside)
    if finding is None and weighting and weighting.sign < 0 and inside.outcome.sinking.any():
        reason = f"Runs sink ever closer to a heteroclinic cycle through {_names(binding)}, although each can be invaded."
        finding = _Finding(False, reason, binding)
    if finding is None and not (weights or not len(sets)):
        lack = (
            "An invasion rate is 0, or the rates balance,"
            if weighting and weighting.sign == 0
            else "No weights suit all the invasion rates"
        )
        finding = _Finding(None, f"{lack} on {_names(binding) or 'the boundary'}. Yet no run lost a species.")
    if finding is None and doubt:
        finding = _Finding(None, f"The boundary sets that were found repel, but {doubt}.")
    if finding is None:
        finding = _Finding(
            True, "The weighted sum of the invasion rates is positive on every boundary set that was found."
        )
    bounded = not any((runs.outcome.verdict.kind == UNBOUNDED).any() for runs in (on_boundary, inside))
    return Permanence(
        finding.permanent,
        finding.reason,
        tuple(sets),
        weights,
        tuple(finding.attracting),
        bounded,
        model,
        search.settings,
    )


def _against(model: Model, sets: list[BoundarySet], rates: np.ndarray, inside: Runs) -> _Finding | None:
    """Direct evidence that some trajectory with all species loses one, or grows without bound."""
    floor = ZERO * np.abs(np.where(np.isfinite(rates), rates, 0)).max(initial=0)
    closed = [
        each
        for each in sets
        if each.kind in (Kind.EQUILIBRIUM, Kind.CYCLE)
        and all(rate < -floor for rate in each.invasion_rates.values())
    ]
    if closed:
        rate_words = ", ".join(f"{name} {rate:.4g}" for name, rate in closed[0].invasion_rates.items())
        return _Finding(False, f"No absent species can invade {closed[0].name} ({rate_words}).", closed)
    signed = dict(zip(model.species, model._definition.structure.signed, strict=True))
    for end in (inside.ends[first] for first in inside.firsts):
        if end.kind == Kind.UNBOUNDED:
            return _Finding(False, "A run that started with all species grew without bound.")
        if lost := [name for name in model.species if name not in end.survivors and not signed[name]]:
            found = boundary.as_boundary_set(end)
            return _Finding(
                False,
                f"A run that started with all species lost {', '.join(lost)}, and ended on {found.name}.",
                [found],
            )
    return None


def _unbounded_face(model: Model, runs: Runs) -> str:
    faces = runs.starts[runs.outcome.verdict.kind == UNBOUNDED] != 0
    if not len(faces):
        return ""
    return f"{boundary.community(model.species, min(faces, key=sum))} alone grows without bound, so the test does not apply"


def _names(sets: Sequence[BoundarySet]) -> str:
    return ", ".join(each.name for each in sets)
