"""What results hold and charts leave out: counters and outputs."""

import numpy as np

from .._engines.model_batch import ModelBatch
from .._equilibria.levels import reported_states
from .field import Field


def states_of(field: Field, places: np.ndarray) -> np.ndarray:
    """The states of places, in which a counter has the value at which it rests, or else NaN."""
    count = len(field.model.species)
    rows = ModelBatch(field.model, dict(zip(field.names, places[:, count:].T, strict=True)), len(places))
    return reported_states(rows, np.arange(len(places)), places[:, :count])


def outline_states(field: Field, outlines: np.ndarray) -> np.ndarray:
    """The same for outlines of cycles, as (kind of place, cycle, variable)."""
    states = states_of(field, outlines.reshape(-1, outlines.shape[2])).reshape(*outlines.shape[:2], -1)
    return np.where(np.isnan(states).any(axis=1, keepdims=True), np.nan, states).transpose(1, 0, 2)


def output_values(field: Field, places: np.ndarray) -> np.ndarray:
    """The model's outputs as (place, output). One that reads a counter is NaN."""
    places = np.where(
        np.append(field.model._definition.structure.counter, [False] * len(field.names)), np.nan, places
    )
    return np.array([field.output(name, places)[:, 0] for name in field.outputs]).reshape(-1, len(places)).T


def resting_outputs(field: Field, places: np.ndarray) -> np.ndarray:
    """Those of equilibria as (place, 2, output), since a cycle has a minimum and a maximum."""
    return np.repeat(output_values(field, places)[:, None], 2, axis=1)


def by_output(field: Field, values: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[..., i] for i, name in enumerate(field.outputs)}
