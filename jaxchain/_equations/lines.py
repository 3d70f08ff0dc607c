"""From a text to its statements, one a line, each character with the place that it came from."""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence

from .._core.errors import InputError

MOST_CHARACTERS = 200_000  # also with the families written out; so much is parsed in about two seconds
_SHOWN = 40  # characters of a long line on each side of a mistake

# What word processors and PDF files put in place of the characters of a keyboard.
_TYPOGRAPHY = {
    **dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\ufe63", "-"),
    **dict.fromkeys("\u00b7\u00d7\u2022\u2217\u2219\u22c5", "*"),
    **dict.fromkeys("\u00f7\u2044\u2215", "/"),
    **dict.fromkeys("\u00b4\u02b9\u02bc\u2018\u2019\u2032", "'"),
    **dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff\x1a", ""),
    **{"\u2264": "<=", "\u2265": ">=", "\u2260": "!=", "\u02c6": "^", "\u201c": '"', "\u201d": '"'},
}
_SUPERSCRIPT = "[\u00b2\u00b3\u00b9\u2070\u2074-\u207b]+"
_RANGE = re.compile(r"\[ *([0-9]{1,9}) *\.\. *([0-9]{1,9}) *\]")
_INDEX = re.compile(r"\[(?:([0-9]{1,9})|j(?:([-+*])([0-9]{1,9}))?)\]", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Line:
    """Part of a text. `places` has the offset in `source` of each character, and then that of the end."""

    text: str
    places: Sequence[int]
    source: str
    file: str = ""
    comment: str = ""

    def __getitem__(self, part: slice) -> Line:
        start, stop, _ = part.indices(len(self.text))
        return dataclasses.replace(self, text=self.text[start:stop], places=self.places[start : stop + 1])

    def stripped(self) -> Line:
        return (
            self[: len(self.text.rstrip())][len(self.text) - len(self.text.lstrip()) :] if self else self[:0]
        )

    def __bool__(self) -> bool:
        return bool(self.text.strip())

    def sub(self, pattern: str, replace: Callable[[re.Match[str]], str]) -> Line:
        """As `re.sub`. What replaces a match takes the place of its first character."""
        pieces: list[str] = []
        places: list[int] = []
        done = 0
        for found in re.finditer(pattern, self.text):
            new = replace(found)
            pieces += [self.text[done : found.start()], new]
            places += [*self.places[done : found.start()], *[self.places[found.start()]] * len(new)]
            done = found.end()
        text = "".join(pieces) + self.text[done:]
        return dataclasses.replace(self, text=text, places=[*places, *self.places[done:]])

    @property
    def number(self) -> int:
        return self.source.count("\n", 0, self.places[0]) + 1

    def remark(self, message: str, at: int = 0) -> str:
        """`message`, with the line and column of the character `at`, and that line with a pointer."""
        place = self.places[min(at, len(self.text))]
        start, number = self.source.rfind("\n", 0, place) + 1, self.source.count("\n", 0, place) + 1
        before = self.source[max(start, place - _SHOWN) : place].lstrip()
        shown = before + self.source[place : place + _SHOWN].partition("\n")[0]
        shown = "".join(character if character.isprintable() else " " for character in shown)
        where = f"{self.file}, line" if self.file else "In line"
        return (
            f"{where} {number}, column {place - start + 1}: {message}\n    {shown}\n    {' ' * len(before)}^"
        )

    def error(self, message: str, at: int = 0) -> InputError:
        return InputError(self.remark(message, at))


def too_long(file: str, what: str = "has") -> InputError:
    return InputError(
        f"{file or 'The text'} {what} more than {MOST_CHARACTERS:,} characters, which is the limit. "
        "Write a model of that size in Python, with arrays."
    )


def statements(text: str, file: str) -> Iterator[Line]:
    """The lines up to `done`, with continued lines joined and families written out. Some are comments."""
    if len(text) > MOST_CHARACTERS:
        raise too_long(file)
    source = unicodedata.normalize("NFC", re.sub("\r\n?|[\x85\u2028\u2029]", "\n", text))
    size = 0
    for line in _families(_joined(_physical(source, file))):
        size += len(line.text)
        if size > MOST_CHARACTERS:
            raise line.error(str(too_long("With its families written out, the text")))
        yield line


def _physical(source: str, file: str) -> Iterator[Line]:
    start = 0
    for text in source.split("\n"):
        line = Line(text, range(start, start + len(text) + 1), source, file)
        start += len(text) + 1
        if not line:
            continue
        line = line.sub(f"{_SUPERSCRIPT}|[^ -~]", _as_typed).stripped()
        if re.fullmatch(r"#include +\S+", line.text):
            raise line.error("#include is not supported. Paste that file's lines here.")
        if line.text.startswith('"'):
            continue
        code, _, _ = line.text.partition("#")
        if re.fullmatch("(d|do|don|done) *;? *", code, re.IGNORECASE):
            return
        yield dataclasses.replace(line[: len(code)].stripped(), comment=text.partition("#")[2].strip("# \t"))


def _as_typed(found: re.Match[str]) -> str:
    if found[0].isspace():
        return " "
    plain = _TYPOGRAPHY.get(found[0], unicodedata.normalize("NFKC", found[0]))
    if re.match(_SUPERSCRIPT, found[0]):
        return f"^({plain})".replace("\u2212", "-")
    return plain


def _joined(lines: Iterable[Line]) -> Iterator[Line]:
    held: list[Line] = []
    for line in lines:
        if held and not line:
            continue
        if line.text.endswith("\\"):
            held.append(line[:-1])
            continue
        yield _join([*held, line])
        held = []
    if held:
        yield _join(held)


def _join(parts: list[Line]) -> Line:
    places = [place for part in parts for place in part.places[:-1]]
    text = "".join(part.text for part in parts)
    return dataclasses.replace(parts[-1], text=text, places=[*places, parts[-1].places[-1]]).stripped()


def _families(lines: Iterable[Line]) -> Iterator[Line]:
    """`x[1..3]' = ...` once for each j, and likewise all the lines between `%[1..3]` and `%`."""
    opening, block = None, list[Line]()
    for line in lines:
        if line.text.startswith("%"):  # any other such line is a comment
            if opening is not None and block:
                yield from (_member(each, j) for j in _span(opening) for each in block)
            opening, block = line if re.match(r"% *\[", line.text) else None, []
        elif opening is not None:
            if inner := _RANGE.search(line.text):
                raise line.error("The block gives j its range already. Write [j] here.", inner.start())
            block += [line] if line else []
        elif _RANGE.search(line.text):
            yield from (_member(line, j) for j in _span(line))
        else:
            yield line if line.text.startswith("@") else _member(line, None)
    if opening is not None:
        raise opening.error("This block is never closed. End it with a line that holds only %.")


def _span(line: Line) -> range:
    found = list(_RANGE.finditer(line.text))
    if not found:
        raise line.error("A block begins with the range of j, as in %[1..5].")
    first, last = map(int, found[0].groups())
    if first > last:
        raise line.error(f"This range is empty. Write [{last}..{first}].", found[0].start())
    for other in found:
        if tuple(map(int, other.groups())) != (first, last):
            raise line.error("A line can have only one range. Split it into two lines.", other.start())
    return range(first, last + 1)


def _member(line: Line, j: int | None) -> Line:
    def index(found: re.Match[str]) -> str:
        at = found.start()
        form = _INDEX.fullmatch(found[0].replace(" ", ""))
        in_name = bool(re.fullmatch(r"[\w\]]", line.text[at - 1 : at]))
        if form is None and j is not None and _RANGE.fullmatch(found[0]):
            return str(j)
        if form is None:
            raise line.error(
                "Square brackets hold an index, such as [1..5], [j], [j+1] or [j*2]. "
                "To group terms, use round ones.",
                at,
            )
        if form[1]:
            return str(int(form[1]))
        if j is None:
            raise line.error("j has no range here. Give one on the left, as in x[1..5]' = -x[j].", at)
        step = int(form[3] or 0)
        value = j * step if form[2] == "*" else j - step if form[2] == "-" else j + step
        if value < 0 and in_name:
            raise line.error(f"This index is {value} for j = {j}. Write the first member on its own.", at)
        return str(value) if value >= 0 else f"({value})"

    if "[" not in line.text or re.search(r"\bint *[\[{]", line.text, re.IGNORECASE):
        return line
    return line.sub(r"\[[^\[\]]*\]?", index)
