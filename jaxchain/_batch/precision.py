"""The `dtype` option: what float32 needs, and what it refuses."""

from typing import Any

import numpy as np

from .._core.errors import InputError
from .._core.model import Model
from .._core.values import describe
from .designs import Design

# Below this, rounding outweighs the solver's error, and a tighter tolerance only looks more exact.
_TIGHTEST_SINGLE_RTOL = 1e-6
# Well inside float32's range, so that a product of two values still fits.
_SINGLE_RANGE = (1e-18, 1e18)


def check_dtype(dtype: Any) -> np.dtype:
    for known in (np.float64, np.float32):
        if dtype is not None and np.dtype(known) == _as_dtype(dtype):
            return np.dtype(known)
    raise InputError(f'dtype must be "float64" or "float32", not {dtype!r}.')


def _as_dtype(dtype: Any) -> np.dtype:
    try:
        return np.dtype(dtype)
    except (TypeError, ValueError):
        return np.dtype(object)


def engine_for_dtype(engine: str, dtype: Any) -> str:
    """The engine to ask for. Only `diffrax` computes in float32."""
    return "diffrax" if engine == "auto" and check_dtype(dtype) == np.float32 else engine


def check_single_precision(model: Model, design: Design, settings: Any, engine: str) -> None:
    """Refuse a job that float32 cannot do as well as it was asked to."""
    if engine != "diffrax":
        raise InputError(f'The {engine} engine computes in float64 only. For float32, use engine="xla".')
    if settings.get("rtol", 1) < _TIGHTEST_SINGLE_RTOL:
        raise InputError(
            f"float32 cannot reach rtol = {settings['rtol']:g}. "
            f'Give an rtol of {_TIGHTEST_SINGLE_RTOL:g} or more, or use dtype="float64".'
        )
    if "t1" in settings and abs(settings.get("t0", 0)) > 10 * (settings["t1"] - settings.get("t0", 0)):
        raise InputError('float32 cannot resolve a short run that starts so late. Use dtype="float64".')
    lo, hi = _SINGLE_RANGE
    swept = {name: design.extent(name) for name in design.names}
    for name, values in ({**model._params, **model.initial} | swept).items():
        sizes = np.abs(np.ravel(values))
        if (outside := sizes[(sizes > hi) | ((sizes < lo) & (sizes > 0))]).size:
            raise InputError(
                f"{describe(model, name)} reaches a size of {outside[0]:g}, but float32 serves only sizes "
                f'from {lo:g} to {hi:g}. Rescale the model, or use dtype="float64".'
            )
