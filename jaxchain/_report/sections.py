"""A report as sections of text, tables and figures: what the page shows and the folder of exports holds."""

import dataclasses
from collections.abc import Mapping

from .._core.model import Model
from .._core.tables import Table
from .analyses import Part, attempt
from .contents import TITLES, equilibrium_details, model_notes, model_tables, part_tables
from .figures import Drawing, house_style, painters


@dataclasses.dataclass(frozen=True)
class Section:
    """`tables` go by the names of their files. `problem` says why the section, or its figure, is missing."""

    name: str
    title: str
    notes: tuple[str, ...] = ()
    tables: Mapping[str, Table] = dataclasses.field(default_factory=dict)
    drawing: Drawing | None = None
    problem: Part | None = None


def sections(model: Model, parts: Mapping[str, Part]) -> list[Section]:
    found = [Section("model", "Model", tuple(model_notes(model)), model_tables(model))]
    paint = painters(model, parts)
    for name, title in TITLES.items():
        if name not in parts and name not in paint:
            continue
        part = parts.get(name, Part())
        tables = [] if part.result is None else part_tables(name, part.result)
        if name == "equilibria":
            tables += equilibrium_details(parts)
        with house_style():
            drawn = attempt(paint[name]) if name in paint else Part()
        # A warning that a table repeats is shown once.
        notes = [
            note
            for note in part.notes
            if not any(table.notes and table.notes[-1] in note for table in tables)
        ]
        named = {f"{name}_{number}" if number > 1 else name: t for number, t in enumerate(tables, 1)}
        problem = next((each for each in (part, drawn) if each.reason), None)
        found.append(Section(name, title, (*notes, *drawn.notes), named, drawn.result, problem))
    return found
