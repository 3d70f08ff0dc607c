"""A report as one web page that needs no other file, no network and no script."""

import base64
import io
import itertools
import textwrap
import urllib.parse
import warnings
from collections.abc import Mapping, Sequence

import jinja2
import matplotlib
from matplotlib.figure import Figure

from .. import __version__
from .._core.tables import Table, format_cell
from .analyses import Part, Request
from .cells import for_reading, numeric_columns
from .contents import TITLES, findings
from .export import table_text
from .figures import house_style
from .provenance import script, settings_table, versions_table
from .sections import Section

FORMAT_VERSION = 1


def page_text(request: Request, parts: Mapping[str, Part], sections: Sequence[Section], command: str) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        cell=format_cell, numeric=numeric_columns, readable=for_reading, svg=_svg_uri, download=_table_uri
    )
    return environment.get_template("page.html.jinja").render(
        model=request.model,
        paragraphs=_paragraphs(request.model.doc),
        findings=[(name, TITLES[name], words) for name, words in findings(parts)],
        sections=sections,
        command=command,
        script=script(request),
        records={"settings": settings_table(parts), "versions": versions_table()},
        version=__version__,
        format_version=FORMAT_VERSION,
    )


def _paragraphs(doc: str) -> list[tuple[bool, str]]:
    """The blocks of a docstring, each with whether its layout must be kept, as that of equations must."""
    blocks = [list(lines) for filled, lines in itertools.groupby(doc.splitlines(), _is_filled) if filled]
    # Equations lose their indentation where only they follow the first line.
    return [
        (
            any(line[0].isspace() for line in lines) or all("=" in line for line in lines),
            textwrap.dedent("\n".join(lines)),
        )
        for lines in blocks
    ]


def _is_filled(line: str) -> bool:
    return bool(line.strip())


def _svg_uri(figure: Figure) -> str:
    """As an image, a figure can neither run a script nor clash with the ids of another."""
    content = io.BytesIO()
    with house_style(), matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser sets the text, in any script
        figure.savefig(content, format="svg", dpi=200, bbox_inches="tight", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"


def _table_uri(table: Table, suffix: str) -> str:
    kind = "text/csv" if suffix == ".csv" else "application/x-tex"
    return f"data:{kind};charset=utf-8,{urllib.parse.quote(table_text([table], suffix), safe=',+')}"
