"""The figures of a fit, and `jaxchain fit`."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxchain as jc
from jaxchain._cli.app import main

pytestmark = pytest.mark.quick

FREE = ["--free", "alpha=0.001:5", "beta=3e-5:10", "gamma=:5", "--free", "delta"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_figure_shows_the_data_the_curves_and_a_band_around_them(lynx_fit, pelts):
    ax = jc.plot.fit(lynx_fit, species="y", t1=1925)
    curve, dots = ax.lines
    np.testing.assert_array_equal(dots.get_ydata(), pelts["y"])
    np.testing.assert_allclose(curve.get_ydata(), lynx_fit.predict(curve.get_xdata())["y"])
    assert curve.get_xdata()[-1] == 1925
    assert ax.collections[0].get_paths()[0].contains_points(curve.get_xydata()[1:-1]).all()


def test_residuals_and_profiles_are_drawn(lynx_fit, pelts):
    dots = jc.plot.residuals(lynx_fit, species="x").lines[-1]
    np.testing.assert_allclose(
        dots.get_ydata(), np.log(pelts / lynx_fit.predict(pelts.index))["x"], atol=1e-6
    )
    profile = lynx_fit.profile("alpha")
    np.testing.assert_array_equal(jc.plot.profile(lynx_fit, "alpha").lines[0].get_ydata(), profile.statistic)
    with pytest.raises(jc.InputError, match="a fit and a name"):
        jc.plot.profile(lynx_fit)


def test_the_command_reads_a_long_table_and_writes_its_results(tmp_path, capsys, lynx_fit):
    long = jc.example_series().reset_index().melt("year", var_name="animal", value_name="pelts")
    both = pd.concat([long.assign(post="north"), long.assign(post="south", pelts=1.5)])
    both.to_csv(tmp_path / "pelts.csv", sep=";", decimal=",", index=False)
    reading = ["--species", "animal", "--value", "pelts", "--where", "post=north", "--time", "year"]
    outputs = ["--json", "--profile", "--out", str(tmp_path / "fit.csv"), "--plot", str(tmp_path / "fit.png")]
    matching = ["--column", "x=hare", "--column", "y=lynx"]
    assert (
        main(["fit", "lotka_volterra", str(tmp_path / "pelts.csv"), *FREE, *reading, *matching, *outputs])
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert printed["estimates"] == pytest.approx(lynx_fit.estimates, rel=1e-5)
    assert printed["profile_intervals"]["beta"] == pytest.approx(lynx_fit.profile("beta").interval, rel=1e-3)
    assert pd.read_csv(tmp_path / "fit.csv", index_col=0)["stderr"].to_dict() == pytest.approx(
        printed["stderr"]
    )
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_fits_a_target_and_fails_on_one_out_of_reach(capsys):
    start = ["fit", "rosenzweig_macarthur", "--target", "x=1.5", "y=1", "--free", "d", "--json", "--free"]
    assert main([*start, "K"]) == 0
    assert json.loads(capsys.readouterr().out)["estimates"] == pytest.approx({"K": 2.5, "d": 0.3})
    assert main([*start, "K=0.1:2"]) == 1
    assert json.loads(capsys.readouterr().out)["success"] is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "either a DATA file"),
        (["pelts.csv", "--target", "x=1"], "either a DATA file"),
        (["nowhere.csv"], "cannot be opened"),
        (["pelts.csv"], "--column SPECIES=COLUMN"),
        (["pelts.csv", "--free", "alpha=1"], "use --set"),
        (["pelts.csv", "--free", "alpha=1:x"], "finite number"),
        (["--target", "x=1", "--loss", "normal"], "do not go with --target"),
    ],
)
def test_the_command_refuses_bad_input(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    jc.example_series().to_csv("pelts.csv")
    assert main(["fit", "lotka_volterra", *arguments]) == 2
    assert message in capsys.readouterr().err
