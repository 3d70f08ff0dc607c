"""The devices that the `xla` engine runs on, how much they take at once, and in which precision."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import numpy as np

# Not JAX's own switch: a user who turns 64-bit mode off must not get float32 results unasked.
_SINGLE = contextvars.ContextVar("single", default=False)

_CPU_BYTES = 64 << 20
_UNKNOWN_DEVICE_BYTES = 1 << 30
_SHARE_OF_DEVICE = 1 / 8  # two threads hold two blocks each, and XLA needs room to work


def all_devices() -> tuple[jax.Device, ...]:
    return tuple(jax.local_devices())


def on_accelerator() -> bool:
    return all_devices()[0].platform != "cpu"


def block_bytes() -> int:
    """The memory that one block of rows may take on one device."""
    if not on_accelerator():
        return _CPU_BYTES
    limits = ((device.memory_stats() or {}).get("bytes_limit") for device in all_devices())
    return int(_SHARE_OF_DEVICE * min(limit or _UNKNOWN_DEVICE_BYTES for limit in limits))


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)


@contextlib.contextmanager
def precision(dtype: np.dtype) -> Iterator[None]:
    """Within this, and in this thread, the `xla` engine computes in `dtype`."""
    token = _SINGLE.set(dtype == np.float32)
    try:
        yield
    finally:
        _SINGLE.reset(token)


def in_single_precision() -> bool:
    return _SINGLE.get()
