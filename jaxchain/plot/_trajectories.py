"""What the figures of trajectories share: picking species, and saying when a run failed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import species_index
from .._core.errors import InputError
from .._core.status import Status

if TYPE_CHECKING:
    from .._simulation.trajectory import Trajectory


def states_of(trajectory: Trajectory) -> np.ndarray:
    if not all(hasattr(trajectory, field) for field in ("ts", "states", "species", "status")):
        raise InputError(f"Expected a result of jaxchain.simulate, not {type(trajectory).__name__}.")
    states = np.asarray(trajectory.states)
    if states.ndim != 2:
        raise InputError(f"Expected one trajectory, but the states have shape {states.shape}. Pick one.")
    return states


def species_indices(known: Sequence[str], wanted: str | Sequence[str] | None) -> list[int]:
    """Where each of the `wanted` species stands among the `known` ones. None asks for all."""
    names = known if wanted is None else [wanted] if isinstance(wanted, str) else wanted
    return [species_index(name, known) for name in names]


def status_words(code: int) -> str:
    return Status(code).name.lower().replace("_", " ")


def note_failures(ax: Axes, trajectories: Sequence[Trajectory]) -> None:
    """Say above the axes why a line ends early or is missing."""
    codes = [code for trajectory in trajectories if (code := int(trajectory.status)) != Status.OK]
    if codes:
        which = "The run" if len(trajectories) == 1 else f"{len(codes)} of {len(trajectories)} runs"
        causes = ", ".join(map(status_words, sorted(set(codes))))
        ax.set_title(f"{which} failed: {causes}", loc="right", fontsize="medium")
