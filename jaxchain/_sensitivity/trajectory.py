"""The derivatives of a trajectory, integrated beside it."""

from typing import Any

import numpy as np

from .._core.checks import finite_array
from .._core.coordinates import as_abundances, is_present, log_mask
from .._core.errors import InputError, JaxchainError, warn
from .._core.model import Model
from .._core.status import Status
from .._integrators.discontinuities import padded_times
from .._integrators.forward_sensitivity import TangentPath
from .._integrators.integrate import Integration
from .._integrators.path import Plan, checked_span, checked_times
from .inputs import Inputs, Response, relative_to

_DEFAULT_TIMES = 201
_MAX_DERIVATIVES = 50_000_000
# Errors of size rtol that grow to this share of an abundance put the trajectory itself in doubt.
_AMPLIFIED_ERROR = 1e-2


def report_times(model: Model, t0: Any, t1: Any, ts: Any) -> tuple[float, float, np.ndarray]:
    if ts is not None and not finite_array("ts", ts).size:
        raise InputError("ts is empty. Give at least one time.")
    t0, t1 = checked_span(model, t0, finite_array("ts", ts).max() if t1 is None else t1)
    return t0, t1, np.linspace(t0, t1, _DEFAULT_TIMES) if ts is None else checked_times(ts, t0, t1)


def of_trajectory(
    model: Model, inputs: Inputs, t0: float, t1: float, times: np.ndarray, rtol: float, max_steps: int
) -> Response:
    count = len(times) * len(inputs.names) * len(model.species)
    if count > _MAX_DERIVATIVES:
        raise InputError(
            f"That makes {count:,} derivatives, past the limit of {_MAX_DERIVATIVES:,}. Cut by or ts."
        )
    problem = TangentPath(frozenset(), raw=True, directions=inputs.directions)
    plan = Plan(t0, t1, t0, padded_times(times), None)
    results = Integration(problem, model, plan, rtol=rtol, max_steps=max_steps, slots=len(times))({})
    if status := Status(int(results["status"][0])):
        raise JaxchainError(
            f"At t = {results['t_reached'][0]:.6g}, the trajectory or a derivative {status.explanation}."
        )
    records = results["records"][0].reshape(len(times), -1, len(model.species))
    coordinates, tangents = records[:, 0], records[:, 1:]
    # There a tangent is d(ln u), which keeps an elasticity exact when the abundance underflows.
    in_logs = log_mask(model) & is_present(coordinates)
    states = as_abundances(model, coordinates)
    derivative = tangents * np.where(in_logs, states, 1)[:, None]
    relative = np.where(in_logs[:, None], tangents, relative_to(np.where(in_logs, 1, states), tangents))

    scale = np.where(log_mask(model), in_logs, np.abs(states).max(axis=0))
    amplified = np.abs(relative_to(scale, tangents) * inputs.values[:, None]) * rtol > _AMPLIFIED_ERROR
    if amplified.any():
        since = times[amplified.any(axis=(1, 2))][0]
        warn(
            f"From t = {since:.6g}, the trajectory is so sensitive (as in chaos) "
            "that the solver's own errors have moved it, and its derivatives. End earlier, or lower rtol."
        )
    return Response({"time": times, "species": list(model.species)}, states, derivative, relative)
