"""Numbers written with a decimal point or a decimal comma."""

import functools
import math
import re
from collections.abc import Iterable

from .._core.errors import InputError
from .remarks import Remarks

_GROUPING = " '\N{RIGHT SINGLE QUOTATION MARK}"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # The second form of grouping is the Indian one, 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?![,\d])"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d+|\.)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_WITH_POINT, _WITH_COMMA = _pattern(".", ","), _pattern(",", ".")
_AS_POINT = str.maketrans("", "", "," + _GROUPING)
_AS_COMMA = str.maketrans(",", ".", "." + _GROUPING)


@functools.lru_cache(maxsize=4096)
def readings(text: str) -> tuple[float | None, float | None]:
    """The value of `text` if the decimal mark is a point, and if it is a comma. None where it has none."""
    text = text.replace("\N{MINUS SIGN}", "-")
    point = _finite(text.translate(_AS_POINT)) if _WITH_POINT.fullmatch(text) else None
    comma = _finite(text.translate(_AS_COMMA)) if _WITH_COMMA.fullmatch(text) else None
    return point, comma


def _finite(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def read_numbers(
    texts: Iterable[tuple[int, str]], decimal: str | None, separator: str | None, remarks: Remarks
) -> dict[str, float]:
    """The value of each text. They are read together, since one such as 2,5 settles another such as 1,234.

    Args:
        texts: Each number as it is written, after its line.
        decimal: The user's choice of decimal mark.
        separator: What separates the file's fields.
        remarks: Takes a caution if the mark was assumed.
    """
    values: dict[str, float] = {}
    doubtful: dict[str, tuple[int, float, float]] = {}
    shown: dict[str, list[tuple[int, str]]] = {}  # the numbers that show each mark
    for line, text in texts:
        if text in values or text in doubtful:
            continue
        point, comma = readings(text)
        if decimal is not None:
            point = comma = point if decimal == "." else comma
        if point is not None and comma is not None and point != comma:
            doubtful[text] = (line, point, comma)
        elif (value := comma if point is None else point) is not None:
            values[text] = value
            if None in (point, comma):
                shown.setdefault("." if comma is None else ",", []).append((line, text))
        else:
            raise InputError(
                f"On line {line}, {text!r} is no number with decimal={decimal!r}. Correct either."
            )
    if doubtful:
        if len(shown) > 1:
            (line, text), (other_line, other) = (seen[0] for seen in sorted(shown.values(), key=len))
            raise InputError(
                f"On line {line}, {text!r} has another decimal mark than {other!r} on line {other_line}, "
                f"which leaves {next(iter(doubtful))!r} in doubt. Write all numbers one way."
            )
        mark = next(iter(shown)) if shown else _assume(doubtful, separator, remarks)
        values |= {text: point if mark == "." else comma for text, (_, point, comma) in doubtful.items()}
    return values


def _assume(doubtful: dict[str, tuple[int, float, float]], separator: str | None, remarks: Remarks) -> str:
    text = next((text for text in doubtful if "," in text), next(iter(doubtful)))
    line, point, comma = doubtful[text]
    doubt = f"On line {line}, {text!r} is {point:.15g} with decimal='.' but {comma:.15g} with decimal=','"
    # Semicolons between fields are the habit of countries where a point groups thousands.
    if "," in text or separator == ";":
        raise InputError(f"{doubt}, and the other numbers do not settle which. Pass one of the two.")
    if separator != ",":
        remarks.caution(f"{doubt}. The first was assumed; pass either to settle it.")
    return "."
