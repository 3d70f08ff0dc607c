import numpy as np
import pytest

import jaxchain as jc

RM = jc.models.rosenzweig_macarthur


@jc.model(species={"x": 1.0}, params={"c": 1.0})
def grazed(t, u, p):
    return u * (1 - u / 10) - p.c * u**2 / (1 + u**2)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_minima_and_outputs_match_the_attractor():
    model = RM.with_outputs(loss=lambda t, u, p: -2 * u[1])
    result = jc.orbit_diagram(model, {"K": [2.0, 4.0]}, minima=True, points=2)
    assert result["species"].values.tolist() == ["x", "y", "loss"]
    for row in range(2):
        found = jc.attractor(RM.with_params(K=result["K"][row].item()))
        np.testing.assert_allclose(result["minima"][row, 0], [*found.minimum, -2 * found.maximum[1]], 1e-5)
        np.testing.assert_allclose(result["maxima"][row, 0], [*found.maximum, -2 * found.minimum[1]], 1e-5)
    ax = jc.plot.orbit_diagram(result, species="loss")
    assert (legend(ax), ax.get_ylabel()) == (["maxima", "minima"], "local maxima and minima of loss")


def test_sweeps_up_and_down_keep_to_their_branches(tmp_path):
    values = np.random.default_rng(0).permutation(np.linspace(1.5, 3, 16))
    result = jc.orbit_diagram(grazed, {"c": values}, direction="both", points=1)
    roots = [np.roots([-0.1, 1, -0.1 - c, 1]) for c in values]
    rests = [each.real[each.imag == 0] for each in roots]
    assert sum(len(each) == 3 for each in rests) > 5
    found = result["maxima"].squeeze()
    np.testing.assert_allclose(found.sel(direction="up"), [each.max() for each in rests], rtol=1e-8)
    np.testing.assert_allclose(found.sel(direction="down"), [each.min() for each in rests], rtol=1e-8)
    assert legend(jc.plot.orbit_diagram(result)) == ["swept up", "swept down"]
    stored = jc.orbit_diagram(grazed, {"c": values}, direction="down", points=1, out=tmp_path / "down.zarr")
    np.testing.assert_array_equal(stored["maxima"].squeeze(), found.sel(direction="down"))


def test_a_lost_species_returns_when_it_can_invade():
    result = jc.orbit_diagram(RM, {"K": [0.5, 0.8, 2.0]}, direction="up", species="y", points=1)
    np.testing.assert_allclose(result["maxima"].squeeze(), [0, 0, 1])


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({"K": [1]}, {"direction": "sideways"}, "direction"),
        ({"x": [1]}, {"direction": "up"}, "one parameter"),
        ({"K": [1], "d": [0.1]}, {"direction": "up"}, "one parameter"),
    ],
)
def test_a_direction_needs_one_parameter(over, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.orbit_diagram(RM, over, **options)
