"""What each line of a text declares."""

from __future__ import annotations

import dataclasses
import functools
import re
import string
from collections.abc import Iterable, Iterator
from typing import Any

from lark import Token, Tree

from .grammar import parse, surprises
from .lines import Line

MOST_SPECIES = 500  # tracing takes a step for each operation, so larger models belong in arrays
_LONGEST_NAME = 64

_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_COMMANDS = (
    "parameter",
    "init",
    "number",
    "aux",
    "wiener",
    "global",
    "set",
    "only",
    "bdry",
    "bndry",
    "boundary",
)
_UNSUPPORTED = {
    "table": "Tables are not supported. Write the formula as a function, or force a parameter in Python.",
    "markov": "Markov variables are not supported. For noise, use with_noise in Python, or --noise.",
    "volterra": "Volterra integral equations are not supported.",
    "special": "special is not supported. Write the sum with sum(...)of(...) and shift.",
    "solve": "Algebraic equations (solve and 0=) are not supported. Give the solution as a formula.",
    "export": "export is not supported: a text never runs other code.",
    "options": "options files are not supported. Remove the line; jaxchain chooses its own solver.",
}
_MAP = "Difference equations are not supported, only differential ones."


def key(name: str) -> str:
    """What tells names apart. XPPAUT ignores the case of Latin letters."""
    return name.translate(_ASCII_LOWER)


@dataclasses.dataclass(frozen=True, eq=False)
class Statement:
    """`name = tree`. `kind` is species, parameter, constant, quantity, function, output, wiener or value."""

    kind: str
    name: str
    tree: Any
    line: Line
    at: int = 0
    arguments: tuple[str, ...] = ()
    doc: str = ""


@dataclasses.dataclass(frozen=True)
class Event:
    """When `condition` rises through 0, the `changes` are made in turn."""

    condition: Statement
    changes: tuple[Statement, ...]


class Declarations:
    """The statements of a text, sorted by what they do. `names` is in the order of the text."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self.names: dict[str, Statement] = {}
        self.outputs: dict[str, Statement] = {}
        self.initial: dict[str, Statement] = {}
        self.sets: dict[str, list[Statement]] = {}
        self.events: list[Event] = []
        self.heading: list[str] = []
        self.warnings: dict[str, str] = {}
        self._species = 0
        self._listed: set[str] = set()
        for line in lines:
            if line:
                self._read(line)
            elif not self.names:
                self.heading.append(line.comment)

    def of_kind(self, *kinds: str) -> list[Statement]:
        return [statement for statement in self.names.values() if statement.kind in kinds]

    @functools.cached_property
    def orders(self) -> list[list[str]]:
        """What `shift` counts along: variables, the names of `par` and `number`, and fixed quantities."""
        return [
            [name for name, each in self.names.items() if each.kind == "species"],
            [name for name in self.names if name in self._listed],
            [
                name
                for name, each in self.names.items()
                if each.kind in ("quantity", "parameter") and name not in self._listed
            ],
        ]

    def caution(self, line: Line, message: str, at: int = 0) -> None:
        """Keep a warning. One of a kind is enough, since a family repeats its line."""
        if message not in self.warnings:
            self.warnings[message] = line.remark(message, at)

    def _parse(self, line: Line, form: str) -> Any:
        tree: Any = parse(line, form)
        for message, at in surprises(tree):
            self.caution(line, message, at)
        for token in tree.scan_values(lambda token: len(token) > _LONGEST_NAME and token.type == "NAME"):
            raise line.error(f"A name has {_LONGEST_NAME} characters at most. Shorten it.", token.start_pos)
        return tree

    def _read(self, line: Line) -> None:
        if line.text.startswith("@"):
            return self._options(line)
        if integral := re.search(r"\bint *[\[{]", line.text, re.IGNORECASE):
            raise line.error(_UNSUPPORTED["volterra"], integral.start())
        if re.match("0 *=", line.text):
            raise line.error(_UNSUPPORTED["solve"])
        first = re.match(r"([A-Za-z]+) +(?=[^ ='/])", line.text)
        command = _command(first[1].lower(), line.text[first.end() :]) if first else None
        if first is None or command is None:
            return self._definition(line)
        rest = line[first.end() :]
        if command in _UNSUPPORTED:
            raise line.error(_UNSUPPORTED[command])
        if command in ("parameter", "number", "wiener"):
            self._numbers(rest, command.replace("number", "constant"))
        elif command == "init":
            self.initial |= {key(each.name): each for each in self._values(rest)}
        elif command == "aux":
            self._output(rest)
        elif command == "global":
            self._event(rest)
        elif command == "set":
            self._set(rest)
        return None

    def _declare(self, statement: Statement, among: dict[str, Statement]) -> None:
        name, line = statement.name, statement.line
        if key(name) in ("t", "pi") and among is self.names:
            meaning = "the time" if key(name) == "t" else "the number 3.14159..."
            message = f"{name!r} is {meaning}, in upper or lower case. Choose another name, such as {name}0."
            raise line.error(message, statement.at)
        if (other := among.get(key(name))) is not None:
            hint = "Keep one of the two." if other.name == name else "Names ignore case, so rename one."
            message = f"{other.name!r} is defined in line {other.line.number} already. {hint}"
            raise line.error(message, statement.at)
        self._species += statement.kind == "species"
        if self._species > MOST_SPECIES:
            raise line.error(f"A text has {MOST_SPECIES} variables at most. Write a larger model in Python.")
        among[key(name)] = statement

    def _definition(self, line: Line) -> None:
        head, tree = self._parse(line, "definition").children
        name, *rest = head.children
        kind, arguments = "species" if head.data in ("rate", "derivative") else str(head.data), []
        if head.data == "derivative":
            if not re.fullmatch(r"[dD][^\W\d]\w*", name) or key(rest[1]) != "dt":
                raise line.error("A derivative is written dx/dt or x', and time is t.")
            name = name[1:]
        elif kind == "function":
            inside = line.text.partition("=")[0].partition("(")[2].replace(" ", "").lower()
            if inside == "0)":
                self.initial[key(name)] = Statement("value", str(name), tree, line)
                return
            if inside == "t+1)":
                raise line.error(_MAP)
            arguments = [key(each.children[0]) for each in rest if each.data == "name"]
            if len(set(arguments)) < len(rest):
                raise line.error(
                    "A function's arguments are different names, as in f(x, y) = x*y.", len(name)
                )
        elif kind == "quantity" and is_number(tree) and not line.text.startswith("!"):
            kind = "parameter"
        self._declare(Statement(kind, str(name), tree, line, 0, tuple(arguments), line.comment), self.names)

    def _values(self, line: Line) -> Iterator[Statement]:
        for item in self._parse(line, "values").children:
            name, *tree = item.children
            at = name.start_pos
            if re.match(r"[\w.)]", line.text[at - 1 : at]):
                raise line.error(f"An operator or a comma is missing before {name.value!r}.", at)
            if not tree and "=" in line.text and not line.text[:at].rstrip().endswith(",") and at:
                raise line.error(f"{name.value!r} has no value. Give it one, or put # before a comment.", at)
            yield Statement("value", str(name), tree[0] if tree else None, line, at)

    def _numbers(self, line: Line, kind: str) -> None:
        values = list(self._values(line))
        for each in values:
            doc = line.comment if len(values) == 1 else ""
            self._declare(dataclasses.replace(each, kind=kind, doc=doc), self.names)
            self._listed.add(key(each.name))
            if kind == "wiener":
                message = "A wiener variable is taken as 0. For noise, use with_noise in Python, or --noise."
                self.caution(line, message, each.at)

    def _output(self, line: Line) -> None:
        found = re.match(rf"([^\W\d][\w.]{{0,{_LONGEST_NAME - 1}}}) *=", line.text)
        if found is None:
            raise line.error("An output has the form aux name = formula.")
        rest = line[found.end() :]
        (tree,) = self._parse(rest, "formula").children
        self._declare(Statement("output", found[1], tree, rest), self.outputs)

    def _event(self, line: Line) -> None:
        sign = re.match(r"([-+]?1|0) +", line.text)
        if sign is None:
            raise line.error("global is followed by 1 or -1, as in global 1 x-2 {x=1; y=y/2}.")
        if sign[1] == "0":
            raise line.error("global 0 is not supported. Use 1 for a rise through 0, or -1 for a fall.")
        rest = line[sign.end() :]
        condition, *changes = self._parse(rest, "event").children
        if sign[1] == "-1":
            condition = Tree("signed", [Token("MINUS", "-"), condition])
        if not changes:
            raise rest.error("This event changes nothing. Add a change, such as {x=1}.", len(rest.text) - 1)
        pairs = [change.children for change in changes]
        made = tuple(Statement("value", str(name), tree, rest, name.start_pos) for name, tree in pairs)
        self.events.append(Event(Statement("value", "", condition, rest), made))

    def _set(self, line: Line) -> None:
        found = re.fullmatch(r"([^ {}]+) *\{([^{}]*)\}", line.text)
        if found is None:
            raise line.error("A set of values has the form set name {a=1, x=2}.")
        if found[1] in self.sets:
            raise line.error(f"There is a set named {found[1]!r} already. Rename one.")
        inside = line[found.start(2) : found.end(2)]
        self._options(inside)
        # Such a set may also name options, whose values are words and files.
        numbers = inside.sub(
            r"(?<![^ ,;])\w+ *= *(?=[^-+0-9. ,;])[^ ,;]+", lambda pair: self._word(inside, pair)
        )
        self.sets[found[1]] = list(self._values(numbers))

    def _word(self, line: Line, pair: re.Match[str]) -> str:
        name = pair[0].partition("=")[0].strip()
        if not is_option(name):
            raise line.error(f"In a set, {name} takes a number, as in {name}=0.5.", pair.start())
        return ""

    def _options(self, line: Line) -> None:
        """Options are ignored, but for those that change what the equations mean."""
        if found := re.search(r"\bmeth(od)? *= *d", line.text, re.IGNORECASE):
            raise line.error(f"This method makes each equation a map. {_MAP}", found.start())
        if found := re.search(r"\bfold *=", line.text, re.IGNORECASE):
            self.caution(line, "fold is ignored, so this variable is not wrapped around.", found.start())


def _command(word: str, rest: str) -> str | None:
    """The command that a line's first word stands for. XPPAUT goes by its first letter or two."""
    if re.match(r"\([^=]*\) *=(?!=)", rest):  # a function, with a space after its name
        return None
    for command in (*_COMMANDS, *_UNSUPPORTED):
        if command.startswith(word) or word.startswith(command[:3]):
            ignored = command in ("only", "bdry", "bndry", "boundary")
            return None if ignored and ("=" in rest or not command.startswith(word)) else command
    if re.match(r"\w+ *= *[-+.0-9]", rest):
        return {"p": "parameter", "i": "init", "n": "number"}.get(word[0])
    return None


def is_number(tree: Any) -> bool:
    """Whether a formula is a number as people write one: 2, -0.5, 1/3, 2*10^-3."""
    allowed = ("number", "signed", "factors", "powers", "group")
    signs = tree.scan_values(
        lambda token: isinstance(token, Token) and token.type in ("COMPARE", "AND", "NOT")
    )
    return all(node.data in allowed for node in tree.iter_subtrees()) and not any(signs)


_OPTIONS = re.compile(
    r"[xyz](p[1-8]?|plot|lo|hi|min|max)|(range|poi|auto|ps_|newt_|norm|par(?=m)|eps(?=[lus]$)|band)\w*|a?tol(er)?"
    r"|dt(min|max)?|ds(min|max)?|t0|total|trans(ient)?|meth(od)?|n(jmp|out|mesh|plot|tst|max|pr)|bounds?"
    r"|maxstor|delay|axes|phi|theta|output|seed|stoch|lt|jac_eps|tor_per|fold|vmaxpts|runnow|back|bell|colormap"
)


def is_option(name: str) -> bool:
    """Whether a name is that of one of XPPAUT's settings for solvers and plots."""
    return bool(_OPTIONS.fullmatch(key(name)))
