"""The values of formulas for many sets of parameters at once. No code is generated, so names stay text."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special
import sympy

_DIGITS = 60
_FOLDED = {"Add": np.add, "Mul": np.multiply, "Min": np.minimum, "Max": np.maximum}
_FOLDED |= {"And": np.logical_and, "Or": np.logical_or, "Xor": np.logical_xor}
_RULES: dict[str, Any] = {
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    **{"Pow": np.power, "Abs": np.abs, "Mod": np.mod, "ceiling": np.ceil, "Heaviside": np.heaviside},
    **{"StrictGreaterThan": np.greater, "GreaterThan": np.greater_equal, "Equality": np.equal},
    **{"StrictLessThan": np.less, "LessThan": np.less_equal, "Unequality": np.not_equal},
    **{"Not": np.logical_not, "ITE": np.where, "loggamma": scipy.special.gammaln, "re": np.real},
    "polygamma": lambda order, x: scipy.special.polygamma(int(order), x),
    "ExprCondPair": lambda value, condition: (value, condition),
    "Piecewise": lambda *pairs: np.select(
        [np.asarray(p[1], bool) for p in pairs], [p[0] for p in pairs], np.nan
    ),
}


class Values:
    """Call it on a formula. Parts that formulas share are computed once, and what is not real is NaN."""

    def __init__(self, symbols: Mapping[Any, Any]) -> None:
        self._known = {**symbols, sympy.true: np.True_, sympy.false: np.False_}

    def __call__(self, formula: Any) -> Any:
        if formula not in self._known:
            name, args = type(formula).__name__, [self(arg) for arg in formula.args]
            with np.errstate(all="ignore"):
                if not args:
                    value = np.float64(formula if formula.is_extended_real else np.nan)
                elif name in _FOLDED:
                    value = functools.reduce(_FOLDED[name], args)
                else:
                    value = (_RULES.get(name) or getattr(np, name, None) or getattr(scipy.special, name))(
                        *args
                    )
            self._known[formula] = value
        return self._known[formula]

    def real_roots(self, polynomial: Any, root: Any, count: int) -> np.ndarray:
        """As (degree, count), with NaN for those that are complex."""
        parts: dict[int, Any] = {}
        for term in sympy.Add.make_args(polynomial):
            coefficient, power = term.as_coeff_exponent(root)
            parts[int(power)] = parts.get(int(power), np.zeros(count)) + self(coefficient)
        degree = max(parts)
        companion = np.zeros((count, degree, degree)) + np.eye(degree, k=-1)
        with np.errstate(all="ignore"):
            for power in parts.keys() - {degree}:
                companion[:, 0, degree - 1 - power] = -parts[power] / parts[degree]
        good: Any = np.isfinite(companion).all(axis=(1, 2))
        roots = np.linalg.eigvals(np.where(good[:, None, None], companion, 0)).T
        return np.where((roots.imag == 0) & good, roots.real, np.nan)


class PreciseValues:
    """The same for one set of the parameters, slowly, with so many digits that cancellation does no harm."""

    def __init__(self, symbols: Mapping[Any, Any]) -> None:
        self._known = {symbol: sympy.Float(value, _DIGITS) for symbol, value in symbols.items()}

    def __call__(self, formula: Any) -> Any:
        if formula not in self._known:
            try:
                value = formula.func(*map(self, formula.args)) if formula.args else formula
            except (TypeError, ValueError):  # a comparison with what is not real
                value = sympy.false if formula.is_Relational else sympy.nan
            if isinstance(value, sympy.Expr) and not value.is_Rational:
                value = value.evalf(_DIGITS) if value.is_real else sympy.nan
            self._known[formula] = value
        return self._known[formula]

    def real_roots(self, polynomial: Any, root: Any, count: int) -> list[Any]:
        terms = [term.as_coeff_exponent(root) for term in sympy.Add.make_args(polynomial)]
        numbers = [(self(coefficient), power) for coefficient, power in terms]
        if any(number is sympy.nan for number, _ in numbers):
            return []
        exact = sympy.Poly(sum(sympy.Rational(number) * root**power for number, power in numbers), root)
        return [each.evalf(_DIGITS) for each in exact.real_roots(radicals=False)]
