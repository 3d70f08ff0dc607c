"""A community as text: its rates, what is known of its structure, and the dimension of every number.

Nothing here imports jaxchain. The oracle reads the first wording of each term, in units in which everything
is near 1. jaxchain gets any wording, in any order and units.
"""

import dataclasses
import re
from typing import NamedTuple

import numpy as np


class Population(NamedTuple):
    members: tuple[str, ...]
    followers: tuple[str, ...] = ()  # present exactly when the members are, as the recovered
    fed: bool = False  # another population can give birth to it, as the infected to the susceptible


class Draw(NamedTuple):
    params: dict[str, float]
    initial: dict[str, float]


@dataclasses.dataclass
class Community:
    rng: np.random.Generator
    idioms: list[str] = dataclasses.field(default_factory=list)
    terms: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    unit: dict[str, str] = dataclasses.field(default_factory=dict)
    ranges: dict[str, tuple[float, float, str]] = dataclasses.field(default_factory=dict)
    wordings: list[tuple[str, ...]] = dataclasses.field(default_factory=list)
    populations: list[Population] = dataclasses.field(default_factory=list)
    edible: list[str] = dataclasses.field(default_factory=list)
    counters: list[str] = dataclasses.field(default_factory=list)
    drains: list[str] = dataclasses.field(default_factory=list)
    singular: list[set[str]] = dataclasses.field(default_factory=list)  # no Jacobian where all are 0
    content: dict[str, str] = dataclasses.field(default_factory=dict)  # the weights of a conserved total
    sink: str = ""  # where a closed cycle's losses go
    usual: tuple[float, ...] | float = 1.0  # the abundances around which the oracle looks for roots
    forced: bool = False  # whether a rate reads t, so that there are no equilibria

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability, idiom):
        if happens := self.rng.random() < probability:
            self.idioms.append(idiom)
        return happens

    def variable(self, name, unit=None):
        self.terms[name], self.unit[name] = [], self.unit[unit] if unit else name
        return name

    def param(self, letter, low, high, dimension="1"):
        """A new parameter, log-uniform in a range. Its dimension is written as "x/y/t", of variables."""
        name = f"{letter}{len(self.ranges)}"
        self.ranges[name] = (low, high, dimension)
        return name

    def either(self, *wordings):
        """A term with several equal forms. The first must keep its digits when a species is rare."""
        self.wordings.append(wordings)
        return f"(@{len(self.wordings) - 1}@)"

    def gain(self, name, term):
        self.terms[name].append(f"+ {term}")

    def lose(self, name, term):
        self.terms[name].append(f"- {term}")

    def move(self, source, target, term):
        self.lose(source, term)
        self.gain(target, term)

    def die(self, name, term):
        self.lose(name, term)
        if self.sink:
            self.gain(self.sink, f"{self.content[name]} * {term}")

    def rates(self, rng=None):
        """Each variable's rate: in the first wording, or in any, with its terms in any order."""
        chosen = [each[rng.integers(len(each)) if rng else 0] for each in self.wordings]
        texts = {}
        for name, terms in self.terms.items():
            text = " ".join(rng.permutation(terms) if rng else terms).removeprefix("+ ")
            while "@" in text:
                text = re.sub(r"@(\d+)@", lambda found: chosen[int(found[1])], text)
            texts[name] = text
        return texts

    def draw(self, number, seed):
        rng = np.random.default_rng([seed, 2, number])

        def between(low, high):
            return float(low * (high / low) ** rng.random())

        params = {name: between(low, high) for name, (low, high, _) in self.ranges.items()}
        initial = {name: 0.0 if name in self.counters else between(0.1, 1.5) for name in self.terms}
        for population in self.populations:  # a newcomer often arrives in one stage or patch
            if len(population.members) > 1 and rng.random() < 0.3:
                initial[population.members[rng.integers(len(population.members))]] = 0.0
        return Draw(params, initial)

    def units(self, rng):
        """The number that stands for 1 of each variable, and of time."""
        sizes = {unit: float(10 ** rng.uniform(-9, 9)) for unit in dict.fromkeys(self.unit.values())}
        return {name: sizes[unit] for name, unit in self.unit.items()} | {"t": 10 ** rng.uniform(-3, 3)}

    def converted(self, draw, units):
        return Draw(
            {name: value * eval(self.ranges[name][2], {}, units) for name, value in draw.params.items()},
            {name: value * units[name] for name, value in draw.initial.items()},
        )
