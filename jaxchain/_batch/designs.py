"""Batches of parameter values and initial abundances, made chunk by chunk."""

import abc
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import real_array, whole_number
from .._core.errors import InputError, warn
from .._core.model import Model
from .._core.tables import Printable, Table
from .._core.values import check_range, describe, value_of
from .distributions import checked_spread, quantiles

_SOBOL_BITS = 32
_ROWS_SEARCHED = 2**20  # for the extremes of a distribution's draws; more would be slow


class Design(Printable, abc.ABC):
    """The rows of a batch. Row numbers run through `sizes` in C order."""

    names: tuple[str, ...]
    sizes: dict[str, int]  # the length of each dimension

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    @abc.abstractmethod
    def rows(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """The values of rows `start` to `stop`, by name, rows first."""

    @abc.abstractmethod
    def extent(self, name: str) -> np.ndarray:
        """Values of `name` that span all that it takes, for checking."""

    def _tables(self) -> list[Table]:
        spans = [(name, self.extent(name)) for name in self.names]
        rows = [(name, values.min(), values.max()) for name, values in spans if values.size]
        return [Table(f"{type(self).__name__} of {self.count:,} rows", ("name", "lowest", "highest"), rows)]


class Rows(Design):
    """Equally long columns. With no columns, it is one row that has no dimension."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self.columns = {name: _column(name, values) for name, values in columns.items()}
        lengths = {name: len(values) for name, values in self.columns.items()}
        if len(set(lengths.values())) > 1:
            counts = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
            raise InputError(
                f"The arrays in over must be equally long, but {counts} values. "
                "For all combinations, use jaxchain.grid."
            )
        self.names, self.sizes = tuple(lengths), {"row": max(lengths.values())} if lengths else {}

    def rows(self, start: int, stop: int) -> dict[str, np.ndarray]:
        return {name: values[start:stop] for name, values in self.columns.items()}

    def extent(self, name: str) -> np.ndarray:
        return self.columns[name]


class Grid(Design):
    """All combinations of the values on its axes."""

    def __init__(self, axes: Mapping[str, Any]) -> None:
        self.axes = {name: _column(name, values).copy() for name, values in axes.items()}
        for name, values in self.axes.items():
            if values.ndim != 1:
                raise InputError(f"The grid axis {name!r} must be a flat list, not of shape {values.shape}.")
        self.names, self.sizes = tuple(axes), {name: len(values) for name, values in self.axes.items()}

    def rows(self, start: int, stop: int) -> dict[str, np.ndarray]:
        if start == stop:
            return {name: values[:0] for name, values in self.axes.items()}
        places = np.unravel_index(np.arange(start, stop), tuple(self.sizes.values()))
        return {name: values[place] for (name, values), place in zip(self.axes.items(), places, strict=True)}

    def extent(self, name: str) -> np.ndarray:
        return self.axes[name]


class Sample(Design):
    """Scrambled Sobol points in a box, or put through the quantile functions of distributions."""

    def __init__(self, count: int, seed: int, ranges: Mapping[str, Any]) -> None:
        from scipy.stats import qmc

        self.seed, self.ranges = seed, dict(ranges)
        self.names, self.sizes = tuple(ranges), {"row": count}
        # Point i is the first point XOR one direction for each bit of i's Gray code. scipy reaches a
        # point only by walking there, so walk once, and read each direction off the step that adds it.
        sobol = qmc.Sobol(len(ranges), bits=_SOBOL_BITS, rng=seed)

        def point(index: int) -> np.ndarray:
            if index > sobol.num_generated:
                sobol.fast_forward(index - sobol.num_generated)
            return (sobol.random(1)[0] * 2**_SOBOL_BITS).astype(np.uint32)

        places = sorted({0, *(2**bit - back for bit in range((count - 1).bit_length()) for back in (0, 1))})
        points = {index: point(index) for index in places}
        steps = [points[2**bit - 1] ^ points[2**bit] for bit in range((count - 1).bit_length())]
        self._origin, self._directions = points[0], np.array(steps, np.uint32).reshape(-1, len(ranges))

    def _cells(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """For each name, which of the 2^32 cells of the unit interval each row is in."""
        gray = start ^ (start >> 1)
        used = [bit for bit in range(len(self._directions)) if gray >> bit & 1]
        first = np.bitwise_xor.reduce([self._origin, *self._directions[used]])
        later = np.arange(start + 1, stop)
        lowest_bit = np.bitwise_count(later ^ (later - 1)) - 1
        for i in range(len(self.names)):
            changes = np.concatenate([first[i : i + 1], self._directions[:, i][lowest_bit]])[: stop - start]
            yield np.bitwise_xor.accumulate(changes)

    def _values(self, name: str, cells: np.ndarray) -> np.ndarray:
        spread = self.ranges[name]
        # The middle of a cell is never at 0, where a quantile may be infinite.
        return quantiles(spread, (cells + (0.0 if isinstance(spread, tuple) else 0.5)) / 2**_SOBOL_BITS)

    def rows(self, start: int, stop: int) -> dict[str, np.ndarray]:
        columns = zip(self.names, self._cells(start, stop), strict=True)
        return {name: self._values(name, cells) for name, cells in columns}

    def extent(self, name: str) -> np.ndarray:
        if isinstance(self.ranges[name], tuple):
            return np.array(self.ranges[name])
        if self.count > _ROWS_SEARCHED:
            return self._values(name, np.array([0, 2**_SOBOL_BITS - 1]))
        cells = next(itertools.islice(self._cells(0, self.count), self.names.index(name), None))
        return self._values(name, np.array([cells.min(), cells.max()] if self.count else []))


def grid(**axes: ArrayLike) -> Design:
    """All combinations of the given values, with a dimension for each name.

    >>> grid(K=[1, 2, 3], d=[0.1, 0.2]).count
    6
    """
    if not axes:
        raise InputError("grid needs at least one name, as in grid(K=numpy.linspace(1, 5, 100)).")
    return Grid(axes)


def sample(count: int, /, seed: int = 0, **ranges: Any) -> Design:
    """`count` points spread evenly over a box (scrambled Sobol points, at most 2^32 of them).

    Each name takes `(lo, hi)`, or a frozen `scipy.stats` distribution, which its values then follow.
    A larger `count` with the same seed starts with the same points.

    >>> sample(1000, K=(1, 5), d=(0.1, 0.4)).count
    1000
    """
    if np.ndim(seed):
        raise InputError("In sample, seed is the random seed. To sweep a parameter of that name, use a dict.")
    if not ranges:
        raise InputError("sample needs at least one range, as in sample(1000, K=(1, 5)).")
    return checked_sample(count, seed, ranges)


def checked_sample(count: int, seed: int, ranges: Mapping[str, Any]) -> Sample:
    count = whole_number("The count of a sample", count, least=0)
    if count > 2**_SOBOL_BITS:
        raise InputError(f"A sample holds at most 2^{_SOBOL_BITS} points. Run several, with different seeds.")
    checked = {name: checked_spread(name, given) for name, given in ranges.items()}
    return Sample(count, whole_number("seed", seed, least=0), checked)


def as_design(model: Model, over: Any) -> Design:
    """A user's `over`, checked against the model before any work."""
    if not isinstance(over, Design):
        if not hasattr(over, "keys") or not len(over.keys()):
            raise InputError(
                "over must name something to vary: a dict of equally long arrays, a DataFrame, "
                f"jaxchain.grid(...) or jaxchain.sample(...), not {over!r:.60}."
            )
        _warn_of_ranges(over)
        over = Rows({name: over[name] for name in over.keys()})  # noqa: SIM118 (it need not be a dict)
    position = "in row" if isinstance(over, Rows) else "at index"
    for name in over.names:
        shape, values = np.shape(value_of(model, name)), over.extent(name)
        if values.shape[1:] != shape:
            entry = f" To vary one entry, name it as '{name}[{','.join('0' * len(shape))}]'." * bool(shape)
            raise InputError(
                f"Each row needs a value of shape {shape} for {name!r}, "
                f"but has one of shape {values.shape[1:]}.{entry}"
            )
        if not np.isfinite(values).all():
            index = tuple(np.argwhere(~np.isfinite(values))[0])
            raise InputError(
                f"{describe(model, name)} is {values[index]} {position} {index[0]}. "
                "Drop it, or give a number."
            )
        check_range(model, name, values, position)
    return over


def _warn_of_ranges(over: Any) -> None:
    """Other calls read a pair as a range."""
    if isinstance(over, Mapping) and all(
        isinstance(pair, tuple) and len(pair) == 2 and all(map(np.isscalar, pair)) for pair in over.values()
    ):
        name, (lo, hi) = next(iter(over.items()))
        warn(
            f"{name}={(lo, hi)} gives two rows here, not a range. For a range, use "
            f"jaxchain.grid({name}=numpy.linspace({lo}, {hi}, 100)). For two rows, write a list."
        )


def _column(name: str, values: Any) -> np.ndarray:
    column = real_array(f"The values of {name!r}", values)
    if column.ndim == 0:
        raise InputError(
            f"{name!r} must be given a list of values, not the single number {values!r}. "
            "To fix it for all rows, use with_params or with_initial."
        )
    return column
