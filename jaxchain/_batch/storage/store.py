"""A run's store: written chunk by chunk by one writer, and resumed after a kill at any moment.

Every file appears by a rename, so it is whole or absent, and a chunk is done once all its files are there.
A change of several files (the start, and the finish) is staged in a folder. Renaming that folder commits
the change, and whoever holds the lock next carries it out.
"""

import contextlib
import dataclasses
import math
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import filelock
import numpy as np
import xarray as xr

from ..._core.errors import InputError, JaxchainError, warn
from ..._core.files import atomic_path, write_failure
from ..._core.fingerprint import digest
from ..chunks import Chunks, slabs
from ..job import Job
from ..layout import NUMERICS_VERSION, Layout
from .identity import differences, identity
from .names import stored_names
from .zarr_group import ROOT, chunk_file, fill_value, open_group, read_run, write_group

_LOCK, _STAGING, _STAGED, _RUN_ID = ".lock", ".staging", ".staged", ".run"


@dataclasses.dataclass(frozen=True)
class Writer:
    """Writes chunks into a store. It is small, so that it can go to a cluster's workers."""

    shared: ClassVar[bool] = True  # any process can write here

    path: Path
    run_id: str
    chunks: Chunks
    arrays: Mapping[str, tuple[str, np.dtype, tuple[int, ...]]]  # the folder, the dtype and a row's shape

    def check(self) -> None:
        """A worker may not see the store at all, or may outlive its run while another takes the path."""
        if _run_id(self.path) != self.run_id:
            raise JaxchainError(
                f"The store {self.path} is gone, or a worker cannot see it. "
                "It must stay in place, on a file system that all workers share."
            )

    def write(self, number: int, results: Mapping[str, np.ndarray]) -> None:
        self.check()
        place, size = self.chunks.place(number), math.prod(self.chunks.shape)
        # Status goes last, so that a reader never sees a good row without its values.
        for name in sorted(self.arrays, key=lambda name: name == "status"):
            folder, dtype, row_shape = self.arrays[name]
            values = np.ascontiguousarray(results[name], dtype.newbyteorder("<"))
            if len(values) < size:  # Zarr keeps a chunk at the edge at its full size
                rest = np.full((size - len(values), *row_shape), fill_value(name, dtype) or 0, values.dtype)
                values = np.concatenate([values, rest])
            if values.size:
                file = self.path / folder / chunk_file(place, len(place) + len(row_shape))
                with atomic_path(file) as draft:
                    draft.write_bytes(values.ravel().view(np.uint8).data)


def _run_id(path: Path) -> str:
    try:
        return (path / _RUN_ID).read_text()
    except FileNotFoundError:
        return ""


def missing_chunks(path: Path, run: Mapping[str, Any]) -> tuple[Chunks, list[int]]:
    """A run's chunks, and the numbers of those that lack a file, or have one of the wrong size."""
    chunks = Chunks(tuple(run["shape"]), tuple(run["chunk"]))

    def is_whole(number: int) -> bool:
        place = chunks.place(number)
        try:
            return all(
                os.path.getsize(os.path.join(path, folder, chunk_file(place, dimensions))) == size
                for folder, (dimensions, size) in run["files"].items()
            )
        except FileNotFoundError:
            return False

    return chunks, [number for number in range(len(chunks)) if not is_whole(number)]


@contextlib.contextmanager
def open_store(path: Path, layout: Layout, chunk_rows: int) -> Iterator["Store"]:
    """Begin or resume the store at `path`, and be its only writer. A new one has chunks of `chunk_rows`."""
    wanted, lock = identity(layout), filelock.FileLock(path / _LOCK)
    try:
        # Before the lock is taken, so that a store that is refused stays untouched.
        if _matching_run(path, wanted) is None:
            _check_space(path, layout.design.count * layout.row_bytes)
        path.mkdir(exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise JaxchainError(
            f"Another run is writing to {path}. Wait for it, stop it, or choose another name."
        ) from None
    except OSError as error:
        raise write_failure(path, error) from error
    try:
        yield Store(path.resolve(), layout, wanted, chunk_rows)
    finally:
        lock.release()


def _matching_run(path: Path, wanted: dict[str, str]) -> dict[str, Any] | None:
    """The record of the run at `path`; None if there is none yet. Anything else there is refused."""
    source = path / _STAGED if (path / _STAGED / ROOT).exists() else path
    if not path.exists() or {entry.name for entry in path.iterdir()} <= {_LOCK, _STAGING, _RUN_ID}:
        return None
    remedy = "It is left as it was. Choose another name, or remove it to start anew."
    run = read_run(source) if (source / ROOT).exists() else None
    if run is None:
        raise InputError(f"{path} exists, and is not the store of a jaxchain run. {remedy}")
    if found := differences(run["identity"], wanted):
        raise InputError(f"{path} holds another run: {found}. {remedy}")
    return run


def _check_space(path: Path, needed: int) -> None:
    free = shutil.disk_usage(path if path.exists() else path.parent).free
    if needed > free:
        raise JaxchainError(
            f"{path} needs {needed / 1e9:,.3g} GB more, but its disk has only {free / 1e9:,.3g} GB free. "
            "Free some space and repeat the call, keep less, or choose another disk."
        )


class Store:
    """A locked store. `missing` holds the numbers of the chunks that are still to run."""

    def __init__(self, path: Path, layout: Layout, wanted: dict[str, str], chunk_rows: int) -> None:
        self.path, self._layout = path, layout
        skeleton = layout.skeleton()
        folders = stored_names(skeleton)
        arrays = {name: (folders[name], *form) for name, form in layout.arrays.items()}
        run = _matching_run(path, wanted)
        with self._writing():
            if _run_id(path) != digest(wanted):
                (path / _RUN_ID).write_text(digest(wanted))
            self._carry_out()
            if run is None:
                run = _new_run(wanted, Chunks.of(list(layout.design.sizes.values()), chunk_rows), arrays)
                self._commit(skeleton, run, empty=arrays)
        self._run = run
        self.chunks, self.missing = missing_chunks(path, run)
        if self.missing and run["rewritten"]:
            raise JaxchainError(f"{path} was finished, but has lost files since. Remove it, and run again.")
        self._note_numerics(skeleton)
        _check_space(path, len(self.missing) * sum(size for _, size in run["files"].values()))
        self.writer = Writer(path, digest(wanted), self.chunks, arrays)

    def _note_numerics(self, skeleton: xr.Dataset) -> None:
        """Record, before any chunk is added, that the store will hold the digits of two releases."""
        versions = self._run.get("numerics", [1])
        if not self.missing or versions == [NUMERICS_VERSION]:
            return
        versions = sorted({*versions, NUMERICS_VERSION})
        listed = ", ".join(map(str, versions))
        warn(
            f"{self.path} was begun by a release with other numerics, and will hold rows of both (versions "
            f"{listed}). They agree to the tolerance, but not to the last digit. Remove it to start anew."
        )
        self._run = {**self._run, "numerics": versions, "finished": False}
        with self._writing():
            self._commit(skeleton.assign_attrs(numerics_version=listed), self._run, empty=self._layout.arrays)

    def finish(self) -> xr.Dataset:
        """Store what the job adds once it has all rows, mark the run finished, and open the result."""
        if not self._run["finished"]:
            job, before = self._layout.job, open_group(self.path)
            after = job.finish(open_group(self.path))
            same = [
                str(name)
                for name in self._layout.arrays
                if name in after.variables
                and (type(job).finish is Job.finish or _equal(before[name].variable, after[name].variable))
            ]
            folders = stored_names(after)
            files = {folders[name]: self._run["files"].get(folders[name]) for name in same}
            same = [name for name in same if folders[name] == self.writer.arrays[name][0]]
            run = {
                **self._run,
                "files": {folder: file for folder, file in files.items() if file},
                "finished": True,
                "rewritten": len(same) < len(self._layout.arrays),
            }
            with self._writing():
                self._commit(after, run, empty=same)
        return open_group(self.path)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_failure(self.path, error) from error

    def _commit(self, dataset: xr.Dataset, run: dict[str, Any], empty: Collection[str]) -> None:
        chunks = dict(zip(self._layout.batch_dims, run["chunk"], strict=True))
        write_group(self.path / _STAGING, dataset, chunks, empty=empty, run=run)
        (self.path / _STAGING).rename(self.path / _STAGED)
        self._carry_out()

    def _carry_out(self) -> None:
        """Move a committed change into place, and drop one that is not. It is safe to repeat."""
        staged = self.path / _STAGED
        if (staged / ROOT).exists():
            for old in self.path.glob(f"[!.]*/{ROOT}"):
                if not (staged / old.parent.name).exists():
                    shutil.rmtree(old.parent)
            for file in [*staged.glob("*/*"), staged / ROOT]:
                target = self.path / file.relative_to(staged)
                target.parent.mkdir(exist_ok=True)
                file.replace(target)
        for folder in (staged, self.path / _STAGING):
            if folder.exists():
                shutil.rmtree(folder)
        for draft in self.path.glob("*/.*.partial*"):  # of a writer or worker that was killed
            draft.unlink(missing_ok=True)


def _new_run(wanted: dict[str, str], chunks: Chunks, arrays: Mapping[str, Any]) -> dict[str, Any]:
    files = {
        folder: (len(chunks.shape) + len(row_shape), math.prod(chunks.shape + row_shape) * dtype.itemsize)
        for folder, dtype, row_shape in arrays.values()
        if all(row_shape)
    }
    shapes = {"shape": chunks.sizes, "chunk": chunks.shape}
    progress = {"numerics": [NUMERICS_VERSION], "finished": False, "rewritten": False}
    return {"identity": wanted, **shapes, "files": files, **progress}


def _equal(one: xr.Variable, other: xr.Variable) -> bool:
    alike = (one.dims, one.shape, one.dtype) == (other.dims, other.shape, other.dtype)
    return alike and all(one[part].equals(other[part]) for part in slabs(one))
