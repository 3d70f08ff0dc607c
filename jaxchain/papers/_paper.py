"""A paper as data: its statements, figures and tables; and the rule that gives a statement its verdict."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from .._core.files import json_ready
from .._core.model import Model
from ._published import Published, Tally, agrees
from ._results import Claim, Verdict
from ._trials import Trials

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Finding:
    """What was computed for a statement: a value for each published quantity, in the same order.

    Attributes:
        values: From the paper's own parameter values, or from random ones. None if there are none.
        evidence: Further results, as sentences.
        recovered: From parameter values that were inferred from the paper's results.
    """

    values: list[Any] | None
    evidence: str = ""
    recovered: list[Any] | None = None


Measure = Callable[[Trials], Finding]


@dataclasses.dataclass(frozen=True)
class Statement:
    """What a paper says, and the function that computes the same quantities."""

    id: str
    text: str
    published: Mapping[str, Any]
    measure: Measure


@dataclasses.dataclass
class Paper:
    """What one paper holds.

    Attributes:
        model: Its model.
        scenarios: The scenarios that stand for its figures and simulations.
        tables: For each of its tables by number, the scenario whose parameter values it lists, or None
            if it gives only their meanings.
        recovered: Whether those values are inferred ones.
        spread: Random parameters lie within this factor of the defaults.
        figures: For each of its figures by number, a function that draws it.
    """

    model: Model
    scenarios: tuple[str, ...]
    tables: Mapping[int, str | None]
    recovered: bool = False
    spread: float = 5.0
    statements: list[Statement] = dataclasses.field(default_factory=list)
    figures: dict[int, Callable[[], "Figure"]] = dataclasses.field(default_factory=dict)

    def states(self, id: str, text: str, published: Mapping[str, Any]) -> Callable[[Measure], Measure]:
        """A decorator that adds a statement, with the function that computes its quantities."""

        def add(measure: Measure) -> Measure:
            self.statements.append(Statement(id, text, published, measure))
            return measure

        return add

    def findings(self, seed: int) -> list[Finding]:
        trials = Trials(self.model, self.spread, seed)
        return [statement.measure(trials) for statement in self.statements]

    def check(self, seed: int) -> list[Claim]:
        return [
            judge(self.model.name, *pair) for pair in zip(self.statements, self.findings(seed), strict=True)
        ]


def judge(model: str, statement: Statement, finding: Finding) -> Claim:
    """Compare with the paper's own values first, and with recovered ones only if those do not agree."""
    names = list(statement.published)
    values: list[Any] = [None] * len(names)
    agreement: list[bool | None] = [None] * len(names)
    verdict = Verdict.NOT_CHECKED
    for attempt, success in ((finding.values, Verdict.REPRODUCED), (finding.recovered, Verdict.RECOVERED)):
        if attempt is None:
            continue
        values = attempt
        agreement = [agrees(*pair) for pair in zip(statement.published.values(), values, strict=True)]
        if agreement and all(agreement):
            verdict = success
            break
        verdict = Verdict.DIFFERS if False in agreement else Verdict.NOT_CHECKED
    sampled = verdict != Verdict.DIFFERS and any(isinstance(value, Tally) for value in values)
    caveat = "Random cases are evidence, and no proof." if sampled else ""
    return Claim(
        id=statement.id,
        model=model,
        claim=statement.text,
        published={name: _plain(value) for name, value in statement.published.items()},
        computed=dict(zip(names, map(_plain, values), strict=True)),
        agrees=dict(zip(names, agreement, strict=True)),
        verdict=verdict,
        evidence=f"{finding.evidence} {caveat}".strip(),
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Published):
        return value.plain()
    return json_ready(dataclasses.asdict(value) if isinstance(value, Tally) else value)
