"""What a map tells the runner: its outputs, and how to compute them for a chunk of rows."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.model import Model
from .._core.status import status_attributes
from .._engines.run import Choice

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True)
class Variable:
    """One output. `dims` are those that follow the batch's own; "species" comes last."""

    dims: tuple[str, ...] = ()
    dtype: Any = np.float64
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def status_variable(dims: tuple[str, ...] = ()) -> Variable:
    return Variable(dims, np.int8, status_attributes())


class Job(abc.ABC):
    """One analysis of a model, for any rows. It is shared between threads, and pickled for a cluster.

    Attributes:
        analysis: The name of the public call.
        model: The model, with the values that are not swept.
        settings: Whatever else decides the result, as JSON-ready values.
        variables: The outputs, "status" among them.
        coords: The labels along each dimension that the variables name.
        chunk_rows: The most rows that are worth running at once.
        placeholders: The variables that `finish` fills without reading them. If it replaces any other, the
            repair of a finished store has to run every row again.
    """

    analysis: str
    model: Model
    settings: Mapping[str, Any]
    variables: Mapping[str, Variable]
    coords: Mapping[str, Any]
    chunk_rows: int = 16_384
    placeholders: frozenset[str] = frozenset()

    @abc.abstractmethod
    def prepare(self, values: Mapping[str, np.ndarray]) -> Choice:
        """Settle the engine for rows with these names. The arrays are empty."""

    @abc.abstractmethod
    def run(self, values: Mapping[str, np.ndarray], rows: range) -> Mapping[str, np.ndarray]:
        """Each variable for a chunk, rows first. `rows` holds the chunk's row numbers in the batch."""

    def finish(self, dataset: "xr.Dataset") -> "xr.Dataset":
        """Add whatever needs the whole batch, such as basin labels.

        A store that an earlier release began has only the variables of that release.
        """
        return dataset
