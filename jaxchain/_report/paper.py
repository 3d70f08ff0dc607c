"""A model's analysis as a section of a paper, in LaTeX."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._core.model import Model
from .._core.tables import Table
from .cells import for_reading
from .contents import model_notes, model_tables
from .latex import escape, table_floats

if TYPE_CHECKING:
    from .._symbolic.result import Symbolic

_OPENING = r"""% A section for a paper: \input it, after \usepackage{amsmath,graphicx}.
% Its tables use booktabs if that is loaded.
% It also compiles on its own, by the next lines, which do nothing inside a document.
\expandafter\ifx\csname @nodocument\endcsname\relax \let\endofanalysis\relax \else
\documentclass{article}\usepackage[a4paper,margin=25mm]{geometry}\usepackage{amsmath,graphicx}
\def\endofanalysis{\end{document}}\begin{document}\fi
\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}\providecommand{\bottomrule}{\hline}
\providecommand{\formulalines}[1]{\raggedright\leftmargin=#1\labelwidth=#1\advance\labelwidth-\labelsep
  \advance\leftmargin2em\itemindent=-2em
  \itemsep=0pt\parsep=0pt\lineskiplimit=5pt\lineskip=5pt\renewcommand{\makelabel}[1]{\textit{##1}\hfil}}
"""


def section_text(model: Model, found: Symbolic | str, results: Sequence[Table] = ()) -> str:
    """`found` is the model's formulas, or why there are none. `results` are those at its parameter values."""
    from .formulas import STAR_NOTE, as_latex, equilibrium_blocks, model_blocks

    lines = [_OPENING, f"\\section{{Analysis of {escape(model.name)}}}", r"\subsection{The model}"]
    lines += [
        f"{escape(note)}\n"
        for note in (*model_notes(model), *[f"Source: {model.citation}"] * bool(model.citation))
    ]
    lines += [f"{escape(found)}\n"] if isinstance(found, str) else map(as_latex, model_blocks(found))
    if not isinstance(found, str) and found.equilibria:
        lines += [r"\subsection{Equilibria and their stability}", f"{escape(STAR_NOTE)}\n"]
        lines += map(as_latex, equilibrium_blocks(found.equilibria, found.symbols))
    if results:
        lines += [
            r"\subsection{Numerical results}",
            "The tables hold the model's values, and the results at them.\n",
        ]
        tables = (*(table for table in model_tables(model).values() if table.rows), *results)
        lines += [table_floats(for_reading(table)) for table in tables]
    return "\n".join([*lines, r"\endofanalysis", ""])
