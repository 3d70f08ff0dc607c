"""A model's formulas, and the words in which the terminal, the report and LaTeX all present them."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import sympy

from .._core.model import Model
from .._core.tables import Printable, Table
from .solution import Working

# A label, and formulas or words. A formula that is a pair is an equation.
Line = tuple[str, tuple[Any, ...]]


@dataclasses.dataclass(frozen=True)
class Zero:
    """The equation polynomial = 0, to be written by falling powers of `variable`."""

    polynomial: Any
    variable: Any

    def __str__(self) -> str:
        return f"{self.polynomial} = 0"


def _text(item: Any) -> str:
    return " = ".join(map(str, item)) if isinstance(item, tuple) else str(item)


def _table(title: str, lines: list[Line]) -> Table:
    rows = [(label * (not i), _text(item)) for label, items in lines for i, item in enumerate(items)]
    return Table(title, ("quantity", "formula"), rows)


def _plain(value: Any) -> Any:
    if isinstance(value, sympy.MatrixBase | tuple | list):
        return [_plain(item) for item in (value if isinstance(value, tuple | list) else value.tolist())]
    return None if value is None else str(value)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SymbolicEquilibrium(Printable):
    """One equilibrium, in SymPy formulas. A formula that could not be found is None, and `lacks` says why.

    Attributes:
        species: The names of all variables, in the order of `state`.
        present: The names of those that are not 0.
        state: Each variable in terms of the parameters, and of `root` if there is one. A counter is NaN.
        polynomial: If the state has no closed form, the polynomial that is 0 at `root`. Each real root at
            which `exists` holds is an equilibrium.
        root: The symbol for that root.
        exists: The condition for the state to be real, with every present abundance positive.
        characteristic_polynomial: det(`eigenvalue` - Jacobian) there, in factors.
        stable_if: Where it exists, the condition for all eigenvalues to have negative real parts. Without a
            `state`, this and the polynomial are in terms of the species, and hold wherever `equations` do.
        eigenvalue: The symbol of the characteristic polynomial.
        equations: What is 0 there, in terms of the present species.
        lacks: What is missing, and why. Empty if nothing is.
    """

    species: tuple[str, ...]
    present: tuple[str, ...]
    state: tuple[Any, ...] | None = None
    polynomial: Any = None
    root: Any = None
    exists: Any = None
    characteristic_polynomial: Any = None
    stable_if: Any = None
    eigenvalue: Any = None
    equations: tuple[Any, ...] = ()
    lacks: str = ""
    _working: Working = dataclasses.field(default_factory=Working)
    _remark: str = ""

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON-ready text."""
        return {name: _plain(value) for name, value in vars(self).items() if not name.startswith("_")}

    def _title(self) -> str:
        *others, last = self.present or ("no species",)
        return (
            f"{', '.join(others)} and {last}"
            if others
            else last + " alone" * (0 < len(self.present) < len(self.species))
        )

    def _lines(self) -> list[Line]:
        working, lines = self._working, list[Line]()
        if self.state is None and working.zeros:
            lines.append(("It solves", tuple((zero, 0) for zero in working.zeros)))
        for symbol, value in working.values.items():
            label = "State" if value is not None else "A root of"
            item = Zero(working.zeros[0], symbol) if value is None else (symbol, value)
            if lines and lines[-1][0] in ("State", "Then") and value is not None:
                lines[-1] = (lines[-1][0], (*lines[-1][1], item))
            else:
                lines.append(("Then" if lines and value is not None else label, (item,)))
        if self.state is not None:
            lines.append(("Exists if", working.exists) if working.exists else ("Exists", ("always",)))
        single = [
            f for f in working.factors if not any(p.base == self.eigenvalue for p in f.atoms(sympy.Pow))
        ]
        if single:
            lines.append(("Eigenvalues", tuple((self.eigenvalue, self.eigenvalue - f) for f in single)))
        if larger := [factor for factor in working.factors if factor not in single]:
            lines.append(
                ("The others" if single else "Eigenvalues", tuple(Zero(f, self.eigenvalue) for f in larger))
            )
        if working.names:
            lines.append(("Here", tuple(working.names.items())))
        if working.factors:
            verdict = "never" if working.stable is None else "wherever it exists"
            lines.append(("Stable if", working.stable) if working.stable else ("Stable", (verdict,)))
        return lines + [("Note", (note,)) for note in (self.lacks, self._remark) if note]

    def _tables(self) -> list[Table]:
        return [_table(f"Equilibrium with {self._title()}", self._lines())]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Symbolic(Printable):
    """A model's algebra, in SymPy. `jaxchain.export` writes it as LaTeX.

    Attributes:
        model: The model.
        symbols: The symbol of each species and parameter, by name, such as "K" or "A[0,1]". The time is "t"
            if the rates read it, and the value of a conserved sum has the name that `totals` gives it.
        rates: The column of the rates du/dt.
        jacobian: The matrix of their derivatives by the species.
        equilibria: Each one that the algebra could not rule out, from the fewest species to the most.
        totals: For the name of each conserved sum, its formula.
        assumptions: The inequalities on the parameters that the formulas take for granted.
        lacks: Why `equilibria` is empty or partial. Empty if every face was examined.
    """

    model: Model
    symbols: Mapping[str, Any]
    rates: Any
    jacobian: Any
    equilibria: tuple[SymbolicEquilibrium, ...]
    totals: Mapping[str, Any]
    assumptions: tuple[Any, ...]
    lacks: str = ""

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON-ready data, with each formula as text."""
        return {
            "model": self.model.name,
            "symbols": list(self.symbols),
            "rates": _plain(list(self.rates)),
            "jacobian": _plain(self.jacobian),
            "equilibria": [point.to_dict() for point in self.equilibria],
            "totals": {name: str(total) for name, total in self.totals.items()},
            "assumptions": _plain(self.assumptions),
            "lacks": self.lacks,
        }

    def _premises(self) -> Iterator[Line]:
        if self.totals:
            yield "Conserved", tuple((self.symbols[name], total) for name, total in self.totals.items())
        params = [symbol for name, symbol in self.symbols.items() if name not in (*self.model.species, "t")]
        free = tuple(symbol for symbol in params if not symbol.is_positive)
        if len(free) < len(params) and self.equilibria:
            words = "All parameters are positive" + (", except those of any sign." if free else ".")
            yield "Assumed", (words, *(each for each in self.assumptions if each.rhs != 0))
            yield from [("Of any sign", (list(free),))] * bool(free)
        if self.lacks:
            yield "Note", (self.lacks,)

    def _tables(self) -> list[Table]:
        names = self.model.species
        lines: list[Line] = [(f"d{name}/dt", (rate,)) for name, rate in zip(names, self.rates, strict=True)]
        slopes = [
            (f"d({names[i]}')/d{names[j]}", (entry,)) for (i, j), entry in self.jacobian.todok().items()
        ]
        tables = [_table(f"Equations of {self.model.name}", [*lines, *self._premises()])]
        tables.append(_table("Entries of the Jacobian that are not 0", list(slopes)))
        return tables + [table for point in self.equilibria for table in point._tables()]
