import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc


@jc.model(species={"x": 0.3, "y": 0.0}, params={"pace": 1e-4})
def rings(t, u, p):
    """Circles of radius 1 and 2 attract, and the one of radius 1.5 repels."""
    x, y = u
    radius = jnp.sqrt(x * x + y * y)
    growth = p.pace * (1 - radius) * (1.5 - radius) * (2 - radius)
    return growth * x - y, growth * y + x


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_slow_cycle_has_one_basin(fear):
    result = jc.attractor_map(fear, {"x": [0.5, 0.9, 0.8], "y": [0.2] * 3, "z": [0.59, 0.59, 8]})
    assert result["basin"].values.tolist() == [0, 0, 1]
    ranges = [result[end].sel(species="z")[:2] for end in ("minimum", "maximum")]
    np.testing.assert_allclose(ranges, [[0.5229002] * 2, [0.5647674] * 2], rtol=1e-5)


@pytest.mark.parametrize("pace", [1e-2, 1e-4])
def test_basins_do_not_depend_on_how_slowly_they_attract(pace):
    result = jc.attractor_map(rings.with_params(pace=pace), {"x": [0.7, 1.001, 1.45, 1.55, 2.3]})
    assert result["basin"].values.tolist() == [0, 0, 0, 1, 1]
    np.testing.assert_allclose(result["basin_maximum"], [[1, 1], [2, 2]], rtol=1e-4)
    inner, outer = legend(jc.plot.basins(result))
    assert inner.endswith("from -1 to 1 (60.0%)") and outer.endswith("from -2 to 2 (40.0%)")


def test_a_slow_drift_away_from_an_unstable_cycle_is_not_taken_for_a_cycle():
    result = jc.attractor_map(rings.with_params(pace=1e-5), {"x": [1.001, 1.45]}, max_steps=200_000)
    assert result["basin"].values.tolist() == [0, 0]


def test_waves_that_run_opposite_ways_round_a_ring_are_two_attractors():
    @jc.model(species={f"{name}{i}": 0.1 for name in "xy" for i in range(3)}, params={})
    def ring(t, u, p):
        x, y = u[:3], u[3:]
        return jnp.concatenate([y, (1 - x * x + 0.5 * x) * y - x - 0.2 * (y.sum() - 3 * y)])

    phases = np.outer([1, -1, 1], [0, 2.1, 4.2]) + np.array([[0], [0], [1]])
    over = dict(zip(ring.species, np.hstack([2 * np.cos(phases), -2 * np.sin(phases)]).T, strict=True))
    result = jc.attractor_map(ring, over)
    np.testing.assert_allclose(result["maximum"][0], result["maximum"][1], rtol=1e-4)
    assert result["basin"].values.tolist() == [0, 1, 0]
