"""The generator and the solver, apart from the loop that drives them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxchain as jc
from jaxchain._engines.run import run_program
from jaxchain._integrators.sde.diffusion import Diffusion
from jaxchain._integrators.sde.randomness import fold, normal_pairs, path_key, stream, uniforms

pytestmark = pytest.mark.quick

FORCED = jc.models.rosenzweig_macarthur.with_forcing(r=jc.seasonal(0.5, 3)).with_noise(environmental=0.4)
START = np.log([1.0, 0.5])


def draws(row, _):
    key = fold(path_key(*row[:3]), row[3])
    return {"normal": jnp.concatenate(normal_pairs(key, 2)), "uniform": uniforms(stream(key, "test"), 2)}


def counters(varied, count=200_000):
    return tuple(np.arange(count) * (i == varied) for i in range(4))


def test_the_hash_is_splitmix64():
    # The first outputs of SplitMix64 from the state 0.
    assert fold(0, np.arange(3)).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


@pytest.mark.parametrize("varied", range(4), ids=["seed", "row", "replicate", "step"])
def test_draws_are_normal_and_independent_along_every_counter(varied):
    found = run_program(draws, counters(varied), engine="simd")
    normals = np.hstack([found["normal"], stats.norm.ppf(found["uniform"])])
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert stats.binomtest((np.abs(normals) > 3.5).sum(), normals.size, 2 * stats.norm.sf(3.5)).pvalue > 1e-3
    neighbours = np.hstack([normals[1:], normals[:-1]])
    correlations = np.corrcoef(np.hstack([neighbours, neighbours**2]).T) - np.eye(24)
    assert np.abs(correlations).max() < 6 / np.sqrt(len(normals))


def test_normals_are_the_box_muller_transform_of_the_hash():
    bits = np.asarray(fold(7, np.arange(100_000)))
    radius = np.sqrt(-2 * np.log(((bits >> 24) + 0.5) / 2**40))
    half_turns = (((bits >> 1) % 2**23) + 0.5) / 2**23 - 0.5 + bits % 2
    cosine, sine = normal_pairs(7, len(bits))
    np.testing.assert_allclose(cosine + 1j * sine, radius * np.exp(1j * np.pi * half_turns), rtol=1e-9)


def test_both_engines_draw_the_same_numbers():
    simd, xla = (run_program(draws, counters(3, 1000), engine=engine) for engine in ("simd", "diffrax"))
    np.testing.assert_array_equal(simd["uniform"], xla["uniform"])
    np.testing.assert_allclose(simd["normal"], xla["normal"], atol=1e-13)


def test_the_step_is_the_shark_of_diffrax():
    diffusion = Diffusion(FORCED)
    path = diffrax.UnsafeBrownianPath((2,), jax.random.key(1), levy_area=diffrax.SpaceTimeLevyArea)
    drift = diffrax.ODETerm(lambda t, v, _: FORCED.rhs(jnp.exp(v), t) / jnp.exp(v) - 0.4**2 / 2)
    terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, v, _: 0.4 * jnp.eye(2), path))

    @jax.jit
    def both(v):
        noise = path.evaluate(0.5, 0.8, use_levy=True)
        ours = diffusion.additive_step(0.5, 0.3, v, 0.4 * noise.W, 0.4 * noise.H, lambda t: t)
        return ours, diffrax.ShARK().step(terms, 0.5, 0.8, v, None, None, False)[0]

    np.testing.assert_allclose(*both(START), rtol=1e-12)


def test_strong_order_is_at_least_one_and_a_half():
    """Against the closed form of dx = x(1 - x) dt + s x dW, on a far finer record of the same W."""

    @jc.model(species={"x": 0.5}, per_capita=True)
    def logistic(t, u, p):
        return 1 - u

    diffusion, paths, fine = Diffusion(logistic.with_noise(environmental=1.0)), 200, 2**14
    w = np.random.default_rng(0).normal(0, fine**-0.5, (fine + 1, paths)).cumsum(axis=0)
    w -= w[0]
    free = np.exp(0.5 * np.linspace(0, 1, fine + 1)[:, None] + w)
    exact = np.log(free[-1] / (2 + np.trapezoid(free, dx=1 / fine, axis=0)))
    step = jax.jit(
        jax.vmap(lambda h, *rest: diffusion.additive_step(0.0, h, *rest, lambda t: t), (None, 0, 0, 0))
    )
    counts, errors = [16, 32, 64, 128], []
    for count in counts:
        v, width = np.full((paths, 1), np.log(0.5)), fine // count
        for first in range(0, fine, width):
            piece = w[first : first + width + 1] - w[first]
            area = np.trapezoid(piece, dx=1 / width, axis=0) - piece[-1] / 2
            v = step(1 / count, v, piece[-1][:, None], area[:, None])
        errors.append(np.sqrt(np.mean((v[:, 0] - exact) ** 2)))
    assert 1.4 < -np.polyfit(np.log(counts), np.log(errors), 1)[0] < 1.75


THREE = jc.models.hastings_powell.with_noise(environmental=0.5, correlation=np.eye(3))
mixing_of = jax.jit(lambda model: Diffusion(model).mixing)


@given(st.integers(0, 10_000), st.integers(1, 4))
def test_any_correlation_matrix_is_reproduced_even_a_singular_one(seed, rank):
    factor = np.random.default_rng(seed).normal(size=(3, rank))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    matrix = np.clip(factor @ factor.T, -1, 1)
    mixing = mixing_of(THREE.with_params(noise_correlation=matrix))
    np.testing.assert_allclose(mixing @ mixing.T, 0.25 * matrix, atol=1e-6)
