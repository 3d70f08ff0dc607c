"""Counter-based random numbers in plain JAX: a draw is a hash of its key and number, and keeps no state.

So a path is the same in any lane, chunk, thread or process. The hash is the SplitMix64 mixer, which costs a
vector unit a tenth of what JAX's Threefry does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ONE = np.float64(1).view(np.uint64)


def fold(key: Any, number: Any) -> jax.Array:
    """64 random bits for `number`, which also serve as the key of a further stream."""
    z = (
        jnp.asarray(key).astype(jnp.uint64)
        + (jnp.asarray(number).astype(jnp.uint64) + np.uint64(1)) * _GOLDEN_GAMMA
    )
    z = (z ^ (z >> np.uint64(30))) * _MULTIPLIERS[0]
    z = (z ^ (z >> np.uint64(27))) * _MULTIPLIERS[1]
    return z ^ (z >> np.uint64(31))


def path_key(seed: Any, row: Any, replicate: Any) -> jax.Array:
    return fold(fold(fold(0, seed), row), replicate)


def _unit(bits: jax.Array, count: int) -> jax.Array:
    """The top `count` bits as the middle of one of 2^count cells of (0, 1)."""
    mantissa = (bits >> np.uint64(64 - count)) << np.uint64(52 - count)
    return jax.lax.bitcast_convert_type(mantissa | _ONE, jnp.float64) - (1 - 2.0 ** -(count + 1))


def uniforms(key: jax.Array, count: int) -> jax.Array:
    return _unit(fold(key, np.arange(count)), 51)


def normal_pairs(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Two vectors of independent standard normals (Box-Muller), with tails out to 7.5."""
    bits = fold(key, np.arange(count))
    radius = jnp.sqrt(-2 * jnp.log(_unit(bits, 40)))
    angle = (2 * np.pi) * _unit(bits << np.uint64(40), 24)
    return radius * jnp.cos(angle), radius * jnp.sin(angle)
