"""SymPy formulas as nested lists: the name of an operation, and then its arguments.

SymPy evaluates any text that it is given, so text reaches it only as the name of a symbol.
"""

from typing import Any

import sympy

_OPERATIONS = frozenset(
    """Add Mul Pow Abs Min Max Mod exp log sin cos tan sinh cosh tanh asin acos atan atan2 erf sign floor
    ceiling re im LambertW Heaviside Piecewise Tuple And Or Not Equality Unequality GreaterThan LessThan
    StrictGreaterThan StrictLessThan""".split()  # noqa: SIM905
)
_CONSTANTS = {str(each): each for each in (sympy.true, sympy.false, sympy.pi, sympy.E, sympy.I)}
_CONSTANTS |= {str(each): each for each in (sympy.nan, sympy.oo, -sympy.oo, sympy.zoo)}


def formula_tree(formula: Any) -> list[Any]:
    """Raises LookupError for an operation that is not on the list."""
    kind = type(formula).__name__.replace("ExprCondPair", "Tuple")
    if isinstance(formula, sympy.MatrixBase):
        return ["Matrix", *formula.shape, *map(formula_tree, formula)]
    if kind == "Symbol":
        return [kind, formula.name, *([fact, bool(holds)] for fact, holds in formula.assumptions0.items())]
    if isinstance(formula, sympy.Rational):
        return ["Rational", int(formula.p), int(formula.q)]
    if kind == "Float":
        return [kind, float(formula)]
    if kind in _OPERATIONS:
        return [kind, *map(formula_tree, formula.args)]
    if str(formula) in _CONSTANTS:
        return [str(formula)]
    raise LookupError(kind)


def formula_from(tree: list[Any]) -> Any:
    kind, *parts = tree
    if kind == "Matrix":
        return sympy.ImmutableMatrix(int(parts[0]), int(parts[1]), list(map(formula_from, parts[2:])))
    if kind == "Symbol":
        return sympy.Symbol(str(parts[0]), **{str(fact): bool(holds) for fact, holds in parts[1:]})
    if kind == "Rational":
        return sympy.Rational(int(parts[0]), int(parts[1]))
    if kind == "Float":
        return sympy.Float(float(parts[0]))
    if kind in _OPERATIONS:
        return getattr(sympy, kind)(*map(formula_from, parts), evaluate=False)
    return _CONSTANTS[kind]
