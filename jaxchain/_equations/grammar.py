"""The grammar of a statement, and what to tell someone who breaks it.

The order of operations is XPPAUT's, from the loosest: `+ - |`, then `* / &`, then a sign or `not`, then `^`
and the comparisons. Each level reads from left to right. A chain of one level is a single flat node, so only
parentheses make a tree deep.
"""

import functools
import re
from collections.abc import Iterator

import lark
from lark import Token, Tree

from .lines import Line

MOST_NESTING = 40  # far more than people write, and far less than Python's stack holds
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_GRAMMAR = r"""
definition: head "=" terms ";"?
formula: terms ";"?
values: (value | "," | ";")*
event: (terms | "{" terms "}") "{" (change | ";")* "}"

head: NAME "'" -> rate
    | NAME DIVIDE NAME -> derivative
    | "!"? NAME -> quantity
    | NAME "(" terms ("," terms)* ")" -> function
value: NAME ("=" terms)?
change: NAME "=" terms

?terms: factors ((PLUS | MINUS | OR) factors)*
?factors: unary ((TIMES | DIVIDE | AND) unary)*
?unary: powers | (PLUS | MINUS | NOT)+ powers -> signed
?powers: atom ((POWER | COMPARE) operand)*
?operand: atom | (PLUS | MINUS) atom -> signed
?atom: NUMBER -> number
    | NAME -> name
    | NAME "'" -> primed
    | NAME "(" terms ("," terms)* ")" -> call
    | "(" terms ")" -> group
    | IF "(" terms ")" "then"i "(" terms ")" "else"i "(" terms ")" -> choice
    | SUM "(" terms "," terms ")" "of"i "(" terms ")" -> total

IF: "if"i
SUM: "sum"i
NOT: "not"i
PLUS: "+"
MINUS: "-"
TIMES: "*"
DIVIDE: "/"
AND: "&"
OR: "|"
POWER.2: "^" | "**"
COMPARE.2: "<=" | ">=" | "==" | "!=" | "<" | ">"
NAME: /[^\W\d]\w*/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
%ignore " "
"""
_KEYWORDS = ("if", "then", "else", "sum", "of", "not")
_IN_PLACE_OF = {
    "%": "For a remainder write mod(x, y), and for a comment #.",
    "\\": "A backslash continues a line, and must come last. For \\frac{a}{b} write (a)/(b).",
    "\u221a": "Write sqrt(x).",
    ".": "A name holds letters, digits and _, and a number has one point at most.",
    ":": "A definition has the form name = formula.",
    "]": "To group terms, use round parentheses.",
}
_CHOICE = "A choice has the form if(x > 1)then(a)else(b)."


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(
        _GRAMMAR, parser="lalr", lexer="basic", start=["definition", "formula", "values", "event"]
    )


def parse(line: Line, form: str) -> Tree[Token]:
    _check_parentheses(line)
    try:
        return _parser().parse(line.text, start=form)
    except lark.UnexpectedCharacters as error:
        at = error.pos_in_stream or 0
        hint = _IN_PLACE_OF.get(error.char, "Remove it, or put # before a comment.")
        raise line.error(f"The character {error.char!r} means nothing here. {hint}", at) from None
    except lark.UnexpectedToken as error:
        at = len(line.text) if error.token.type == "$END" else error.token.start_pos
        raise line.error(
            _unexpected(line.text[:at].rstrip(), error.token, error.expected, form), at
        ) from None


def _check_parentheses(line: Line) -> None:
    opened: list[int] = []
    for found in re.finditer("[()]", line.text):
        if found[0] == "(":
            opened.append(found.start())
        elif not opened:
            raise line.error("This parenthesis closes none. Remove it, or add its partner.", found.start())
        else:
            opened.pop()
        if len(opened) > MOST_NESTING:
            message = f"Parentheses may be nested {MOST_NESTING} deep at most. Give the inner part a name."
            raise line.error(message, found.start())
    if opened:
        message = "This parenthesis is never closed. Add ), or end the line with \\ if the formula goes on."
        raise line.error(message, opened[-1])


def _unexpected(before: str, token: Token, expected: set[str], form: str) -> str:
    last = re.findall(r"[\w.]+$|.$|$", before[-60:])[0]
    after_value = bool(re.match(r"[\w.)]", last))
    for word in (last.lower(), token.lower()):
        if word in _KEYWORDS and (word == last.lower() or not after_value):
            usage = {
                "sum": "A sum has the form sum(1, 3)of(i').",
                "not": "A negation has the form not(x > 1).",
            }
            return f"{usage.get(word.replace('of', 'sum'), _CHOICE)} {word!r} cannot be a name."
    if expected & {"THEN", "ELSE"} or (token == "," and re.search(r"\bif *\(", before, re.IGNORECASE)):
        return _CHOICE
    if form == "values" and token.type == "NUMBER" and last in ",;":
        return "A number has no name here. Write name=number, and a decimal point, not a comma: a=0.5."
    if form == "definition" and "=" not in before:
        if not before and token.type in ("PLUS", "MINUS", "TIMES", "DIVIDE"):
            return "If this line continues the one above, end that one with a backslash, \\."
        if token == "'" == last:
            return "Only first derivatives are supported. Write x' = v, and then v' = ..."
        return "A line has the form x' = formula, dx/dt = formula, name = formula or f(x) = formula."
    if token.type == "$END":
        if form == "event":
            return "An event has the form global 1 x-2 {x=1; y=y/2}."
        return "The formula stops short. Finish it, or end the line with \\ if it goes on."
    if after_value and token.type in ("NAME", "NUMBER", "LPAR", "IF", "SUM"):
        return f"An operator is missing. For a product, write {last}*{token}{'...)' * (token == '(')}."
    hints = {
        "=": "Put each definition on its own line. To compare two values, write ==.",
        ",": "Put each definition on its own line. A decimal is written with a point: 0.5.",
        ";": "Put each definition on its own line.",
        "{": "To group terms, use round parentheses.",
        "&": "Write & once.",
        "|": "For 'or' write | once, and for an absolute value abs(x).",
    }
    wanted = "A number, a name or a parenthesis must come first." if "NUMBER" in expected else "Remove it."
    return f"{token.value!r} cannot stand here. {hints.get(token, wanted)}"


def surprises(tree: Tree[Token]) -> Iterator[tuple[str, int]]:
    """Each place where XPPAUT's order of operations is not that of mathematics, with what to say of it."""
    tight = (
        "As in XPPAUT, a comparison binds as tightly as a power, so x > a + b means (x > a) + b. "
        "Add parentheses to say what you mean, as in x > (a + b)."
    )
    for node in tree.iter_subtrees_topdown():
        signs = [child for child in node.children if isinstance(child, Token)]
        if node.data == "powers" and len(signs) > 1 and (signs[1] not in COMPARISONS or len(signs) > 2):
            chain = "As in XPPAUT, a^b^c means (a^b)^c. Add parentheses to say what you mean."
            yield tight if any(sign in COMPARISONS for sign in signs) else chain, signs[1].start_pos or 0
        elif node.data == "powers" and len(signs) > 1 and signs[0] in COMPARISONS:
            yield (
                "As in XPPAUT, a < x < b means (a < x) < b. Write (a < x) & (x < b).",
                signs[1].start_pos or 0,
            )
        elif node.data in ("terms", "factors", "signed") and set(signs) & set("+-*/"):
            for child in node.children:
                if isinstance(child, Tree) and child.data == "powers":
                    yield from ((tight, sign.start_pos or 0) for sign in _comparisons(child))


def _comparisons(node: Tree[Token]) -> list[Token]:
    return [child for child in node.children if isinstance(child, Token) and child in COMPARISONS]
