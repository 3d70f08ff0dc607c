"""The values that results give to counters, which charts leave out."""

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
