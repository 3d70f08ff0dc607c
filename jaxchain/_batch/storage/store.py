"""A run's store: written chunk by chunk by one writer, resumed after a kill at any moment, and repaired.

Every file appears by a rename, so it is whole or absent, and a chunk is done once all its files are sound.
A change of several files (the start, the finish, a repair) is staged in a folder. Renaming that folder
commits the change, and whoever holds the lock next carries it out.
"""

import contextlib
import json
import math
import shutil
import sys
import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from ..._core.errors import InputError, JaxchainError, warn
from ..._core.files import write_failure
from ..._core.fingerprint import digest
from ..chunks import Chunks, slabs
from ..job import Job
from ..layout import NUMERICS_VERSION, Layout, has_checksums
from .identity import VARIABLES, differences, identity
from .lock import LOCK_FILES, locked
from .metadata import CHECKSUM_BYTES, ROOT, SPARE, Metadata, read_metadata
from .names import stored_names
from .survey import chunks_of, damage_text, survey
from .writer import RUN_ID, Writer, read_run_id
from .zarr_group import open_group, write_group

_STAGING, _STAGED = ".staging", ".staged"
_NFS_SECONDS = 90.0  # by default, an NFS client believes for up to 60 s that a file is absent


@contextlib.contextmanager
def open_store(path: Path, layout: Layout, chunk_rows: int, progress: bool = True) -> Iterator["Store"]:
    """Begin or resume the store at `path`, and be its only writer. A new one has chunks of `chunk_rows`."""
    wanted = identity(layout)
    try:
        # Before the lock is taken, so that a store that is refused stays untouched.
        if _matching(path, layout, wanted)[0] is None:
            _check_space(path, layout.design.count * layout.row_bytes)
    except OSError as error:
        raise write_failure(path, error) from error
    with locked(path):
        yield Store(path.resolve(), layout, wanted, chunk_rows, progress)


def _matching(path: Path, layout: Layout, wanted: dict[str, str]) -> tuple[Metadata | None, Layout]:
    """The run at `path`, if there is one yet, and the layout that it has. Anything else there is refused."""
    source = path / _STAGED if (path / _STAGED / ROOT).exists() else path
    if not path.exists() or {entry.name for entry in path.iterdir()} <= {*LOCK_FILES, _STAGING, RUN_ID}:
        return None, layout
    remedy = "It is left as it was. Choose another name, or remove it to start anew."
    stored = read_metadata(source) if (source / ROOT).exists() or (source / SPARE).exists() else None
    if stored is None or stored.run is None or stored.rewritten_elsewhere:
        raise InputError(f"{path} exists, and is not the store of a jaxchain run. {remedy}")
    # A later release may give the same call more variables. A store keeps those with which it began.
    began_with = json.loads(stored.run["identity"][VARIABLES])
    if set(began_with) < set(layout.job.variables):
        narrowed = layout.narrowed(began_with)
        if identity(narrowed) == stored.run["identity"]:
            return stored, narrowed
    if found := differences(stored.run["identity"], wanted):
        raise InputError(f"{path} holds another run: {found}. {remedy}")
    return stored, layout


def _check_space(path: Path, needed: int) -> None:
    free = shutil.disk_usage(path if path.exists() else path.parent).free
    if needed > free:
        raise JaxchainError(
            f"{path} needs {needed / 1e9:,.3g} GB more, but its disk has only {free / 1e9:,.3g} GB free. "
            "Free some space and repeat the call, keep less, or choose another disk."
        )


class Store:
    """A locked store. `missing` holds the numbers of the chunks that are still to run, in `layout`."""

    def __init__(
        self, path: Path, layout: Layout, wanted: dict[str, str], chunk_rows: int, progress: bool
    ) -> None:
        self.path = path
        stored, self.layout = _matching(path, layout, wanted)
        skeleton = self.layout.skeleton()
        if stored is None:
            chunks = Chunks.of(list(layout.design.sizes.values()), chunk_rows)
            shapes = {"shape": chunks.sizes, "chunk": chunks.shape}
            self._run: dict[str, Any] = {"identity": wanted, **shapes, "numerics": [NUMERICS_VERSION]}
        else:  # it stays in the format in which it began
            chunks, self._run = chunks_of(stored), dict(stored.run or {})
            skeleton = skeleton.assign_attrs(
                {key: stored.attrs[key] for key in ("format_version", "jaxchain_version")}
            )
        folders, run_id = stored_names(skeleton), digest(self._run["identity"]).encode()
        arrays = {name: (folders[name], *form) for name, form in self.layout.arrays.items()}
        self.chunks, self.missing = chunks, list(range(len(chunks)))
        self.writer = Writer(path, run_id, chunks, arrays, has_checksums(skeleton.attrs))
        with self._writing():
            if read_run_id(path) != run_id:
                (path / RUN_ID).write_bytes(run_id)
            self._carry_out()
            must_begin = stored is None or self._take_stock(progress)
            if self._note_numerics() or must_begin:
                self._begin(skeleton)
        _check_space(path, len(self.missing) * sum(size for _, size in self._run["files"].values()))

    def _take_stock(self, progress: bool) -> bool:
        """Find the chunks that are to run, and tell whether anything is damaged."""
        found = survey(self.path, read_metadata(self.path), progress=progress)
        if found.damaged and progress:
            print(f"{damage_text(self.path, found.damaged)} Repairing it.", file=sys.stderr)
        gone = self._files().keys() - self._run["files"].keys()
        replaced = {name for name, (folder, _, _) in self.writer.arrays.items() if folder in gone}
        if found.damaged and not replaced <= self.layout.job.placeholders:
            # The finish replaced values that it would need again, so every chunk has to run.
            for file in (self.path / "status").glob("c*"):
                file.unlink()
        else:
            self.missing = found.missing
        return bool(found.damaged)

    def _note_numerics(self) -> bool:
        """Whether the store is about to hold the digits of two releases, which it then records."""
        versions = self._run.setdefault("numerics", [1])
        if not self.missing or versions == [NUMERICS_VERSION]:
            return False
        self._run["numerics"] = sorted({*versions, NUMERICS_VERSION})
        warn(
            f"{self.path} was begun by a release with other numerics, and will hold rows of both (versions "
            f"{self._numerics}). They agree to the tolerance, but not to the last digit. "
            "Remove it to start anew."
        )
        return True

    @property
    def _numerics(self) -> str:
        return ", ".join(map(str, self._run["numerics"]))

    def _files(self) -> dict[str, tuple[int, int]]:
        """For each array that is written chunk by chunk, its number of dimensions and the size of a file."""
        shape, check = self.chunks.shape, CHECKSUM_BYTES * self.writer.checked
        return {
            folder: (len(shape + row_shape), math.prod(shape + row_shape) * dtype.itemsize + check)
            for folder, dtype, row_shape in self.writer.arrays.values()
            if all(row_shape)
        }

    def _begin(self, skeleton: xr.Dataset) -> None:
        """Write all but the rows, as those of an unfinished run. Chunks that are there stay."""
        self._run |= {"files": self._files(), "finished": False, "rewritten": False}
        self._commit(skeleton.assign_attrs(numerics_version=self._numerics), self._run, self.layout.arrays)

    def finish(self, *, remote: bool = False) -> xr.Dataset:
        """Store what the job adds once it has all rows, mark the run finished, and open the result.

        Args:
            remote: Other machines wrote the chunks, so this one may not see them all yet.
        """
        wait_until = time.time() + _NFS_SECONDS * remote

        def opened() -> xr.Dataset:
            return open_group(self.path, read_metadata(self.path), wait_until=wait_until)

        if not self._run["finished"]:
            job, before = self.layout.job, opened()
            after = job.finish(opened())
            same = [
                str(name)
                for name in self.layout.arrays
                if name in after.variables
                and (type(job).finish is Job.finish or _equal(before[name].variable, after[name].variable))
            ]
            folders = stored_names(after)
            same = [name for name in same if folders[name] == self.writer.arrays[name][0]]
            kept = {folders[name] for name in same}
            run = {
                **self._run,
                "files": {folder: file for folder, file in self._run["files"].items() if folder in kept},
                "finished": True,
                "rewritten": len(same) < len(self.layout.arrays),
            }
            with self._writing():
                self._commit(after, run, same)
        return opened()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_failure(self.path, error) from error

    def _commit(self, dataset: xr.Dataset, run: dict[str, Any], empty: Collection[str]) -> None:
        chunks = dict(zip(self.layout.batch_dims, run["chunk"], strict=True))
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
            for file in [*staged.glob("*/*"), *staged.glob(SPARE), staged / ROOT]:
                target = self.path / file.relative_to(staged)
                target.parent.mkdir(exist_ok=True)
                file.replace(target)
        for folder in (staged, self.path / _STAGING):
            if folder.exists():
                shutil.rmtree(folder)
        for draft in self.path.glob("*/.*.partial*"):  # of a writer or worker that was killed
            draft.unlink(missing_ok=True)


def _equal(one: xr.Variable, other: xr.Variable) -> bool:
    alike = (one.dims, one.shape, one.dtype) == (other.dims, other.shape, other.dtype)
    return alike and all(one[part].equals(other[part]) for part in slabs(one))
