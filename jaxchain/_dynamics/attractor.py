"""Where one trajectory ends up."""

from .._core.errors import JaxchainError
from .._core.model import Model
from .._core.status import Status
from .longrun.result import Attractor, as_attractors
from .longrun.search import MAX_STEPS, RTOL, Search


def attractor(
    model: Model,
    *,
    t0: float = 0.0,
    period: float | None = None,
    rtol: float = RTOL,
    max_steps: int = MAX_STEPS,
    engine: str = "auto",
) -> Attractor:
    """Follow a model from its initial abundances until it is clear where it ends up, and who survives.

    The run is lengthened until it can be judged, so no end time is needed. A species is lost if its long-run
    growth rate is negative, however low or high its abundance gets on the way.

    Args:
        model: The model. It may be periodically forced or pulsed.
        t0: The start of the run, which matters only for a forced model.
        period: The period of the forcing. By default it is found from the model.
        rtol: The relative error allowed in each step, from 1e-11 to 1e-7.
        max_steps: The budget. When it is spent, the kind is "undecided".
        engine: "simd" (the tuned CPU path), "diffrax" (any JAX function and device) or "auto".

    Returns:
        An `Attractor`, with its `kind`, `survivors`, `period`, `minimum` and `maximum`.

    >>> import jaxchain as jc
    >>> found = jc.attractor(jc.models.rosenzweig_macarthur.with_params(K=4))
    >>> str(found.kind), found.survivors, round(found.period, 3)
    ('cycle', ('x', 'y'), 27.107)
    """
    search = Search.checked("attractor", model, t0, period, rtol, max_steps, engine)
    rows = search.rows({}, 1)
    outcome = search(rows)
    if status := Status(outcome.status[0]):
        raise JaxchainError(f"At t = {search.t0 + outcome.elapsed[0]:.6g}, the run {status.explanation}.")
    return as_attractors(rows, outcome, search.settings)[0]
