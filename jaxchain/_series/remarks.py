"""What the reader left out or assumed."""

import dataclasses
from collections.abc import Iterable


@dataclasses.dataclass
class Remarks:
    """All `notes` are kept with the result. The `cautions` among them may cost a value, so they also warn."""

    notes: list[str] = dataclasses.field(default_factory=list)
    cautions: list[str] = dataclasses.field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def caution(self, text: str) -> None:
        if text not in self.cautions:
            self.notes.append(text)
            self.cautions.append(text)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few distinct items, for a message."""
    distinct = list(dict.fromkeys(items))
    shown = ", ".join(f"{item!r:.60}" for item in distinct[:most])
    return shown if len(distinct) <= most else f"{shown} and {len(distinct) - most} more"


def lines(numbers: Iterable[int]) -> str:
    distinct = sorted(set(numbers))
    return f"line{'s' * (len(distinct) > 1)} {listing(distinct)}"
