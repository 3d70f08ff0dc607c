"""Let parameters vary in time, and add pulses, without rewriting a model."""

import dataclasses
import hashlib
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .checks import finite_array, finite_number, positive_number, real_array
from .define import check_function
from .definition import Definition, Param, Parameters
from .errors import InputError, unknown_name
from .extend import by_species, extended, function_key
from .model import Model
from .pulses import Pulse


@dataclasses.dataclass(frozen=True)
class Seasonal:
    """What `seasonal` returns."""

    amplitude: Any
    period: Any
    phase: Any


def seasonal(amplitude: ArrayLike, period: ArrayLike, phase: ArrayLike = 0.0) -> Seasonal:
    """A forcing for `Model.with_forcing`: A becomes A (1 + amplitude sin(2 pi t / period + phase)).

    Args:
        amplitude: The size of the swing, as a share of the parameter's value.
        period: The length of a cycle, in the model's unit of time.
        phase: In radians.

    >>> import jaxchain as jc
    >>> forced = jc.models.rosenzweig_macarthur.with_forcing(r=jc.seasonal(0.3, period=12))
    >>> list(forced.params)[-3:]
    ['r_amplitude', 'r_period', 'r_phase']
    """
    if not isinstance(period, jax.core.Tracer):
        positive_number("period", period)
    return Seasonal(amplitude, period, phase)


@dataclasses.dataclass(frozen=True, eq=False)
class _Forced:
    """A model function in which one parameter follows `value(t, p)`."""

    plain: Definition
    name: str
    value: Callable[[Any, Parameters], Any]

    def __call__(self, t: Any, u: Any, p: Parameters) -> Any:
        shape = np.shape(self.plain.params[self.name].value)
        values = {name: p[name] for name in self.plain.params if name != self.name}
        values[self.name] = jnp.broadcast_to(jnp.asarray(self.value(t, p), u.dtype), shape)
        return self.plain.function(t, u, Parameters(values))


def with_forcing(model: Model, name: str, forcing: Any) -> Model:
    if name not in model.params:
        raise unknown_name("parameter", name, model.params)
    if isinstance(forcing, Seasonal):
        return _with_season(model, name, forcing)
    return _with_function(model, name, forcing) if callable(forcing) else _with_series(model, name, forcing)


def _with_season(model: Model, name: str, season: Seasonal) -> Model:
    amplitude, period, phase = (f"{name}_{part}" for part in ("amplitude", "period", "phase"))

    def value(t: Any, p: Parameters) -> Any:
        return p[name] + p[name] * p[amplitude] * jnp.sin(t * (2 * math.pi / p[period]) + p[phase])

    added = {
        amplitude: Param(season.amplitude, (0, math.inf), f"seasonal swing of {name}, as a share of it"),
        period: Param(season.period, (0, math.inf), f"period of the seasons in {name}"),
        phase: Param(season.phase, doc=f"phase of the seasons in {name}, in radians"),
    }
    plain = model._definition
    function, periods = _Forced(plain, name, value), (*plain.period_params, period)
    return extended(model, "seasonal", added, function=function, period_params=periods)


def _with_function(model: Model, name: str, function: Callable[..., Any]) -> Model:
    try:
        inspect.signature(function).bind("t")
        takes_params = False
    except TypeError:
        takes_params = True
    except ValueError:  # a built-in function has no signature
        takes_params = False
    forced = _Forced(model._definition, name, function if takes_params else lambda t, _: function(t))
    # A parameter that nothing reads any more must not be swept or fitted in vain.
    removed = [] if takes_params else [name]
    made = extended(model, (name, function_key(function)), {}, removed, function=forced)
    check_function(made._definition, f"The forcing of {name!r}")
    return made


def _with_series(model: Model, name: str, series: Any) -> Model:
    if hasattr(series, "columns") and len(series.columns) == 1:
        series = series.iloc[:, 0]
    if hasattr(series, "to_numpy") and hasattr(series, "index"):
        series = (series.index, series.to_numpy(na_value=np.nan))
    if not isinstance(series, tuple | list) or len(series) != 2:
        raise InputError(
            f"The forcing of {name!r} must be jaxchain.seasonal(...), a function of t, a pandas Series "
            f"or a pair (times, values), not {series!r:.60}."
        )
    times = finite_array(f"The time in the series for {name!r}", series[0])
    values = real_array(f"The series for {name!r}", series[1])
    if times.ndim != 1 or times.shape != values.shape:
        raise InputError(f"The series for {name!r} needs one value for each time, in two flat lists.")
    times, values = (
        times[~np.isnan(values)],
        finite_array(f"The series for {name!r}", values[~np.isnan(values)]),
    )
    if len(times) < 2 or np.any(np.diff(times) <= 0):
        raise InputError(f"The series for {name!r} needs two or more values, at strictly rising times.")

    def value(t: Any, _: Parameters) -> Any:
        return jnp.interp(t, times, values, left=jnp.nan, right=jnp.nan)

    plain = model._definition
    return extended(
        model,
        (name, hashlib.sha256(times.tobytes() + values.tobytes()).hexdigest()),
        {},
        [name],
        function=_Forced(plain, name, value),
        jumps=tuple(np.union1d(plain.jumps, times).tolist()),  # so that no step leaps over a short peak
        span=(max(plain.span[0], float(times[0])), min(plain.span[1], float(times[-1]))),
    )


def with_pulses(
    model: Model,
    times: Any,
    every: float | None,
    start: float | None,
    harvest: Mapping[str, Any] | None,
    stock: Mapping[str, Any] | None,
    change: Callable[..., Any] | None,
) -> Model:
    if (times is None) == (every is None) or (every is None and start is not None):
        raise InputError("Give the pulses either a list of times, or every= and perhaps start=.")
    shares, amounts = by_species(model, "harvest", harvest), by_species(model, "stock", stock)
    if not (shares or amounts or change):
        raise InputError(
            'Say what a pulse does, as in harvest={"x": 0.3}, stock={"y": 5} or change=function.'
        )
    if change is not None:
        _check_change(model, change)
    # A second series of pulses on one species gets parameters of its own.
    suffix = str(len(model._definition.pulses) + 1) if model._definition.pulses else ""
    interval = 0.0 if every is None else positive_number("every", every)
    pulse = Pulse(
        times=() if times is None else tuple(np.unique(finite_array("times", times)).tolist()),
        every=interval,
        start=interval if start is None else finite_number("start", start),
        harvest=tuple((species, f"{species}_harvest{suffix}") for species in shares),
        stock=tuple((species, f"{species}_stock{suffix}") for species in amounts),
        change=change,
    )
    added = {
        name: Param(shares[s], (0, 1), f"share of {s} that a pulse removes") for s, name in pulse.harvest
    }
    added |= {
        name: Param(amounts[s], (0, math.inf), f"amount of {s} that a pulse adds") for s, name in pulse.stock
    }
    key = (dataclasses.replace(pulse, change=None), function_key(change))
    return extended(model, key, added, pulses=(*model._definition.pulses, pulse))


def _check_change(model: Model, change: Callable[..., Any]) -> None:
    check_function(
        dataclasses.replace(model._definition, function=change, name="change"), "The pulse's change"
    )
