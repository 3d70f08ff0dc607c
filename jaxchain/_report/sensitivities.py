"""The sensitivities of a report: of the equilibrium that matters, or else of the mean abundances."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from .._attractors.attractor import Attractor
from .._attractors.outcome import AttractorKind
from .._core.errors import InputError, JaxchainError
from .._core.model import Model
from .._equilibria.result import Equilibria, Equilibrium

if TYPE_CHECKING:
    import xarray as xr

    from .._simulation.trajectory import Trajectory

_SAMPLES = 400


def focus(points: Equilibria, end: Attractor | None) -> Equilibrium:
    """The equilibrium that the run ends at or circles; failing that, a stable one with the most species."""
    if end is not None and (alike := [point for point in points if point.present == end.survivors]):
        centre = (end.minimum + end.maximum) / 2
        scale = np.abs([centre, *(point.state for point in alike)]).max(axis=0)
        return min(alike, key=lambda point: np.abs((point.state - centre) / np.where(scale, scale, 1)).sum())
    return max(points, key=lambda point: (point.stable, len(point.present)))


def has_equilibrium(model: Model, points: Equilibria | None, end: Attractor | None) -> bool:
    """Whether there is one to differentiate. A web too large to search may still be seen to come to rest."""
    at_rest = (
        end is not None and end.kind == AttractorKind.EQUILIBRIUM and model._definition.structure.autonomous
    )
    return bool(points) or at_rest


def of_abundances(
    model: Model, points: Equilibria | None, end: Attractor | None, course: Trajectory | None
) -> xr.Dataset:
    if not model._params:
        raise InputError("The model has no parameters.")
    if has_equilibrium(model, points, end):
        return of_equilibrium(model, points, end, "equilibrium")
    if course is None:
        raise InputError("There is neither an equilibrium nor a trajectory to differentiate.")
    if end is not None and end.kind in (AttractorKind.CHAOS, AttractorKind.QUASIPERIODIC):
        raise InputError(
            f"On this attractor ({end.kind}) the derivatives of a trajectory grow without bound."
        )
    return _of_means(model, course, end.period if end else None)


def of_equilibrium(model: Model, points: Equilibria | None, end: Any, of: Any) -> xr.Dataset:
    from .._sensitivity.local import sensitivity

    point = focus(points, end) if points else None
    if of == "equilibrium" and not (point.present if point else end.survivors):
        raise InputError("The equilibrium holds no species, so no abundance responds to the parameters.")
    try:
        if point is None:
            return sensitivity(model, of=of, at=np.where(np.isin(model.species, end.survivors), end.state, 0))
        return sensitivity(model, of=of, at=point).assign_attrs(equilibrium_kind=str(point.kind))
    except JaxchainError as problem:  # that there is no derivative is a finding, and no failure
        raise InputError(str(problem)) from None


def _of_means(model: Model, course: Trajectory, period: float | None) -> xr.Dataset:
    """Of the means over the run's last period, or else over its second half."""
    from .._sensitivity.local import sensitivity

    t0, t1 = course.ts[[0, -1]].tolist()
    window = period if period and period <= t1 - t0 else (t1 - t0) / 2
    ts = t1 - window + window * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    # A change of the forcing's period shifts the window against the seasons, by more the longer the run.
    by = [name for name in model._params if name not in model._definition.period_params]
    means = sensitivity(model, t1, t0=t0, ts=ts, by=by).mean("time", keep_attrs=True)
    value = means["value"].where(means["value"] != 0)
    means["elasticity"] = means["derivative"] * means["parameter_value"] / value
    settings = {**json.loads(means.attrs["settings"]), "of": "mean", "between": [t1 - window, t1]}
    return means.assign_attrs(settings=json.dumps(settings))
