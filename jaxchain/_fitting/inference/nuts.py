"""numpyro's No-U-Turn sampler (Hoffman and Gelman, Journal of Machine Learning Research 15, 2014).

It runs a few draws at a time, so that it can show its progress and stop at Ctrl-C.
"""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.checks import whole_number
from ..._core.errors import InputError, JaxchainError
from .density import Density
from .watch import ticking

_MOST_AT_ONCE = 256
_SECONDS_A_CALL = 0.25
_MOST_DRAWS = 10_000_000
# With more values than this, the warm-up is too short to learn all their correlations. The fit's then serve.
_MOST_DENSE = 30
_TRIES = 30
# In units of the log-density, and for each value: how far below the best fit a chain may start.
_LOWEST_START = 10.0
_STATISTICS = ("diverging", "energy", "lp", "n_steps", "acceptance_rate")


@dataclasses.dataclass(frozen=True)
class Sampler:
    draws: int
    chains: int
    seed: int
    warmup: int
    target_accept: float
    progress: bool

    def __post_init__(self) -> None:
        for name, least in (("draws", 4), ("chains", 1), ("seed", 0), ("warmup", 20)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least=least))
        if not (isinstance(self.target_accept, float) and 0 < self.target_accept < 1):
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")
        if self.chains * (self.draws + self.warmup) > _MOST_DRAWS:
            raise InputError(f"A posterior takes up to {_MOST_DRAWS:,} draws in all. Ask for fewer.")


def _kernel(density: Density, warmup: int, target: Any, key: jax.Array, w: jax.Array) -> tuple[Any, Any]:
    """The sampler, which is ready only once it has made a first state; and that state."""
    from numpyro.infer import NUTS

    dense = len(w) <= _MOST_DENSE
    kernel = NUTS(potential_fn=density, step_size=0.5, dense_mass=dense, target_accept_prob=target)
    return kernel, kernel.init(key, warmup, w)


@functools.partial(jax.jit, static_argnums=1)
def _begin(density: Density, warmup: int, target: Any, key: jax.Array, w: jax.Array) -> Any:
    state = _kernel(density, warmup, target, key, w)[1]
    # With the types that a step gives back, so that steps compile once.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), jax.tree.map(jnp.asarray, state))


@functools.partial(jax.jit, static_argnums=1)
def _advance(density: Density, warmup: int, target: Any, state: Any, count: Any) -> tuple[Any, jax.Array]:
    kernel, _ = _kernel(density, warmup, target, state.rng_key, state.z)

    def step(i: Any, carry: Any) -> Any:
        new = kernel.sample(carry[0], (), {})
        statistics = (new.diverging, new.energy, -new.potential_energy, new.num_steps, new.accept_prob)
        return new, carry[1].at[i].set(jnp.concatenate([new.z, jnp.array(statistics, float)]))

    return jax.lax.fori_loop(
        0, count, step, (state, jnp.zeros((_MOST_AT_ONCE, len(state.z) + len(_STATISTICS))))
    )


def sample(density: Density, sampler: Sampler) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The draws of w as (chain, draw, coordinate), and the sampler's statistics as (chain, draw)."""
    size, length = len(density.mode), sampler.warmup + sampler.draws
    rows, done, pace = np.empty((sampler.chains, length, size + len(_STATISTICS))), 0, 1
    given = (jax.tree.map(jnp.asarray, density), sampler.warmup, sampler.target_accept)

    def line() -> str:
        return f"posterior: {done:,} of {sampler.chains * length:,} draws, with the warm-up"

    with ticking(line if sampler.progress else None):
        for chain in range(sampler.chains):
            state = _first_state(given, np.random.default_rng([sampler.seed, chain]), size)
            while (at := done - chain * length) < length:
                count, began = min(pace, length - at), time.monotonic()
                state, drawn = _advance(*given, state, count)
                rows[chain, at : at + count] = np.asarray(drawn)[:count]
                affordable = count * _SECONDS_A_CALL / max(time.monotonic() - began, 1e-6)
                done, pace = done + count, int(np.clip(affordable, 1, min(4 * pace, _MOST_AT_ONCE)))
    kept = rows[:, sampler.warmup :]
    kinds = (bool, float, float, int, float)
    statistics = {name: kept[..., size + i].astype(kinds[i]) for i, name in enumerate(_STATISTICS)}
    return kept[..., :size], statistics


def _first_state(given: Any, rng: np.random.Generator, size: int) -> Any:
    """About two standard errors from the best fit, so that R-hat can tell whether the chains have met."""
    key, direction = jax.random.PRNGKey(rng.integers(1 << 31)), 2 * rng.standard_normal(size)
    centre = _begin(*given, key, np.zeros(size))
    for shrink in 0.5 ** np.arange(_TRIES):
        state = _begin(*given, key, shrink * direction)
        if float(state.potential_energy) < float(centre.potential_energy) + _LOWEST_START * size:
            return state
    raise JaxchainError("The posterior cannot be evaluated near the best fit. Check the fit's own summary.")
