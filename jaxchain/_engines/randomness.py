"""Counter-based random numbers in plain JAX: a draw is a hash of its key and number, and keeps no state.

So a path is the same in any lane, chunk, thread or process. The hash is the SplitMix64 mixer, which needs far
fewer instructions than JAX's Threefry.
"""

import functools
import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ONE = np.float64(1).view(np.uint64)


def fold(key: Any, number: Any) -> jax.Array:
    """64 random bits for `number`, which also serve as the key of a further stream."""
    count = jnp.asarray(number).astype(jnp.uint64) + np.uint64(1)
    z = jnp.asarray(key).astype(jnp.uint64) + count * _GOLDEN_GAMMA
    z = (z ^ (z >> np.uint64(30))) * _MULTIPLIERS[0]
    z = (z ^ (z >> np.uint64(27))) * _MULTIPLIERS[1]
    return z ^ (z >> np.uint64(31))


def stream(key: jax.Array, purpose: str) -> jax.Array:
    """A key whose draws are independent of those of `key`, and of those for any other purpose."""
    return fold(key, np.uint64(2**63 + zlib.crc32(purpose.encode())))


def path_key(seed: Any, row: Any, replicate: Any) -> jax.Array:
    return fold(fold(fold(0, seed), row), replicate)


def _unit(bits: jax.Array, count: int) -> jax.Array:
    """The top `count` bits as the middle of one of 2^count cells of (0, 1)."""
    mantissa = (bits >> np.uint64(64 - count)) << np.uint64(52 - count)
    # The half cell is set as a bit, so that no compiler can round it away.
    return jax.lax.bitcast_convert_type(mantissa | _ONE | np.uint64(1 << (51 - count)), jnp.float64) - 1


def uniforms(key: jax.Array, count: int) -> jax.Array:
    return _unit(fold(key, np.arange(count)), 51)


def normal_pairs(key: jax.Array, count: int, variance: Any = 1.0) -> tuple[jax.Array, jax.Array]:
    """Two vectors of independent normals (Box-Muller), with tails out to 7.5 standard deviations."""
    bits = fold(key, np.arange(count))
    radius = jnp.sqrt(-2 * variance * jnp.log(_unit(bits, 40)))
    cosine, sine = _on_circle(_unit(bits << np.uint64(40), 24))
    return radius * cosine, radius * sine


def _on_circle(turns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A point that goes once round the unit circle as `turns` goes from 0 to 1, to within 1e-10.

    A quarter of the angle needs only a short series, which is far cheaper than a general sine.
    """
    x = (turns - 0.5) * (np.pi / 2)
    cosine, sine = (
        functools.reduce(
            lambda total, k: total * (x * x) + (-1) ** (k // 2) / math.factorial(k),
            range(last, -1, -2),
            0 * x,
        )
        for last in (12, 11)
    )
    sine *= x
    for _ in range(2):
        cosine, sine = (cosine - sine) * (cosine + sine), 2 * sine * cosine
    return cosine, sine
