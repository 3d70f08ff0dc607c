"""Priors: numpyro distributions of the free values and of the noise, cut off at the bounds.

The fit is the mode of the likelihood times each prior's density, which is that of the value itself. So it
minimises the deviance less twice the logarithm of those densities.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.errors import InputError, unknown_name
from ..._core.free import Free
from ..._core.model import Model
from ..._core.values import entries
from .study import Study

_ROWS = 32  # evaluated at a time, so that one size is compiled
_SAMPLES = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Priors:
    """The priors of a fit. It may have none.

    Attributes:
        on_values: Pairs of a distribution and the places of its values, which broadcast with its batch.
        on_noise: The distribution of each number of the noise that has one, by name.
        samples: Values drawn from the priors, as (sample, value). NaN where there is none within the bounds.
        offset: About the least penalty. It is taken off, so that tolerances can be relative.
    """

    on_values: tuple[tuple[Any, np.ndarray], ...] = ()
    on_noise: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    samples: np.ndarray | None = None
    offset: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.on_values or self.on_noise)

    def covers(self, count: int) -> np.ndarray:
        """Which of the free values have a prior."""
        return np.isin(np.arange(count), [i for _, places in self.on_values for i in places.ravel()])

    def penalty(self, free: Free, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row, the penalty; and half its slope and curvature along each coordinate."""
        values = free.to_values(z)
        each, slope, curvature = _in_chunks(self.on_values, values)
        stretch = free.slopes(values)
        # A value that is fitted as its logarithm has its curvature on that scale.
        curvature = curvature * stretch**2 + np.where(free.sign, slope * values, 0)
        return 2 * each.sum(axis=1) - self.offset, slope * stretch, np.maximum(curvature, 0)


def prior_scale(free: Free, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each value whose sign is fixed, and each other value itself; and their slopes by
    `z`."""
    values = free.to_values(z)
    return np.where(free.sign, z, values), np.where(free.sign, 1, free.slopes(values))


def log_densities(on_values: Any, values: jax.Array) -> jax.Array:
    """Each value's logarithmic prior density, or 0."""
    each = jnp.zeros_like(values)
    for distribution, places in on_values:
        each = each.at[places].set(distribution.log_prob(values[places]))
    return each


@jax.jit
def _expansions(on_values: Any, rows: jax.Array) -> Any:
    def one(values: jax.Array) -> tuple[jax.Array, ...]:
        def slope(x: jax.Array) -> jax.Array:
            return jax.grad(lambda x: -log_densities(on_values, x).sum())(x)

        return -log_densities(on_values, values), *jax.jvp(slope, (values,), (jnp.ones_like(values),))

    return jax.vmap(one)(rows)


def _in_chunks(on_values: Any, values: np.ndarray) -> list[np.ndarray]:
    padded = np.resize(values, (-(-len(values) // _ROWS), _ROWS, values.shape[1]))
    parts = zip(*(_expansions(on_values, chunk) for chunk in padded), strict=True)
    return [np.concatenate(part)[: len(values)] for part in parts]


@jax.jit
def log_density(distribution: Any, value: Any) -> jax.Array:
    return distribution.log_prob(value)


def support_of(name: str, distribution: Any) -> tuple[Any, Any]:
    """The least and greatest values that a prior allows, once it is checked."""
    if not hasattr(distribution, "log_prob") or not hasattr(distribution, "support"):
        raise InputError(
            f"The prior of {name!r} must be a numpyro distribution, such as "
            f"numpyro.distributions.LogNormal(0, 1), not {distribution!r:.60}."
        )
    if distribution.event_shape or distribution.support.is_discrete:
        raise InputError(f"The prior of {name!r} must be a continuous distribution of each number by itself.")
    ends = (("lower_bound", -np.inf), ("upper_bound", np.inf))
    lower, upper = (np.asarray(getattr(distribution.support, end, default), float) for end, default in ends)
    return lower, upper


def checked_priors(priors: Any) -> dict[str, Any]:
    if not isinstance(priors, Mapping | None):
        raise InputError(
            f'priors must map names to numpyro distributions, as in {{"r": LogNormal(0, 1)}}, not '
            f"{priors!r:.60}."
        )
    checked = {}
    for name, distribution in (priors or {}).items():
        if type(distribution).__name__ == "Independent":
            distribution = distribution.base_dist
        support_of(name, distribution)
        checked[str(name)] = distribution
    return checked


def apply_priors(study: Study, given: Mapping[str, Any], noise_names: Sequence[str]) -> tuple[Any, Priors]:
    """The study with bounds inside its priors' supports, and the priors.

    "r" stands for each entry of an array, and for its value in each experiment. The more special name wins.
    """
    free, groups = study.free, []
    on_noise: dict[str, Any] = {}
    for name, distribution in given.items():
        noise = [each for each in noise_names if each == name or each.startswith(f"{name}_")]
        if places := _places(study, name, distribution.batch_shape):
            groups += [(name, distribution, each) for each in places]
        elif noise and not distribution.batch_shape and support_of(name, distribution)[1] > 0:
            on_noise |= {each: distribution for each in noise if each == name or each not in given}
        elif noise:
            raise InputError(f"The prior of {name!r} must be that of one positive number.")
        elif name in study.model._values:
            raise InputError(f"{name!r} has a prior, but is not fitted. Add it to free.")
        else:
            raise unknown_name("free value", name, [*free.names, *noise_names])
    groups.sort(key=lambda group: ("@" in group[0], "[" in group[0]))
    lower, upper = np.full(len(free), -np.inf), np.full(len(free), np.inf)
    samples = np.full((_SAMPLES, len(free)), np.nan)
    for seed, (name, distribution, each) in enumerate(groups):
        lower[each], upper[each] = support_of(name, distribution)
        samples[:, each] = _draw(distribution, each.shape, seed)
    lower, upper = np.maximum(lower, free.lower), np.minimum(upper, free.upper)
    if (empty := ~(lower < upper)).any():
        raise InputError(f"The prior of {free.names[np.argmax(empty)]!r} allows nothing within its bounds.")
    samples[(samples < lower) | (samples > upper)] = np.nan
    on_values, offset = tuple(group[1:] for group in groups), 0.0
    if on_values:
        with np.errstate(invalid="ignore"):
            costs = _in_chunks(on_values, np.clip(np.nan_to_num(samples, nan=1), lower, upper))[0]
        least = np.where(np.isfinite(costs), costs, np.inf).min(axis=0)
        # One for each prior keeps the loss away from 0, where a relative tolerance means nothing.
        offset = 2 * float(least[np.isfinite(least)].sum()) - len(groups)
    narrowed = dataclasses.replace(study, free=dataclasses.replace(free, lower=lower, upper=upper))
    return narrowed, Priors(on_values, on_noise, samples if on_values else None, offset)


def _places(study: Study, name: str, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The free values that a name stands for, as arrays that go with a batch of this shape."""
    labels, (own, at, title) = study.free.names, name.partition("@")
    wanted = _entries(study.model, own)
    found = [
        i
        for i, owner in enumerate(study.owners)
        if owner in wanted and (not at or labels[i] == f"{owner}@{title}")
    ]
    if not found or not shape:
        return [np.array(found)] if found else []
    whole, suffixes = (
        np.shape(study.model._values.get(own, 0)),
        {labels[i][len(study.owners[i]) :] for i in found},
    )
    arrays = [[f"{entry}{suffix}" for entry in wanted] for suffix in sorted(suffixes)]
    fits = len(shape) <= len(whole) and all(
        a in (1, b) for a, b in zip(shape[::-1], whole[::-1], strict=False)
    )
    if not fits or any(label not in labels for array in arrays for label in array):
        raise InputError(
            f"The prior of {name!r} is a batch of shape {shape}, which needs an array of that shape whose "
            "entries are all free. Give one distribution, or one for each entry by name."
        )
    return [np.reshape([labels.index(label) for label in array], whole) for array in arrays]


def _entries(model: Model, name: str) -> list[str]:
    try:
        return list(entries(model, name))
    except InputError:
        return []


def _draw(distribution: Any, shape: tuple[int, ...], seed: int) -> np.ndarray:
    count = (_SAMPLES, *shape[: len(shape) - len(distribution.batch_shape)])
    try:
        return np.broadcast_to(distribution.sample(jax.random.key(seed), count), (_SAMPLES, *shape))
    except NotImplementedError:  # an improper one
        return np.full((_SAMPLES, *shape), np.nan)
