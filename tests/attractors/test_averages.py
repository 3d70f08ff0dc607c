import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc
from jaxchain._attractors import attractor_map as maps
from jaxchain._attractors.search import MAX_STEPS, RTOL, AttractorSearch
from jaxchain._batch.runner import run_batch

LV = jc.models.lotka_volterra.with_outputs(
    eaten=lambda t, u, p: u[0] * u[1], plenty=lambda t, u, p: jnp.where(u[0] > 3, 1.0, 0.0)
)


def test_turns_count_the_doublings(fear):
    result = jc.attractor_map(fear, {"k": [1.5, 1.15, 1.03, 3.0]})
    np.testing.assert_array_equal(result["turns"], [1, 2, 4, np.nan])
    np.testing.assert_array_equal(result["average"][3], result["maximum"][3])


def test_a_fast_species_adds_no_turns():
    model = jc.models.hastings_powell.with_params(b1=2.35)
    found = jc.attractor(model)
    assert (found.turns, "with 2 turns" in repr(found)) == (2, True)


def test_averages_over_a_cycle_follow_volterras_principle():
    found, (x, y) = jc.attractor(LV), jc.equilibria(LV)[-1].state
    np.testing.assert_allclose(found.average, [x, y], rtol=1e-6)
    assert found.outputs["eaten"] == pytest.approx(x * y, rel=1e-6)
    p = LV.params
    crossings = solve_ivp(
        lambda t, u: u * [p["alpha"] * (1 - u[1] / y), p["gamma"] * (u[0] / x - 1)],
        (0, 3 * found.period),
        list(LV.initial.values()),
        events=lambda t, u: u[0] - 3,
        rtol=1e-11,
        atol=0,
    )
    times, states = crossings.t_events[0], crossings.y_events[0]
    rise = int(states[0, 1] > y)
    assert found.outputs["plenty"] == pytest.approx((times[rise + 1] - times[rise]) / found.period, rel=1e-5)


def test_averages_over_chaos_balance_the_rates(lorenz):
    found = jc.attractor(lorenz.with_outputs(xy=lambda t, u, p: u[0] * u[1]))
    assert found.turns is None
    assert found.average[2] == pytest.approx(23.55, rel=0.01)
    assert found.outputs["xy"] == pytest.approx(8 / 3 * found.average[2], rel=0.01)


def test_a_seasonal_output_has_a_mean_and_a_discounted_one_has_none(seasonal_logistic):
    model = seasonal_logistic.with_outputs(
        season=lambda t, u, p: jnp.sin(t) ** 2, discounted=lambda t, u, p: jnp.exp(-0.01 * t) * u[0]
    )
    result = jc.attractor_map(model, {"r": [1, -1]})
    np.testing.assert_allclose(result["average"].squeeze(), [1, 0], rtol=1e-6)
    np.testing.assert_allclose(result["average_season"], 0.5, rtol=1e-6)
    assert np.isnan(result["average_discounted"][0])


def test_a_store_without_averages_is_still_returned(tmp_path):
    model, over = jc.models.rosenzweig_macarthur, jc.grid(x=[0.5, 1.0], y=[0.0, 1.0])
    search = AttractorSearch.checked("attractor_map", model, 0.0, None, RTOL, MAX_STEPS, "auto")
    old = run_batch(maps.AttractorJob(search, basins=True, means=False), over, out=tmp_path / "old.zarr")
    assert "turns" not in old
    assert jc.attractor_map(model, over, out=tmp_path / "old.zarr").identical(old)
    assert "basin_average" in jc.attractor_map(model, over, out=tmp_path / "new.zarr")
