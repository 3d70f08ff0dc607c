"""The result of `simulate`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, ParamSpec

import jax
import numpy as np

from .._core.checks import is_traced
from .._core.outputs import quantity_index
from .._core.status import Status
from .._core.tables import Printable, Table

if TYPE_CHECKING:
    import pandas as pd

Arguments = ParamSpec("Arguments")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Trajectory(Printable):
    """Abundances through time. It is a pytree, so a jitted or vmapped function may return it.

    `trajectory["hare"]` is the series of one species, or of one of the model's outputs.

    Attributes:
        ts: The times.
        states: The abundances, as (time, species). All are NaN if the run failed.
        log_states: Their natural logarithms, which stay exact where an abundance underflows to 0.
        final: The abundances at `t1`.
        status: 0 for a good run; otherwise a `Status` value.
        steps: How many steps were tried, besides those that had to end on a given time.
        species: The species' names.
        method: The solver and its tolerance.
    """

    ts: jax.Array
    states: jax.Array
    log_states: jax.Array
    final: jax.Array
    status: jax.Array
    steps: jax.Array
    species: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    method: str = dataclasses.field(metadata={"static": True})
    _settings: tuple[tuple[str, Any], ...] = dataclasses.field(default=(), metadata={"static": True})
    _output_names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    _output_series: tuple[jax.Array, ...] = ()
    _again: ClassVar[Any] = None  # see `repeatable`
    _list_events: ClassVar[Any] = None  # likewise no field

    @functools.cached_property
    def events(self) -> "pd.DataFrame | None":
        """The `time`, `cause` and `source` of each pulse and switch. None under a transformation of JAX."""
        return None if self._list_events is None else self._list_events()

    @property
    def outputs(self) -> dict[str, jax.Array]:
        """The series of each of the model's outputs."""
        return dict(zip(self._output_names, self._output_series, strict=True))

    @property
    def settings(self) -> dict[str, Any]:
        """How the run was made: its tolerance and limit on steps, and with noise its seed."""
        return dict(self._settings)

    def __getitem__(self, name: str) -> jax.Array:
        index = quantity_index(name, self.species, self._output_names)
        return self.states[..., index] if index < len(self.species) else self.outputs[name]

    def to_dataframe(self) -> "pd.DataFrame":
        """Time as the index, and a column for each species and output: the form that `fit` takes."""
        import pandas as pd

        index = pd.Index(np.asarray(self.ts), name="time")
        return pd.DataFrame(self._columns(), index=index, columns=[*self.species, *self._output_names])

    def _columns(self) -> np.ndarray:
        return np.column_stack([self.states, *self._output_series])

    def _tables(self) -> list[Table]:
        if is_traced(self) or np.ndim(self.status):
            return [Table(f"Trajectory with states of shape {self.states.shape}")]
        ts, states = np.asarray(self.ts), self._columns()
        rows: list[Any] = [
            (ts[i], *states[i]) for i in np.unique(np.linspace(0, len(ts) - 1, min(len(ts), 6), dtype=int))
        ]
        notes = [self.method, f"The run {Status(int(self.status)).explanation}."]
        return [
            Table(
                f"Trajectory at {len(ts):,} times", ("time", *self.species, *self._output_names), rows, notes
            )
        ]


def repeatable(simulate: Callable[Arguments, Trajectory]) -> Callable[Arguments, Trajectory]:
    """Let a plain run at the default times be asked for others, as `run._again(ts=...)`, which plots do.

    That is no field, so a trajectory that JAX or the user has changed is without it.
    """

    @functools.wraps(simulate)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Trajectory:
        run = simulate(*args, **kwargs)
        if kwargs.get("ts") is None and not is_traced(run) and "dt" not in run.settings:
            object.__setattr__(run, "_again", functools.partial(wrapped, *args, **kwargs))
        return run

    return wrapped
