"""Check every file of a store: which chunks have not run, and which files are damaged."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path

from ..chunks import Chunks
from ..progress import Progress
from .metadata import ROOT, Metadata, chunk_file, read_json

_MOST_NAMED = 5


@dataclasses.dataclass
class Survey:
    """What was found. Files are named from the store's folder, as "final/c.0.0".

    Attributes:
        missing: The numbers of a run's chunks that have to run, for the first time or again.
        damaged: The files that should be there and sound, and are not.
        hidden: The chunk files that must read as if they were absent.
        general: Whether values that belong to all rows are damaged, such as an axis of the grid.
    """

    missing: list[int] = dataclasses.field(default_factory=list)
    damaged: list[str] = dataclasses.field(default_factory=list)
    hidden: set[str] = dataclasses.field(default_factory=set)
    general: bool = False


def chunks_of(metadata: Metadata) -> Chunks:
    assert metadata.run is not None
    return Chunks(tuple(metadata.run["shape"]), tuple(metadata.run["chunk"]))


def survey(path: Path, metadata: Metadata, *, read: bool = True, progress: bool = True) -> Survey:
    """Without `read`, a chunk of numbers is judged by its size alone."""
    arrays, found = metadata.arrays, Survey(damaged=list(metadata.damaged))
    # NFS remembers that a name was absent, so list the folders and ask for no file that is not there.
    # Status is written last. Listed first, it cannot get ahead of the others while a run goes on.
    present = {
        folder: _listing(path / folder) for folder in sorted(arrays, key=lambda name: name != "status")
    }

    def is_sound(folder: str, name: str) -> bool:
        array, file = arrays[folder], path / folder / name
        try:
            if name in present[folder] and array.size is not None and not (read and array.checked):
                return file.stat().st_size == array.size
            return name in present[folder] and array.is_sound(file.read_bytes())
        except OSError:
            return False

    by_rows, data = _cut_by_rows(metadata), metadata.attrs.get("variables", "").split()
    for folder, array in arrays.items():
        if read_json(path / folder / ROOT) != metadata.entries[folder]:
            found.damaged.append(f"{folder}/{ROOT}")
        if folder not in by_rows:
            lost = [f"{folder}/{name}" for name in array.files() if not is_sound(folder, name)]
            found.damaged += lost
            found.hidden.update(lost)
            found.general |= bool(lost)
    if metadata.run is None:
        return found
    if found.general:
        found.hidden.update(f"{folder}/{name}" for folder in data for name in arrays[folder].files())

    chunks = chunks_of(metadata)
    with Progress(f"checking {path.name}", math.prod(chunks.sizes), progress) as display:
        for number in range(len(chunks)):
            names = {
                folder: chunk_file(chunks.place(number), len(arrays[folder].shape)) for folder in by_rows
            }
            if unsound := [folder for folder, name in names.items() if not is_sound(folder, name)]:
                found.missing.append(number)
                found.hidden.update(f"{f}/{name}" for f, name in names.items() if f in data or f in unsound)
                was_done = metadata.run["finished"] or names.get("status") in present["status"]
                found.damaged += [f"{f}/{names[f]}" for f in unsound if was_done or names[f] in present[f]]
            display.update(chunks.rows(number).stop)
    return found


def _listing(folder: Path) -> set[str]:
    try:
        return set(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return set()


def _cut_by_rows(metadata: Metadata) -> list[str]:
    """The arrays that have a file for each of the run's chunks."""
    if metadata.run is None:
        return []
    batch = metadata.arrays["status"].dims[: len(metadata.run["shape"])]
    return [
        folder
        for folder, array in metadata.arrays.items()
        if array.dims[: len(batch)] == batch and folder not in array.dims and all(array.shape)
    ]


def damage_text(path: Path, files: Sequence[str]) -> str:
    more = f" and {len(files) - _MOST_NAMED:,} more files" * (len(files) > _MOST_NAMED)
    verb = "is" if len(files) == 1 else "are"
    return f"{path} is damaged: {', '.join(files[:_MOST_NAMED])}{more} {verb} missing or changed."
