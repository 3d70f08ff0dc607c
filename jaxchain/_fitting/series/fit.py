"""Fit a model to observed series."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.checks import finite_number, tolerance, whole_number
from ..._core.errors import InputError
from ..._core.free import FreeSpec
from ..._core.model import Model, require_model, warn_if_noisy
from ..._engines.run import check_engine
from ..._integrators.integrate import MAX_STEPS
from .diagnostics import assess
from .experiments import make_study, with_observation
from .losses import check_loss, make_loss
from .objective import Effort, Objective
from .observations import match_observations
from .optimum import find_optimum
from .result import SeriesFit
from .starts import given_starts, prepare_starts

# Past this many values in one experiment, a gradient is so much cheaper than a Jacobian that it wins.
_MANY = 60
_MOST_STARTS = 100_000
# Past this many states and sensitivities, simd takes longer to compile than XLA takes to fit.
_WIDEST_FOR_SIMD = 250


def fit(
    model: Model,
    data: pd.DataFrame | Sequence[pd.DataFrame] | Mapping[str, pd.DataFrame],
    free: FreeSpec,
    *,
    starts: str | int | Mapping[str, Any] | pd.DataFrame = "auto",
    seed: int = 0,
    fit_initial: bool = True,
    columns: Mapping[str, Any] | None = None,
    loss: str | Callable[[Any, Any], Any] = "log",
    sigma: str | float | Mapping[str, float] | None = None,
    observe: Mapping[str, Callable[..., Any]] | None = None,
    observe_params: Mapping[str, Any] | None = None,
    conditions: Mapping[str, Mapping[str, Any]] | Sequence[Mapping[str, Any]] | None = None,
    t0: float | None = None,
    optimizer: Any = "auto",
    rtol: float = 1e-8,
    max_steps: int = MAX_STEPS,
    engine: str = "auto",
) -> SeriesFit:
    """Find the parameters and initial abundances with which a model best follows observed series.

    It needs no first guess, and the bounds may be wide or infinite.

    Args:
        model: The model. What is not free keeps its value.
        data: Time as the index and a column for each series, as from `read_series`; NaN is missing. A list
            or dict of such tables holds experiments that share parameters but not initial abundances.
        free: `{name: (lo, hi)}`, or a list of names whose bounds come from the model. A name is a parameter,
            an entry such as "A[0,1]", or a species, for its initial abundance.
        starts: "auto" adds starts until enough agree on the best loss, within a budget. A number asks for
            so many, of which the model's own values are the first. `{name: values}` gives them.
        seed: The seed of the starts.
        fit_initial: Also fit the initial abundances that `free` does not name. Else they are the model's.
        columns: `{species: column}`. By default names match in any letter case. A species needs no column.
        loss: "log" (squared differences of natural logarithms), "normal", "poisson", "negative_binomial",
            or a JAX function `(predicted, observed)` that gives the loss of one value.
        sigma: The noise under "log" and "normal". It is estimated as one for all series ("shared", the
            default for "log") or one for each ("separate", the default for "normal"); or give it, as a
            standard deviation or a dict of them.
        observe: `{column: function(t, u, p)}` for columns that are not one species' abundance.
        observe_params: Parameters that only those functions read, given as in `jaxchain.model`.
        conditions: For each experiment, parameters and initial abundances that are fixed in it.
        t0: When the model starts. By default, at each experiment's first time.
        optimizer: "levenberg_marquardt", or any optax optimiser, which then searches on reverse-mode
            gradients. "auto" is the former for up to 60 values and Adam for more.
        rtol: The solver's tolerance for the result. The search uses a looser one.
        max_steps: The most steps that one trajectory may take.
        engine: "simd", "xla" or "auto".

    Returns:
        The fit. Its `loss` is the sum of squared residuals under "log" and "normal", and the deviance
        under the losses for counts.

    Raises:
        JaxchainError: If no start can be integrated.

    >>> import jaxchain as jc
    >>> rates = dict.fromkeys(["alpha", "beta", "gamma", "delta"], (0.001, 5))
    >>> pelts = jc.example_series("lynx_hare")
    >>> result = jc.fit(jc.models.lotka_volterra, pelts, rates, columns={"x": "hare", "y": "lynx"})
    >>> round(result.loss, 4), round(result.estimates["alpha"], 2)
    (2.0187, 0.54)
    """
    warn_if_noisy(require_model(model), "fit")
    seed, rtol, max_steps = (
        whole_number("seed", seed, least=0),
        tolerance(rtol),
        whole_number("max_steps", max_steps),
    )
    wanted, engine = _checked_starts(starts), check_engine(engine)
    check_loss(loss)
    model = with_observation(model, observe or {}, observe_params or {})
    start = None if t0 is None else finite_number("t0", t0)
    observations = match_observations(model, data, columns, observe or {}, start, positive=loss == "log")
    study = make_study(model, observations, free, conditions, fit_initial=fit_initial)
    measure, chosen = make_loss(loss, sigma, observations), _checked_optimizer(optimizer, len(study.names))

    reason = ""
    if engine == "auto" and (width := len(model.species) * (len(study.names) + 1)) > _WIDEST_FOR_SIMD:
        engine, reason = "diffrax", f"there are {width} states and sensitivities"
    rng, tabled = np.random.default_rng(seed), not isinstance(wanted, str | int)
    study, source = prepare_starts(study, engine, None if tabled or wanted == 1 else rng)
    plan = given_starts(source, wanted) if tabled else wanted
    objective = Objective(study, measure, rtol, engine, Effort(rtol, max_steps))
    settings = {
        "loss": loss if isinstance(loss, str) else getattr(loss, "__name__", "own"),
        "sigma": getattr(measure, "sigma", None),
        "starts": "given" if tabled else wanted,
        "seed": seed,
        "optimizer": "levenberg_marquardt" if chosen is None else "optax",
        "rtol": rtol,
        "max_steps": max_steps,
        "engine": objective.choice.engine,
        "engine_reason": reason or objective.choice.reason,
    }
    if objective.choice.engine == "diffrax":
        objective = objective.replace(engine="diffrax")
    return assess(find_optimum(objective, source, plan, chosen, rng), settings)


def _checked_starts(starts: Any) -> Any:
    if hasattr(starts, "keys") or (isinstance(starts, str) and starts == "auto"):
        return starts
    if not isinstance(starts, int | float | np.number):
        raise InputError(f'starts must be "auto", a count, or a dict of values by name, not {starts!r:.60}.')
    if (count := whole_number("starts", starts)) > _MOST_STARTS:
        raise InputError(f"A fit takes up to {_MOST_STARTS:,} starts. For more, repeat it with other seeds.")
    return count


def _checked_optimizer(optimizer: Any, count: int) -> Any:
    """An optax optimiser, or None for Levenberg-Marquardt."""
    if hasattr(optimizer, "init") and hasattr(optimizer, "update"):
        return optimizer
    if not isinstance(optimizer, str) or optimizer not in ("auto", "levenberg_marquardt"):
        raise InputError(
            'optimizer must be "auto", "levenberg_marquardt" or an optax optimiser such as optax.adam(0.05), '
            f"not {optimizer!r:.60}."
        )
    if optimizer == "auto" and count > _MANY:
        import optax

        return optax.adam(0.02, b2=0.99)
    return None
