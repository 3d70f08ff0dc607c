"""Tables as LaTeX, with users' text kept as text."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from .._core.notation import GREEK, as_formula
from .._core.tables import Table, format_cell
from .cells import numeric_columns

_HEADER = "% Needs \\usepackage{booktabs} and \\usepackage{graphicx}.\n"
_ROWS_ON_A_PAGE = 36
_LONG_TEXT = 40
_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
_NUMBER = re.compile(r"(?:[-+]?(?:\d+\.?\d*(?:e[-+]\d+)?|inf)i?){1,2}")
_SPECIAL = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    # After the end of a row, these would be read as its options.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
}
# pdfLaTeX sets Greek only in formulas.
_REPLACEMENTS = str.maketrans(_SPECIAL | {letter: f"$\\{name}$" for letter, name in GREEK.items()})


def escape(text: str) -> str:
    """`text` on one line, as LaTeX must get it to print it unchanged."""
    line = "".join(filter(str.isprintable, " ".join(text.split())))
    return re.sub("-(?=-)", "-{}", line.translate(_REPLACEMENTS))


def latex_text(tables: Iterable[Table]) -> str:
    return _HEADER + "\n".join(map(table_floats, tables))


def table_floats(table: Table) -> str:
    """One float for each page of rows. The first has the caption, and the last the notes."""
    starts, lines = range(0, max(len(table.rows), 1), _ROWS_ON_A_PAGE), []
    for start in starts:
        lines += [r"\begin{table}[htbp]", r"\centering"]
        if table.title and not start:
            lines.append(f"\\caption{{{escape(table.title)}}}\\smallskip")
        if table.rows:
            lines += _tabular(table.columns, table.rows[start : start + _ROWS_ON_A_PAGE])
        if table.notes and start == starts[-1]:
            lines.append(f"\\par\\smallskip{{\\footnotesize {escape(' '.join(table.notes))}\\par}}")
        lines += [r"\end{table}", *[r"\clearpage"] * (start != starts[-1])]
    return "\n".join(lines) + "\n"


def _tabular(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    widths = [max(len(format_cell(cell)) for cell in column) for column in zip(*rows, strict=True)]
    layout = "".join(
        "r" if numeric else r"p{0.45\linewidth}" if width > _LONG_TEXT else "l"
        for numeric, width in zip(numeric_columns(rows), widths, strict=True)
    )
    head, *body = (" & ".join(map(_cell, row)) + r" \\" for row in (columns, *rows))
    opening = [_SHRINK_TO_FIT, f"\\begin{{tabular}}{{{layout}}}", r"\toprule"]
    return [*opening, head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}}"]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return f"${formula}$" if (formula := as_formula(value)) else escape(value)
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    return ", ".join(map(_number, format_cell(value).split(", ")))


def _number(text: str) -> str:
    if not _NUMBER.fullmatch(text):
        return "--" if text == "nan" else escape(text)
    powers = re.sub(r"e([-+]\d+)", lambda found: rf"\times10^{{{int(found[1])}}}", text)
    formula = powers.replace("inf", r"\infty ").strip()
    # Braces keep a line from breaking inside the number.
    return f"${{{formula}}}$" if re.search(r"\d[-+\\]", formula) else f"${formula}$"
