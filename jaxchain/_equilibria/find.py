"""Every equilibrium of one model."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._core.checks import require_concrete, whole_number
from .._core.errors import InputError, JaxchainError, warn
from .._core.model import Model, require_autonomous
from .._engines.model_batch import ModelBatch
from .faces import check_size, named_faces
from .index_check import CHECKS, IndexCheck, search_and_check
from .result import CHECK_NOTES, Equilibria, Equilibrium, Shape
from .stability import KINDS, kinds, spectra

# Rounding splits a repeated real eigenvalue into a complex pair of about this relative width.
_REAL = 1e-7


def equilibria(
    model: Model,
    *,
    faces: Iterable[str | Sequence[str]] | None = None,
    negative: bool | None = None,
    starts: int = 48,
) -> Equilibria:
    """Find every non-negative equilibrium, with its stability. No guess is needed, in any units.

    Each face (a set of present species) is searched by Newton's method from many starts, with deflation.
    The index theorem then checks the list, and where it fails the search is repeated with more starts.

    Args:
        model: A model that does not depend on t, with up to 40 variables.
        faces: Search only these communities, each a list of species or their names joined by "+". Needed
            where more than 4096 could hold an equilibrium, as with 13 competitors.
        negative: Include equilibria at which a variable that can go negative is so. By default, only if
            some initial value is negative.
        starts: The least number of Newton runs on each face.

    Returns:
        A sequence of `Equilibrium`, from the fewest present species to the most. Its `index_check` says
        whether the check held, and `stable` lists the stable ones.

    >>> import jaxchain as jc
    >>> [(point.present, str(point.kind)) for point in jc.equilibria(jc.models.rosenzweig_macarthur)]
    [((), 'saddle'), (('x',), 'saddle'), (('x', 'y'), 'stable')]
    """
    require_searchable(model, "equilibria")
    starts, negative = whole_number("starts", starts), includes_negative(model, negative)
    rows = ModelBatch(model)
    roots, linear, stable, check, defined = search_and_check(
        rows, starts=starts, faces=named_faces(model, faces), negative=negative
    )
    if not defined[0]:
        raise JaxchainError(
            f"The rates of {model.name!r} are NaN or infinite at every abundance tried. "
            "Check its parameter values for a division by zero, or a root or logarithm of a negative value."
        )
    values, signs = spectra(rows, roots, linear)
    kind = kinds(signs, stable, roots.continuum)
    invaders = (roots.state == 0) & rows.log
    points = tuple(
        Equilibrium(
            species=model.species,
            state=roots.state[i],
            jacobian=linear.jacobian[i],
            eigenvalues=values[i],
            kind=KINDS[kind[i]],
            shape=_shape(values[i], signs[i]),
            invasion_rates={
                model.species[j]: float(linear.jacobian[i, j, j]) for j in np.flatnonzero(invaders[i])
            },
            continuum=bool(roots.continuum[i]),
        )
        for i in roots.order()
    )
    if CHECKS[check[0]] == IndexCheck.FAILED:
        warn(CHECK_NOTES[IndexCheck.FAILED])
    return Equilibria(points, model, CHECKS[check[0]], starts, negative)


def require_searchable(model: Model, analysis: str) -> None:
    require_autonomous(model, analysis)
    check_size(model)
    require_concrete(model, analysis, "jaxchain.equilibrium")


def includes_negative(model: Model, negative: bool | None) -> bool:
    if not isinstance(negative, bool | np.bool_ | None):
        raise InputError(f"negative must be True, False or None, not {negative!r:.60}.")
    wanted = min(model.initial.values()) < 0 if negative is None else negative
    return bool(wanted) and any(model._definition.structure.signed)


def _shape(values: np.ndarray, signs: np.ndarray) -> Shape:
    turning = np.abs(values.imag) > _REAL * np.abs(values)
    if not turning.any():
        return Shape.NODE
    return Shape.FOCUS if signs[turning].all() else Shape.CENTRE
