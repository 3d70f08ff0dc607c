"""The derivatives of a model's outputs g(t, u, p), by the chain rule: dg/dp + dg/du du/dp."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._core.model import Model
from .._core.outputs import output_value
from .._core.values import assign, value_of
from .inputs import Inputs, Response, relative_to


def and_outputs(model: Model, inputs: Inputs, response: Response, t: float) -> Response:
    """The response of the species, followed by that of the outputs. An equilibrium's are taken at `t`."""
    if not model.outputs or "species" not in response.coords:
        return response
    count = len(model.species)
    states, moves = (
        response.value.reshape(-1, count),
        response.derivative.reshape(-1, len(inputs.names), count),
    )
    ts = np.asarray(response.coords.get("time", [t]), float)
    varied = {base: value_of(model, base) for base, _ in inputs.directions}
    values, derivatives = [], []
    for name in model.outputs:
        value, (by_state, by_values) = jax.device_get(_partials(model, name, ts, states, varied))
        direct = np.stack(
            [by_values[base].reshape(len(ts), -1)[:, i] for base, i in inputs.directions], axis=1
        )
        # A species that stays at 0 adds nothing, even under a root.
        linked = (moves != 0) & (by_state[:, None] != 0)
        values.append(value)
        derivatives.append(
            direct
            + np.einsum("tis,tis->ti", *np.where(linked, np.broadcast_arrays(moves, by_state[:, None]), 0))
        )
    value = np.stack(values, axis=-1).reshape(*response.value.shape[:-1], -1)
    derivative = np.stack(derivatives, axis=-1).reshape(*response.derivative.shape[:-1], -1)
    added = (value, derivative, relative_to(value, derivative))
    joined = (np.concatenate(pair, axis=-1) for pair in zip(response[1:], added, strict=True))
    return Response({**response.coords, "species": [*model.species, *model.outputs]}, *joined)


@functools.partial(jax.jit, static_argnums=1)
def _partials(model: Model, name: str, ts: Any, states: Any, varied: Mapping[str, Any]) -> Any:
    def output(t: Any, u: jax.Array, values: Mapping[str, Any]) -> jax.Array:
        return output_value(assign(model, values), name, t, u)

    return jax.vmap(jax.value_and_grad(output, (1, 2)), (0, 0, None))(ts, states, varied)
