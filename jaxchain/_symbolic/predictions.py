"""What formulas predict for many random sets of parameters, and the few sets at which to test that."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from .._core.model import Model
from .._core.values import bounds_of, value_of
from .numbers import Values
from .result import SymbolicEquilibrium

# Values lie within these factors of the model's own, the nearest first, since they lose the fewest digits.
SPREADS = np.repeat([1.5, 4.0, 20.0], 600)
_CLEAR = 1e-6  # the share of the largest eigenvalue from which a real part has a sure sign


def random_values(model: Model, symbols: Mapping[str, Any]) -> dict[Any, np.ndarray]:
    """Sets of the parameters that keep their bounds and their symbols' signs."""
    rng, drawn = np.random.default_rng(0), {}
    for name, symbol in symbols.items():
        own, (lo, hi) = float(value_of(model, name)), bounds_of(model, name)
        values = (own or 0.1) * SPREADS ** rng.uniform(-1, 1, len(SPREADS))
        if not symbol.is_positive:
            values *= np.where((SPREADS.max() == SPREADS) & (rng.random(len(SPREADS)) < 0.3), -1, 1)
        inside = rng.uniform(0.05, 0.95, len(SPREADS))
        reach = min(hi - lo, abs(own) or 1)
        drawn[symbol] = np.select(
            [values >= hi, values <= lo], [hi - inside * reach, lo + inside * reach], values
        )
    return drawn


def telling_sets(
    point: SymbolicEquilibrium,
    sets: Mapping[Any, np.ndarray],
    species: Sequence[Any],
    jacobian: Any,
    totals: int,
) -> list[int]:
    """The first set at which each condition alone fails, all hold, or the formulas look wrong."""
    count = len(SPREADS)
    roots = np.zeros((1, count))
    if point.root is not None:
        roots = Values(sets).real_roots(point.polynomial, point.root, count)
    values = Values({**sets, **dict.fromkeys(species, np.float64(1)), point.root: roots})

    def table(formulas: Sequence[Any]) -> np.ndarray:
        return np.array([np.broadcast_to(values(each), roots.shape) for each in formulas])

    state = table(point.state or ())
    needs, wants = (
        table(sympy.And.make_args(each))
        for each in (point.exists, sympy.false if point.stable_if is None else point.stable_if)
    )
    exists = needs.all(axis=0) & np.isfinite(roots)
    stable = exists & wants.all(axis=0)
    only = [*(~needs & (needs.sum(axis=0) == len(needs) - 1))]
    only += [*(exists & ~wants & (wants.sum(axis=0) == len(wants) - 1))]
    # A condition that is missing would show where the Jacobian, or the state's sign, says otherwise.
    moving = [i for i, each in enumerate(point.state or ()) if each is not sympy.nan]
    values = Values({**sets, **dict(zip(species, state, strict=True))})
    growth = _growth(np.moveaxis(table(jacobian.extract(moving, moving)), 0, -1), len(moving), totals)
    abundances = [each.is_positive and each.name in point.present for each in species]
    positive = (state[np.array(abundances, bool)] > 0).all(axis=0)
    suspect = [
        stable & (growth > _CLEAR),
        exists & ~stable & (growth < -_CLEAR),
        exists != positive,
    ]
    cases = (exists, *suspect, stable, *only)
    return [int(case.any(axis=0).argmax()) for case in cases if case.any()]


def _growth(entries: np.ndarray, count: int, totals: int) -> np.ndarray:
    """Each matrix's largest real part over its largest eigenvalue, without the 0 of each total."""
    matrices = entries.reshape(*entries.shape[:-1], count, count).astype(float)
    spectra: Any = np.linalg.eigvals(
        np.where(np.isfinite(matrices).all(axis=(-2, -1), keepdims=True), matrices, 0)
    )
    spectra = np.take_along_axis(spectra, np.argsort(np.abs(spectra)), -1)[..., totals:]
    return spectra.real.max(axis=-1) / (np.abs(spectra[..., -1]) + np.finfo(float).tiny)
