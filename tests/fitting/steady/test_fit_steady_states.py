"""Communities at rest, against closed forms and scipy."""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import jaxchain as jc
from jaxchain._cli.app import main

A = 1e-4 * np.array([[-1.0, -0.3, 0.2], [-0.4, -2.0, -0.5], [0.3, -0.6, -1.5]])
WEB = jc.models.generalized_lotka_volterra(np.ones(3), -np.eye(3))
PRESENT = np.array(list(itertools.product([False, True], repeat=3))[1:] * 2)


def at_rest(matrix):
    states = np.zeros(PRESENT.shape)
    for state, here in zip(states, PRESENT, strict=True):
        state[here] = np.linalg.solve(-matrix[np.ix_(here, here)], np.ones(here.sum()))
    return states


@pytest.fixture(scope="module")
def table():
    noise = 0.1 * np.random.default_rng(0).standard_normal(PRESENT.shape)
    table = pd.DataFrame(at_rest(A) * np.exp(noise), columns=list(WEB.species))
    table.loc[6, "x2"] = np.nan
    return table


@pytest.fixture(scope="module")
def web_fit(table):
    return jc.fit_steady_states(WEB, table, ["A"])


def test_a_web_matches_scipy(web_fit, table):
    seen = table.to_numpy() > 0
    best = least_squares(
        lambda a: np.log(at_rest(1e-4 * a.reshape(3, 3))[seen] / table.to_numpy()[seen]),
        1e4 * A.ravel(),
        xtol=1e-14,
        ftol=1e-14,
    )
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (seen.sum() - 9))
    assert web_fit.success and web_fit.loss == pytest.approx(2 * best.cost)
    np.testing.assert_allclose(
        [list(web_fit.estimates.values()), list(web_fit.stderr.values())],
        [1e-4 * best.x, 1e-4 * errors],
        rtol=1e-4,
    )
    np.testing.assert_allclose(web_fit.states, at_rest(web_fit.params["A"]), rtol=1e-9)
    assert web_fit.stable.all() and "Unstable at the fitted values: 0 of 14" in repr(web_fit)


def test_it_has_the_uncertainty_of_any_fit(table):
    # With a tenth of the noise the problem is all but linear, and every kind of interval has to be Wald's.
    web_fit = jc.fit_steady_states(WEB, table**0.1 * at_rest(A) ** 0.9, ["A"])
    wald, posterior = web_fit.intervals(method="wald"), web_fit.posterior(2000, 4)
    width = (wald["hi"] - wald["lo"]).to_numpy()[:, None]
    for other in (web_fit.intervals(), web_fit.bootstrap().intervals(), posterior.intervals()[:9]):
        assert (np.abs(other - wald).to_numpy() < 0.25 * width).all()
    pair = {"x1": [1], "x2": [0]}
    band, middle = posterior.band(pair, prediction=True), web_fit.predict(pair)
    assert (
        band["lo"]["x3"].item() < middle["x3"].item() < band["hi"]["x3"].item() and middle["x2"].item() == 0
    )


def test_rates_that_equilibria_cannot_show_are_not_determined(table, web_fit):
    fit = jc.fit_steady_states(WEB, table, ["r", "A"], starts=8)
    assert fit.loss == pytest.approx(web_fit.loss) and len(fit.undetermined) == 12


def test_conditions_an_uncounted_predator_and_unstable_rows():
    capacity = np.array([1.5, 2, 2.5, 4, 6, 3])
    table = pd.DataFrame({"K": capacity, "x": [*[1] * 5, 3], "y": [*(2 * (1 - 1 / capacity[:5])), 0]})
    table.loc[1, "y"] = np.nan
    model = jc.models.rosenzweig_macarthur.with_params(a=30, d=0.001)
    fit = jc.fit_steady_states(model, table.set_index("K"), ["a", "d"])
    assert fit.estimates == pytest.approx({"a": 1, "d": 0.25}) and fit.states["y"].iloc[1] == pytest.approx(1)
    assert fit.stable.tolist() == [True, True, True, False, False, True]
    assert [text.get_text() for text in jc.plot.fit(fit).get_legend().get_texts()][-1] == "unstable"
    np.testing.assert_allclose(jc.plot.residuals(fit).lines[1].get_xdata(), table["x"])
    plt.close("all")


def test_a_chemostat_with_washout_a_counter_and_units_far_from_one():
    @jc.model(
        species={"S": 1.0, "B": 1.0, "out": 0.0},
        params={"D": 0.1} | dict.fromkeys(["mu", "Ks", "Y"], jc.Param(1.0, (0, None))),
    )
    def chemostat(t, u, p):
        growth = p.mu * u[0] / (p.Ks + u[0]) * u[1]
        return p.D * (2e-3 - u[0]) - growth / p.Y, growth - p.D * u[1], p.D * u[1]

    rate = np.array([0.1, 0.2, 0.4, 0.6, 0.9])
    left = np.where(rate < 0.7, 3e-5 * rate / (0.7 - rate), 2e-3)
    fit = jc.fit_steady_states(
        chemostat, {"D": rate, "S": left, "B": 4e11 * (2e-3 - left)}, ["mu", "Ks", "Y"]
    )
    assert (
        fit.estimates == pytest.approx({"mu": 0.7, "Ks": 3e-5, "Y": 4e11}) and fit.states["out"].isna().all()
    )


def test_a_conserved_total_and_a_group():
    @jc.model(species={"S": 0.9, "E": 0.05, "I": 0.05}, params={"b": 2.0, "g": jc.Param(1.0, (0, None))})
    def illness(t, u, p):
        well, exposed, ill = u
        return p.g * ill - p.b * well * ill, p.b * well * ill - exposed, exposed - p.g * ill

    contact = np.array([0.05, 0.1, 0.4])
    ill = (100 - 2 / contact) / 3
    fit = jc.fit_steady_states(illness, {"b": [*contact, 0.01], "I": [*ill, 0]}, ["g", "S"])
    assert fit.estimates == pytest.approx({"g": 2, "S": 99.9}) and fit.stable.all()
    assert fit.predict({"b": 0.01, "I": 0}).iloc[0].tolist() == pytest.approx([100, 0, 0])


def test_each_row_is_compared_with_the_nearer_of_two_equilibria():
    @jc.model(species={"x": 1.0}, params={"r": 1.0, "K": 1.0, "h": 0.1})
    def fished(t, u, p):
        return u * (p.r * (1 - u / p.K) - p.h / jnp.abs(u))

    quota, side = np.array([1.0, 2, 1, 2]), np.array([1, 1, -1, -1])
    fit = jc.fit_steady_states(fished, {"h": quota, "x": 10 + side * np.sqrt(100 - 40 * quota)}, ["r", "K"])
    assert fit.estimates == pytest.approx({"r": 0.5, "K": 20}) and fit.stable.tolist() == (side > 0).tolist()


def test_the_command_and_a_saved_fit(tmp_path, capsys):
    (tmp_path / "rest.csv").write_text("K;x;y\n2;1;1\n2,5;1;1,2\n3;3;0\n")
    out = ["--out", str(tmp_path / "fit.json"), "--plot", str(tmp_path / "fit.png")]
    assert (
        main(
            [
                "fit",
                "rosenzweig_macarthur",
                str(tmp_path / "rest.csv"),
                "--steady",
                "--free",
                "a",
                "--free",
                "d",
                *out,
            ]
        )
        == 0
    )
    loaded = jc.load(tmp_path / "fit.json")
    assert loaded.estimates == pytest.approx({"a": 1, "d": 0.25}) and repr(loaded) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: {"table": "rest.csv"}, "time=False"),
        (lambda t: {"table": t * 0}, "no abundance above 0"),
        (lambda t: {"table": t.assign(**{"A[0,0]": 1})}, "its column fixes it"),
        (lambda t: {"table": t.assign(**{"r[0]": np.nan})}, "missing in row 0"),
        (lambda t: {"free": ["x1"]}, "does not move an equilibrium"),
        (
            lambda t: {"model": jc.models.rosenzweig_macarthur.with_pulses(every=1, harvest=0.1)},
            "fit_steady_states",
        ),
    ],
)
def test_bad_input_names_its_cause(table, change, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit_steady_states(**{"model": WEB, "table": table, "free": ["A"]} | change(table))
