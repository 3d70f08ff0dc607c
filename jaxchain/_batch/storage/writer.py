"""Write a run's chunks into its store, from any thread or machine."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

import numpy as np

from ..._core.errors import JaxchainError
from ..._core.files import replacing
from ..chunks import Chunks
from .metadata import CHECKSUM_BYTES, chunk_file, crc32c
from .zarr_group import fill_value

RUN_ID = ".run"


@dataclasses.dataclass(frozen=True)
class Writer:
    """It is small, so that it can go to a cluster's workers."""

    shared: ClassVar[bool] = True  # any process can write here

    path: Path
    run_id: bytes
    chunks: Chunks
    arrays: Mapping[str, tuple[str, np.dtype, tuple[int, ...]]]  # the folder, the dtype and a row's shape
    checked: bool

    def check(self) -> None:
        """A worker may not see the store at all, or may outlive its run while another takes the path."""
        if read_run_id(self.path) != self.run_id:
            raise JaxchainError(
                f"The store {self.path} is gone, or a worker cannot see it. "
                "It must stay in place, on a file system that all workers share."
            )

    def write(self, number: int, results: Mapping[str, np.ndarray]) -> None:
        self.check()
        place = self.chunks.place(number)
        # Status goes last, so that a reader never sees a good row without its values.
        for name in sorted(self.arrays, key=lambda name: name == "status"):
            folder, _, row_shape = self.arrays[name]
            if all(row_shape):
                with replacing(self.path / folder / chunk_file(place, len(place) + len(row_shape))) as draft:
                    draft.write_bytes(self._content(name, results[name]).data)

    def _content(self, name: str, values: np.ndarray) -> np.ndarray:
        _, dtype, row_shape = self.arrays[name]
        shape = (math.prod(self.chunks.shape), *row_shape)  # Zarr keeps a chunk at the edge at its full size
        size = math.prod(shape) * dtype.itemsize
        content = np.empty(size + CHECKSUM_BYTES * self.checked, np.uint8)
        body = content[:size].view(dtype.newbyteorder("<")).reshape(shape)
        body[: len(values)], body[len(values) :] = values, fill_value(name, dtype) or 0
        if self.checked:
            content[size:] = np.frombuffer(crc32c(content[:size]), np.uint8)
        return content


def read_run_id(path: Path) -> bytes:
    try:
        return (path / RUN_ID).read_bytes()
    except FileNotFoundError:
        return b""
