import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxchain as jc

NOISY = jc.models.rosenzweig_macarthur.with_noise(environmental={"x": 0.2, "y": 0.1}, correlation=0.5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_fan_shows_the_median_and_the_bands_of_the_good_paths():
    result = jc.sweep(NOISY, {"K": [2.0, 3.0]}, 10, keep="trajectory", replicates=50)
    with pytest.raises(jc.InputError, match=r"isel\(row=0\)"):
        jc.plot.ensemble(result)
    result["trajectory"][1, 0] = np.nan
    ax = jc.plot.ensemble(result.isel(row=1), species="y", levels=[1.0], paths=2)
    values = result["trajectory"].values[1, 1:, :, 1]
    np.testing.assert_allclose(
        [line.get_ydata() for line in ax.lines], [*values[:2], np.median(values, axis=0)]
    )
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (values.min(), values.max())
    assert legend(ax) == ["y (median)", "100% of paths"] and "1 of 50" in ax.get_title("right")


def test_risk_is_drawn_through_time_along_a_value_or_as_a_map():
    risk = jc.extinction_risk(NOISY, jc.grid(K=[4, 2, 3], d=[0.2, 0.3]), 30, below={"y": 0.3}, replicates=50)
    ax = jc.plot.extinction_risk(risk.isel(K=0, d=0))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), risk["curve"][0, 0, :, 0])
    assert legend(ax) == ["y ≤ 0.3", "95% interval"]
    ax = jc.plot.extinction_risk(risk.isel(d=0).sel(species="y"))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), risk["probability"].sortby("K")[:, 0, 0])
    assert jc.plot.extinction_risk(risk).get_ylabel() == "d"


def test_indicators_are_drawn_with_their_transition_or_trend():
    signs = jc.early_warning(NOISY, {"K": [2.0, 2.5, 3.5]})
    ax = jc.plot.early_warning(signs, "recovery_rate")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), signs["recovery_rate"])
    assert legend(ax) == ["transition at 3"]
    rising = pd.Series(np.arange(40) * (-1.0) ** np.arange(40), name="$a$")
    ax = jc.plot.early_warning(jc.early_warning(rising, surrogates=0))
    assert legend(ax) == ["\\$a\\$\nτ = 1.00"]
    with pytest.raises(jc.InputError, match="Did you mean 'variance'"):
        jc.plot.early_warning(signs, "varianse")


@pytest.mark.parametrize("name", ["ensemble", "extinction_risk", "early_warning"])
def test_a_wrong_result_is_refused(name):
    with pytest.raises(jc.InputError, match="result of jaxchain"):
        getattr(jc.plot, name)(NOISY)
