import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxchain as jc

PAIR = jc.models.rosenzweig_macarthur
RANGES = {"K": (1.5, 2.5), "d": (0.2, 0.3)}


@pytest.fixture
def ax():
    return Figure().add_subplot()


def bars(ax, container=0):
    names = [label.get_text() for label in ax.get_yticklabels()]
    return dict(zip(names, ax.containers[container].datavalues, strict=True))


def test_bars_show_the_elasticities_under_their_names(ax):
    jc.plot.sensitivity(jc.sensitivity(PAIR), species="x", ax=ax)
    assert bars(ax) == pytest.approx({"e": -2, "d": 2, "a": -1, "h": 1, "r": 0, "K": 0}, abs=1e-12)


def test_enrichment_points_towards_instability(ax):
    jc.plot.sensitivity(jc.sensitivity(PAIR, of="eigenvalue"), ax=ax)
    assert bars(ax)["K"] > 0


def test_curves_are_the_largest_elasticities_of_one_species(ax):
    result = jc.sensitivity(PAIR, 30)
    jc.plot.sensitivity(result, species="y", ax=ax)
    curves = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_array_equal(curves["initial y"], result["elasticity"].sel(parameter="y", species="y"))
    assert ax.get_legend().get_title().get_text() == "largest 7 of 8"


def test_sobol_bars_and_curves(ax):
    result = jc.sobol(PAIR, RANGES, 20, ts=[10, 20], samples=256)
    jc.plot.sobol(result.isel(time=1), species="y", ax=ax)
    for container, kind in enumerate(("total", "first_order")):
        assert bars(ax, container) == result[kind].isel(time=1).sel(species="y").to_series().to_dict()
    curves = jc.plot.sobol(result, ax=Figure().add_subplot())
    for line, band in zip(curves.lines[1:], curves.collections, strict=True):
        own = result.sel(parameter=line.get_label(), species="x")
        assert set(band.get_paths()[0].vertices[:, 1]) == {
            *own["total_low"].values,
            *own["total_high"].values,
        }
    with pytest.raises(jc.InputError, match=r"jaxchain\.sensitivity"):
        jc.plot.sensitivity(result, ax=ax)
