"""A checked claim, and all the claims of one call."""

import collections
import dataclasses
import enum
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from .._core.errors import unknown_name
from .._core.result import Result
from .._core.tables import Table, format_cell

FORMAT_VERSION = 1
_WIDTH = 100


class Verdict(enum.StrEnum):
    """How what a paper states compares with what its equations give."""

    REPRODUCED = "reproduced"
    RECOVERED = "reproduced with recovered values"
    DIFFERS = "differs"
    NOT_CHECKED = "not checked"


@dataclasses.dataclass(frozen=True, repr=False)
class Claim(Result):
    """One statement of a paper, beside what was computed.

    Attributes:
        id: Such as "SF4": the model's initials and a number.
        model: The id of the built-in model.
        claim: The statement, in our words.
        published: What the paper gives for each quantity that was compared.
        computed: The same quantities as computed, from recovered values where those were needed.
            None stands for one that could not be found.
        agrees: For each quantity, whether the two agree; None if it could not be found.
        verdict: "reproduced", "reproduced with recovered values", "differs" or "not checked".
        evidence: What else was found, and what could not be checked.
    """

    id: str
    model: str
    claim: str
    published: Mapping[str, Any]
    computed: Mapping[str, Any]
    agrees: Mapping[str, bool | None]
    verdict: Verdict
    evidence: str

    def _tables(self) -> list[Table]:
        title = f"{self.id}: {self.verdict}\n{textwrap.fill(self.claim, _WIDTH)}"
        columns = ("quantity", "published", "computed", "agrees")
        return [Table(title, columns, comparison_rows(self), textwrap.wrap(self.evidence, _WIDTH))]


@dataclasses.dataclass(frozen=True, repr=False)
class Reproduction(Result):
    """The claims of one or more papers. Iterate over it, or take one by its id: `result["SF4"]`.

    Attributes:
        claims: The claims, paper by paper.
        files: The figures and tables that were written.
        seed: The seed of the random cases on which theorems were tried.
    """

    claims: tuple[Claim, ...]
    files: tuple[Path, ...]
    seed: int

    def __iter__(self) -> Iterator[Claim]:
        return iter(self.claims)

    def __len__(self) -> int:
        return len(self.claims)

    def __getitem__(self, id: str) -> Claim:
        for claim in self.claims:
            if claim.id == id:
                return claim
        raise unknown_name("claim", id, [claim.id for claim in self.claims])

    def _data(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "seed": self.seed, "claims": self.claims}

    def _tables(self) -> list[Table]:
        counts = collections.Counter((claim.model, claim.verdict) for claim in self.claims)
        models = dict.fromkeys(claim.model for claim in self.claims)
        rows = [(model, *(counts[model, verdict] for verdict in Verdict)) for model in models]
        notes = ["A difference may be a slip of typesetting that leaves the paper's own numbers intact."]
        summary = Table("Verdicts", ("model", *Verdict), rows, notes)
        return [*(table for claim in self.claims for table in claim._tables()), summary]


def comparison_rows(claim: Claim) -> list[tuple[str, str, str, str]]:
    """Each quantity with its published and computed value, and whether they agree, as text."""
    rows = []
    for name, published in claim.published.items():
        digits = 6 if _text(published, 5) == _text(published, 10) else 10
        agrees = format_cell(claim.agrees[name])
        rows.append((name, _text(published, digits), _text(claim.computed[name], digits), agrees))
    return rows


def _text(value: Any, digits: int) -> str:
    if value is None:
        return "not computed"
    if isinstance(value, Mapping):
        cases = f" in {value['cases']:,} cases" if "cases" in value else ""
        return f"{value['exceptions']:,} exception{'s' * (value['exceptions'] != 1)}{cases}"
    if isinstance(value, list):
        return f"({', '.join(_text(item, digits) for item in value)})"
    return f"{value:.{digits}g}" if isinstance(value, float) else format_cell(value)
