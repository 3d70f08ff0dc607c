"""What the figures of trajectories share: picking runs and species, and saying when a run failed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import species_index
from .._core.errors import InputError
from .._core.outputs import quantity_index
from .._core.status import Status
from .._saving.trajectories import as_trajectory
from ._style import PALETTE, symbol

if TYPE_CHECKING:
    from .._simulation.trajectory import Trajectory

# Seven colours and six patterns, so that no two of 42 runs look alike.
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (9, 2)), (0, (4, 1, 1, 1, 1, 1)))


class Run(NamedTuple):
    trajectory: Trajectory
    label: str  # ready for matplotlib; empty if the run is drawn like all others
    number: int

    @property
    def dashes(self) -> dict[str, Any]:
        """What tells it apart where colours stand for species."""
        rounds, pattern = divmod(self.number, len(_DASHES))
        return {"linestyle": _DASHES[pattern], "linewidth": (1.5, 0.7, 2.6)[rounds % 3]}

    @property
    def style(self) -> dict[str, Any]:
        """What tells it apart otherwise, in colour and in grey."""
        return {"color": PALETTE[self.number % len(PALETTE)], "linestyle": self.dashes["linestyle"]}


def runs_of(given: Any) -> list[Run]:
    """One trajectory, a list of them, or a mapping from labels to them. A long list is drawn as a crowd."""
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        runs = [Run(run, symbol(label), number) for number, (label, run) in enumerate(given.items())]
    else:
        several = isinstance(given, Iterable) and not isinstance(given, Mapping | str | np.ndarray)
        listed = list(given) if several else [given]
        apart = 1 < len(listed) <= len(_DASHES)
        runs = [Run(run, f"run {number + 1}" * apart, number * apart) for number, run in enumerate(listed)]
    if not runs:
        raise InputError("There is no trajectory to draw. Give at least one.")
    runs = [run._replace(trajectory=as_trajectory(run.trajectory)) for run in runs]
    for run in runs:
        if not all(hasattr(run.trajectory, field) for field in ("ts", "states", "species", "status")):
            raise InputError(f"Expected a result of jaxchain.simulate, not {type(run.trajectory).__name__}.")
        if len(shape := np.shape(run.trajectory.states)) != 2:
            raise InputError(f"Expected one trajectory, but the states have shape {shape}. Pick one.")
    return runs


def series_of(trajectory: Trajectory, names: Sequence[str]) -> np.ndarray:
    """Species and outputs, as (time, name)."""
    outputs = getattr(trajectory, "outputs", {})
    columns = [quantity_index(name, tuple(trajectory.species), tuple(outputs)) for name in names]
    return np.column_stack([trajectory.states, *outputs.values()])[:, columns]


def as_names(wanted: str | Iterable[str]) -> list[str]:
    return [wanted] if isinstance(wanted, str) else list(wanted)


def species_indices(known: Sequence[str], wanted: str | Sequence[str] | None) -> list[int]:
    """Where each of the `wanted` species stands among the `known` ones. None asks for all."""
    return [species_index(name, known) for name in as_names(known if wanted is None else wanted)]


def status_words(code: int) -> str:
    return Status(code).name.lower().replace("_", " ")


def note_failures(ax: Axes, runs: Sequence[Run]) -> None:
    """Say above the axes why a line ends early or is missing."""
    failed = [run for run in runs if int(run.trajectory.status) != Status.OK]
    if failed:
        which = "The run" if len(runs) == 1 else f"{len(failed)} of {len(runs)} runs"
        if len(runs) > 1 and len(failed) == 1 and failed[0].label:
            which += f" ({failed[0].label})"
        causes = ", ".join(map(status_words, sorted({int(run.trajectory.status) for run in failed})))
        ax.set_title(f"{which} failed: {causes}", loc="right", fontsize="medium")
