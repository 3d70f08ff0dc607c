"""Calendar dates, read a column at a time so that one such as 25/03 settles another such as 04/03."""

import dataclasses
import datetime
import re
from collections.abc import Sequence

from .._core.errors import InputError
from .remarks import Remarks

DAYS_IN = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}

# Not calendar.month_name, which changes with the locale.
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap])?(?(half)\.?m\.?)"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_STOPWATCH = re.compile(
    r"(?:(\d{1,5})(?:\.| ?d(?:ays?)?,? ?))?(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII
)
_YEAR, _SHORT_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_DAY, _NAME = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})\.?"
_FORMS = [
    re.compile(rf"{form}(?:(?:t|,? ){_CLOCK})?", re.ASCII | re.IGNORECASE)
    for form in (
        rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark){_DAY}",
        rf"{_YEAR}年(?P<month>\d\d?)月{_DAY}日",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)(?P=mark) ?{_SHORT_YEAR}",
        rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_SHORT_YEAR}",
        rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_SHORT_YEAR}",
        rf"{_YEAR}[-/ ]{_NAME}(?:[-/ ]{_DAY})?",
        rf"{_NAME},?[-/ ]{_YEAR}",
        rf"{_YEAR}[-/](?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
    )
]


@dataclasses.dataclass(frozen=True)
class _Written:
    line: int
    text: str
    parts: dict[str, str]


def _parts(text: str) -> dict[str, str] | None:
    match = next((match for form in _FORMS if (match := form.fullmatch(text))), None)
    if match is None:
        return None
    parts = {name: part.lower() for name, part in match.groupdict().items() if part}
    if not parts.get("month", "0").isdigit():
        months = [n for n, name in enumerate(_MONTHS.split(), start=1) if name.startswith(parts["month"])]
        return parts | {"month": str(months[0])} if months else None
    return parts


def is_date(text: str) -> bool:
    """Whether `text` has the form of a date. It may still name a day that does not exist."""
    return _parts(text) is not None


def elapsed_seconds(text: str) -> float | None:
    """The seconds in a stopwatch's reading, such as 25:00:00. In 12:30 the unit is unknown."""
    if (match := _STOPWATCH.fullmatch(text)) is None:
        return None
    days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups())
    return 86400 * days + 3600 * hours + 60 * minutes + seconds


def is_clock(text: str) -> bool:
    return re.fullmatch(_CLOCK, text, re.ASCII | re.IGNORECASE) is not None


def read_dates(
    texts: Sequence[tuple[int, str]], dayfirst: bool | None, remarks: Remarks
) -> list[datetime.datetime]:
    """The moment that each text, given after its line, stands for. Those with a time zone are put in UTC."""
    written = []
    for line, text in texts:
        if (parts := _parts(text)) is None:
            raise InputError(f"On line {line}, {text!r} is no date, but other times are. Correct it.")
        written.append(_Written(line, text, parts))
    _refuse_seasons(written)
    if len({"zone" in date.parts for date in written}) > 1:
        line = next(date.line for date in written if "zone" not in date.parts)
        raise InputError(f"The date on line {line} has no time zone, but others do. Give one to all or none.")
    order = _day_comes_first(written) if dayfirst is None else dayfirst
    moments = []
    for date in written:
        if (moment := _moment(date.parts, order)) is None:
            how = f" with dayfirst={order}" if "first" in date.parts else ""
            raise InputError(f"On line {date.line}, {date.text!r} is not in the calendar{how}. Correct it.")
        moments.append(moment)
    if short := next((date for date in written if len(date.parts["year"]) == 2), None):
        first, last = min(moments).year, max(moments).year
        if last - first > 50:
            raise InputError(
                f"On line {short.line}, the century of {short.text!r} is in doubt. Write it out."
            )
        remarks.caution(
            f"In dates such as {short.text!r}, the last two digits were read as {first} to {last}."
        )
    return moments


def _refuse_seasons(written: Sequence[_Written]) -> None:
    """2003-04 can be a winter as well as a month."""
    seasons = [re.fullmatch(r"(\d{4})[-/](\d\d)", date.text) for date in written]
    if len(seasons) > 1 and all(s and (int(s[1]) + 1) % 100 == int(s[2]) for s in seasons):
        raise InputError(
            f"Times such as {written[0].text!r} (line {written[0].line}) look like seasons that span two "
            "years. Write each as one number or as a full date."
        )


def _day_comes_first(written: Sequence[_Written]) -> bool:
    open_dates = [date for date in written if "first" in date.parts]
    day_first = next((date for date in open_dates if int(date.parts["first"]) > 12), None)
    month_first = next((date for date in open_dates if int(date.parts["other"]) > 12), None)
    if day_first and month_first:
        raise InputError(
            f"Line {day_first.line} puts the day first ({day_first.text!r}), but line "
            f"{month_first.line} puts the month first ({month_first.text!r}). Write all dates one way."
        )
    doubtful = next((d for d in open_dates if int(d.parts["first"]) != int(d.parts["other"])), None)
    if doubtful and not (day_first or month_first):
        raise InputError(
            f"On line {doubtful.line}, {doubtful.text!r} may have the day or the month first, and no other "
            "date settles which. Pass dayfirst=True or dayfirst=False."
        )
    return month_first is None


def _moment(parts: dict[str, str], dayfirst: bool) -> datetime.datetime | None:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    if "first" in parts:
        day, month = (parts["first"], parts["other"]) if dayfirst else (parts["other"], parts["first"])
    else:
        day, month = parts.get("day", "1"), parts["month"]
    hour, minute = int(parts.get("hour", 0)), int(parts.get("minute", 0))
    second = float(parts.get("second", "0").replace(",", "."))
    if hour > (12 if "half" in parts else 24) or minute > 59 or second >= 61:
        return None
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "p")
    zone = parts.get("zone", "z").replace(":", "")
    if zone[0] in "+-":
        minute -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    try:
        clock = datetime.timedelta(hours=hour, minutes=minute, seconds=second)
        return datetime.datetime(year, int(month), int(day)) + clock
    except (ValueError, OverflowError):
        return None
