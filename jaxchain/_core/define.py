"""The `model` decorator, which checks a user's function while the mistake is still easy to find."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph.tracing import constant_index_out_of_bounds
from .checks import finite_array, finite_number, is_traced, real_array
from .definition import Definition, Param, Parameters
from .errors import InputError
from .model import Model, check_range, default_model, frozen, locate


def model(
    *,
    species: Mapping[str, float],
    params: Mapping[str, Any] | None = None,
    per_capita: bool = False,
    name: str | None = None,
    citation: str = "",
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    jumps: Sequence[float] = (),
) -> Callable[[Callable[..., Any]], Model]:
    """Turn a pure JAX function `f(t, u, p)` into a `Model`.

    Args:
        species: The name and initial abundance of each state variable, in the order of `u`.
        params: Each parameter's value (a number or an array), or a `Param` with bounds and a meaning.
            The function reads them as `p.name` or `p["name"]`.
        per_capita: The function returns the rates g in u' = u g, not u' itself.
        name: The model's name in results. By default, the function's.
        citation: The work that the model comes from.
        scenarios: Named sets of parameter values and initial abundances, for `Model.scenario`.
        jumps: Times at which the function is discontinuous. No step crosses one.

    >>> import jaxchain as jc
    >>> @jc.model(species={"x": 0.1}, params={"r": 2.0})
    ... def logistic(t, u, p):
    ...     return p.r * u * (1 - u)
    >>> float(logistic.rhs([0.5])[0])
    0.5
    """
    if not isinstance(species, Mapping) or not species:
        raise InputError('species must map each name to an initial abundance, such as {"hare": 30.0}.')
    if not isinstance(params, Mapping | None):
        raise InputError('params must map each name to a value, such as {"alpha": 0.5}.')
    _check_names(list(species), list(params or {}))
    initial = tuple(finite_number(f"The initial abundance of {n!r}", v) for n, v in species.items())
    specs = {key: as_param(key, value) for key, value in (params or {}).items()}

    def decorate(function: Callable[..., Any]) -> Model:
        definition = Definition(
            function=function,
            species=tuple(species),
            params=specs,
            initial=initial,
            per_capita=per_capita,
            name=name or str(getattr(function, "__name__", "model")),
            doc=inspect.cleandoc(function.__doc__ or ""),
            citation=citation,
            scenarios={key: dict(values) for key, values in (scenarios or {}).items()},
            jumps=tuple(np.unique(finite_array("jumps", jumps)).tolist()),
        )
        check_function(definition, f"The model {definition.name!r}")
        made = default_model(definition)
        for key, value in made.initial.items():
            check_range(made, key, np.asarray(value))
        for values in definition.scenarios.values():
            for key in values:
                locate(made, key)
        return made

    return decorate


def _check_names(species: list[str], params: list[str]) -> None:
    for name in (*species, *params):
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"The name of a species or parameter must be text, not {name!r}.")
    for name in params:
        if name in species:
            raise InputError(f"{name!r} names both a species and a parameter. Rename one of them.")


def as_param(name: str, given: Any) -> Param:
    spec = given if isinstance(given, Param) else Param(given)
    if is_traced(spec.value):
        raise InputError(f"The default of {name!r} is traced. Define the model once, and use with_params.")
    value = finite_array(f"The parameter {name!r}", spec.value)
    ends = (None, None) if spec.bounds is None else spec.bounds
    if np.shape(ends) != (2,):
        raise InputError(f"The bounds of {name!r} must be a pair (lo, hi), not {ends!r}.")
    filled = [-math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]]
    lo, hi = real_array(f"The bounds of {name!r}", filled).tolist()
    if not (lo < hi and np.all((lo <= value) & (value <= hi))):
        raise InputError(
            f"The parameter {name!r} is {value}, with bounds ({lo:g}, {hi:g}). "
            "The bounds must be in order, and hold the value."
        )
    return Param(frozen(value), (lo, hi), spec.doc)


def check_function(definition: Definition, title: str) -> None:
    count = len(definition.species)
    try:
        inspect.signature(definition.function).bind("t", "u", "p")
    except TypeError:
        raise InputError(f"{title} must take three arguments: def {definition.name}(t, u, p).") from None
    values = {name: spec.value for name, spec in definition.params.items()}

    def call(t: Any, u: Any, params: Any) -> Any:
        rates = definition.function(t, u, Parameters(params))
        if rates is None or isinstance(rates, Mapping):
            raise InputError(f"{title} must return its rates as a tuple or an array, in species order.")
        return [jnp.asarray(r) for r in rates] if isinstance(rates, list | tuple) else jnp.asarray(rates)

    try:
        jaxpr, rates = jax.make_jaxpr(call, return_shape=True)(np.float64(0), np.ones(count), values)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{title} {_diagnose(error, count)}") from error
    if is_traced(jaxpr.consts):
        raise InputError(
            f"{title} reads a value that JAX is tracing from outside its arguments. "
            "Define the model once, make that value a parameter, and set it with with_params."
        )
    parts = jax.tree.leaves(rates)
    if isinstance(rates, list) and any(part.size != 1 for part in parts):
        raise InputError(f"{title} returns a sequence that holds arrays. Join them with jnp.concatenate.")
    returned = sum(part.size for part in parts)
    if returned != count:
        raise InputError(
            f"{title} returns {returned} value{'s' * (returned != 1)}, but has {count} species. "
            f"Return one rate for each of {', '.join(definition.species)}, in that order."
        )
    if any(jnp.issubdtype(part.dtype, jnp.complexfloating) for part in parts):
        raise InputError(f"{title} returns complex rates. Return real ones.")
    # JAX clamps an index that is too large, so u[3] of three species would silently read u[2].
    if constant_index_out_of_bounds(call, np.float64(0), np.ones(count), values):
        raise InputError(
            f"{title} reads past the end of an array. Indices count from 0, "
            f"so the species are u[0] to u[{count - 1}]."
        )


def _diagnose(error: Exception, count: int) -> str:
    """What to write instead, for the mistakes that people bring from NumPy and R."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "branches on a value with `if`, `and`, `or`, `min` or `max`, which JAX cannot trace. "
            "Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum (import jax.numpy as jnp)."
        )
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            "passes a value to NumPy, which JAX cannot trace. Use jax.numpy instead: "
            "jnp.exp for numpy.exp, jnp.array for numpy.array (import jax.numpy as jnp)."
        )
    if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerIntegerConversionError):
        return (
            "turns a value into a Python number, as math.exp, float() and range() do, which JAX cannot "
            "trace. Use jax.numpy instead: jnp.exp for math.exp (import jax.numpy as jnp)."
        )
    detail = (str(error).strip().splitlines() or [""])[0]
    if "immutable" in detail or "item assignment" in detail:
        return "assigns into an array, which JAX forbids. Return a tuple of rates, or use x.at[i].set(value)."
    if "unpack" in detail:
        return f"unpacks the wrong number of values ({detail}). u holds {count}, one for each species."
    return f"failed when called as f(t, u, p): {type(error).__name__}: {detail}"
