"""Counter-based random numbers in plain JAX: a draw is a hash of its key and number, and keeps no state.

So a path is the same in any lane, chunk, thread or process. The hash is the SplitMix64 mixer, which needs far
fewer instructions than JAX's Threefry.
"""

import functools
import math
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ONE = np.float64(1).view(np.uint64)


def _series(function: Callable[[np.ndarray], np.ndarray], largest: float, terms: int) -> tuple[float, ...]:
    """Coefficients in x^2 for an even function on |x| <= largest."""
    fitted = np.polynomial.Chebyshev.interpolate(lambda z: function(np.sqrt(z)), terms - 1, (0, largest**2))
    return tuple(map(float, fitted.convert(kind=np.polynomial.Polynomial).coef))


_COSINE = _series(lambda x: np.cos(np.pi * x), 0.5, 6)
_SINE = _series(lambda x: np.sin(np.pi * x) / x, 0.5, 6)
_ARTANH = _series(lambda x: 2 * np.arctanh(x) / x, 3 - math.sqrt(8), 4)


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
    return _float(mantissa | _ONE | np.uint64(1 << (51 - count))) - 1


def uniforms(key: jax.Array, count: int) -> jax.Array:
    return _unit(fold(key, np.arange(count)), 51)


def normal_pairs(key: jax.Array, count: int, variance: Any = 1.0) -> tuple[jax.Array, jax.Array]:
    """Two vectors of independent normals (Box-Muller), with tails out to 7.5 standard deviations.

    The ranges are known, so short series serve to within 1e-9, at far less cost than general functions.
    """
    bits = fold(key, np.arange(count))
    radius = jnp.sqrt(-2 * variance * _log(_unit(bits, 40)))
    angle = _unit(bits << np.uint64(40), 23) - 0.5  # in half turns; the last bit picks the half of the circle
    radius *= _float(_ONE | (bits << np.uint64(63)))
    return radius * _horner(angle * angle, _COSINE), radius * (angle * _horner(angle * angle, _SINE))


def _log(x: jax.Array) -> jax.Array:
    """For x = 2^k m in (0, 1), with m near 1, by ln m = 2 artanh((m - 1) / (m + 1))."""
    halvings = (np.float64(math.sqrt(2)).view(np.uint64) - _bits(x)) >> np.uint64(52)
    m = _float(_bits(x) + (halvings << np.uint64(52)))
    s = (m - 1) / (m + 1)
    return s * _horner(s * s, _ARTANH) - math.log(2) * halvings.astype(jnp.float64)


def _horner(x: jax.Array, coefficients: tuple[float, ...]) -> jax.Array:
    return functools.reduce(
        lambda total, c: total * x + c, coefficients[-2::-1], jnp.asarray(coefficients[-1])
    )


def _bits(x: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(x, jnp.uint64)


def _float(bits: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)
