"""The forms that a published value takes, and when a computed value agrees with each."""

import abc
import dataclasses
import math
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Relative room for our own rounding, where a value is exact.
EXACT = 1e-8


@dataclasses.dataclass(frozen=True)
class Tally:
    """How often a general statement failed, among the cases to which it applied."""

    exceptions: int
    cases: int

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.exceptions + other.exceptions, self.cases + other.cases)

    def __str__(self) -> str:
        return f"{self.cases - self.exceptions:,} of {self.cases:,}"


def tally(*holds: ArrayLike) -> Tally:
    """Count the cases in arrays that say, for each, whether the statement held."""
    joined = np.concatenate(holds)
    return Tally(int((~joined).sum()), len(joined))


class Published(abc.ABC):
    """A published value that is not compared by plain equality."""

    @abc.abstractmethod
    def agrees(self, computed: Any) -> bool | None:
        """None if `computed` cannot tell."""

    @abc.abstractmethod
    def plain(self) -> Any:
        """The value in JSON's types."""


class Printed(Published):
    """A number or a state with the digits that the paper prints, which may be rounded or cut off.

    A number without a decimal point is exact, so that "0" stands for an absent species.
    """

    def __init__(self, *numbers: str) -> None:
        self.numbers = numbers

    def agrees(self, computed: Any) -> bool:
        values = np.ravel(computed)
        return len(values) == len(self.numbers) and all(map(_prints_as, values, self.numbers))

    def plain(self) -> Any:
        values = [float(number) for number in self.numbers]
        return values if len(values) > 1 else values[0]


def _prints_as(value: float, number: str) -> bool:
    if "." not in number or not math.isfinite(value):
        return math.isclose(value, float(number), rel_tol=EXACT)
    # The last few digits are noise: 0.5999999999999999 is 0.6, and must not be cut off to 0.59.
    printed, computed = Decimal(number), Decimal(f"{value:.13g}")
    unit = Decimal(10) ** -len(number.partition(".")[2])
    outward = printed - computed if printed.is_signed() else computed - printed
    return -unit / 2 <= outward < unit


@dataclasses.dataclass(frozen=True)
class Within(Published):
    """A bound, or our reading of words such as "gone" and "near t = 10"."""

    lo: float = -math.inf
    hi: float = math.inf

    def agrees(self, computed: Any) -> bool:
        return bool(self.lo <= computed <= self.hi)

    def plain(self) -> str:
        if math.isinf(self.lo):
            return f"at most {self.hi:.4g}"
        return f"at least {self.lo:.4g}" if math.isinf(self.hi) else f"{self.lo:.4g} to {self.hi:.4g}"


@dataclasses.dataclass(frozen=True)
class Throughout(Published):
    """A range of a parameter, all of which must lie in the computed range."""

    lo: float
    hi: float

    def agrees(self, computed: Any) -> bool:
        return bool(len(computed) and computed[0] <= self.lo and self.hi <= computed[1])

    def plain(self) -> list[float]:
        return [self.lo, self.hi]


class Always(Published):
    """A theorem. One exception refutes it, and a trial with no cases says nothing."""

    def agrees(self, computed: Tally) -> bool | None:
        return computed.exceptions == 0 if computed.cases else None

    def plain(self) -> dict[str, int]:
        return {"exceptions": 0}


ALWAYS = Always()


def agrees(published: Any, computed: Any) -> bool | None:
    """Whether the two agree, or None if nothing was found. A float is the value of a published formula."""
    if computed is None:
        return None
    if isinstance(published, Published):
        return published.agrees(computed)
    if isinstance(published, float):
        return math.isclose(published, computed, rel_tol=EXACT)
    return bool(published == computed)
