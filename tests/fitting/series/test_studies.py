"""Many experiments in one table, errors and limits for each value, and fits that are large, stiff or cut
short."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxchain as jc
from jaxchain._fitting.series.objective import SeriesObjective

TS = np.linspace(0, 10, 11)
PROBLEMS = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "fit_problems.py"))


def noisy_growth(rate, start, seed, sigma=0.2):
    return start * np.exp(rate * TS + sigma * np.random.default_rng(seed).standard_normal(len(TS)))


@pytest.fixture(scope="module")
def mice():
    tables = [
        pd.DataFrame({"mouse": m, "x": noisy_growth(r, 2, m)}, pd.Index(TS, name="day"))
        for m, r in ((4, 0.3), (7, -0.1))
    ]
    return pd.concat(tables).astype(float).sample(frac=1, random_state=0)


def test_by_splits_a_table_and_each_part_may_have_its_own_rate(growth, mice):
    for table in (mice, mice.set_index("mouse", append=True)):
        fit = jc.fit(growth, table, "r", by="mouse", per_experiment=["r"])
        for mouse, own in mice.groupby("mouse"):
            slope, intercept = np.polyfit(own.index, np.log(own["x"]), 1)
            assert fit.estimates[f"r@{mouse:g}"] == pytest.approx(slope)
            assert fit.predict([0], experiment=mouse)["x"].item() == pytest.approx(np.exp(intercept))
    shared = jc.fit(growth, mice, "r", by="mouse")
    assert shared.estimates["r"] == pytest.approx((fit.estimates["r@4"] + fit.estimates["r@7"]) / 2)


def test_a_parameters_column_is_each_experiments_condition(growth, mice):
    fit = jc.fit(growth, mice.assign(r=mice["mouse"] / 10), [], by="mouse")
    assert {name: model.params["r"] for name, model in fit.models.items()} == {"4": 0.4, "7": 0.7}


def test_experiments_are_not_pooled_in_silence(growth, mice):
    with pytest.warns(jc.JaxchainWarning, match="pass by='mouse'"):
        jc.fit(growth, mice, "r", starts=1)


def test_row_numbers_do_not_pass_for_times(growth):
    table = pd.DataFrame({"age": 7 * TS, "x": np.exp(0.7 * TS)})
    with pytest.warns(jc.JaxchainWarning, match=r"set_index\('age'\)"):
        jc.fit(growth, table, "r", starts=1)
    assert jc.fit(growth, table.set_index("age"), "r").params["r"] == pytest.approx(0.1)


def test_a_saved_trajectory_is_fitted_as_it_is(logistic, tmp_path):
    jc.save(jc.simulate(logistic.with_params(r=0.9, K=50), 10, ts=TS, rtol=1e-9), tmp_path / "t.csv")
    fit = jc.fit(logistic, jc.read_series(tmp_path / "t.csv"), ["r", "K"])
    assert fit.estimates == pytest.approx({"r": 0.9, "K": 50, "x": 1}, rel=1e-6)


def test_an_output_is_fitted_as_a_species_is(logistic):
    model = logistic.with_outputs(births=lambda t, u, p: p.r * u[0])
    x = 50 / (1 + 24 * np.exp(-0.9 * TS))
    fit = jc.fit(model, pd.DataFrame({"births": 0.9 * x}, TS), ["r", "K"])
    np.testing.assert_allclose(fit.predict(TS), np.outer(x, [1, 0.9]), rtol=1e-6)


def test_a_species_counted_as_zero_throughout_is_absent(exact):
    truth = jc.models.generalized_lotka_volterra([1.0, 0.7], [[-0.01, -0.004], [-0.006, -0.008]])
    starts, rng = {"one": (2, 0), "two": (0, 3), "both": (2, 3)}, np.random.default_rng(0)
    data = {
        name: exact(truth.with_initial(x1=a, x2=b), TS) * np.exp(0.02 * rng.standard_normal((len(TS), 2)))
        for name, (a, b) in starts.items()
    }
    blank = truth.with_params(r=[1, 1], A=-np.eye(2))
    fit = jc.fit(blank, data, ["r", "A"])
    told = jc.fit(blank, data, ["r", "A"], conditions={"one": {"x2": 0}, "two": {"x1": 0}})
    assert fit.estimates == pytest.approx(told.estimates) and fit.models["one"].initial["x2"] == 0
    np.testing.assert_allclose(fit.params["A"], truth.params["A"], rtol=0.1)
    assert "absent: x2 in one; x1 in two" in repr(fit)
    with pytest.warns(jc.JaxchainWarning, match="'x2' was not counted in experiment 'one'"):
        jc.fit(fit.models["both"], data | {"one": data["one"][["x1"]]}, ["r", "A"], starts=1)


def test_all_stages_of_a_species_are_absent_with_the_one_that_was_counted():
    @jc.model(species={"x": 1.0, "young": 1.0, "old": 1.0}, params={"r": 1.0})
    def staged(t, u, p):
        x, young, old = u
        return x * (p.r - old), x * old - young, young - old

    fit = jc.fit(staged, pd.DataFrame({"x": np.exp(0.2 * TS), "old": 0.0}, TS), "r", starts=1)
    assert fit.estimates == pytest.approx({"r": 0.2, "x": 1}) and fit.initial["young"] == 0


def test_a_species_that_is_freed_by_name_is_not_taken_for_absent(pelts):
    model, free = jc.models.lotka_volterra, {"y": (0.01, 1)}
    fit = jc.fit(model, pelts.round().assign(y=0), free, loss="poisson", starts=1)
    assert fit.initial["y"] >= 0.01 and len(fit.residuals) == 2 * len(pelts)


def test_an_error_for_each_value_gives_weighted_least_squares(growth):
    errors = np.geomspace(0.02, 0.8, len(TS))
    table = pd.DataFrame({"x": noisy_growth(0.3, 2, 0, errors), "sd": errors}, TS)
    (slope, _), covariance = np.polyfit(TS, np.log(table["x"]), 1, w=1 / errors, cov="unscaled")
    for data, sigma in ((table[["x"]], pd.DataFrame({"x": errors}, TS)[::-1]), (table, {"x": "sd"})):
        fit = jc.fit(growth, data, "r", sigma=sigma)
        assert (fit.params["r"], fit.stderr["r"]) == pytest.approx((slope, covariance[0, 0] ** 0.5))
    assert fit.bootstrap(400).samples["r"].std() == pytest.approx(fit.stderr["r"], rel=0.15)


def test_values_under_a_limit_give_the_tobit_estimate(growth):
    x = noisy_growth(-0.5, 20, 1, 0.5)
    below = x < 1.5

    def cost(p):
        law = stats.norm(p[1] + p[0] * TS, np.exp(p[2]))
        return -np.where(below, law.logcdf(np.log(1.5)), law.logpdf(np.log(x)) - np.log(x)).sum()

    best = optimize.minimize(
        cost, [-0.5, 3, -1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    )
    steps = 1e-4 * np.eye(3)
    hessian = [
        [sum(a * b * cost(best.x + a * i + b * j) for a in (1, -1) for b in (1, -1)) for i in steps]
        for j in steps
    ]
    variance = np.linalg.inv(np.array(hessian) / 4e-8)[0, 0] * (~below).sum() / ((~below).sum() - 2)
    fit = jc.fit(growth, pd.DataFrame({"x": np.where(below, 0, x)}, TS), "r", detection_limit=1.5)
    assert (fit.params["r"], fit.log_likelihood) == pytest.approx((best.x[0], -best.fun), rel=1e-4)
    assert fit.stderr["r"] == pytest.approx(variance**0.5, rel=1e-3)
    assert fit.residuals["censored"].tolist() == below.tolist() and below.sum() >= 3
    assert jc.plot.fit(fit).lines[1].get_ydata().tolist() == [1.5] * below.sum()


def test_a_time_limit_or_ctrl_c_gives_the_best_so_far(pelts, rates, lynx_fit, monkeypatch):
    with pytest.warns(jc.JaxchainWarning, match="time limit"):
        hurried = jc.fit(jc.models.lotka_volterra, pelts, rates, starts=50_000, time_limit=0.3)
    assert not hurried.finished and not hurried.success and np.isfinite(hurried.loss)

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(SeriesObjective, "too_fast", interrupted)
    with pytest.warns(jc.JaxchainWarning, match="interrupted"):
        stopped = jc.fit(jc.models.lotka_volterra, pelts, rates)
    assert not stopped.finished and stopped.loss == pytest.approx(lynx_fit.loss, rel=1e-3)


def test_a_long_fit_shows_its_progress(pelts, rates, monkeypatch, capsys):
    monkeypatch.setattr("jaxchain._fitting.inference.watch._QUIET_SECONDS", 0.0)
    for progress in (True, False):
        jc.fit(jc.models.lotka_volterra, pelts, rates, progress=progress)
        assert capsys.readouterr().err.startswith("fit: ") == progress


def test_a_search_that_failed_runs_block_says_so():
    @jc.model(species={"x": 1.0}, params={"r": 0.05}, per_capita=True)
    def capped(t, u, p):
        return [p.r + 0.01 * (0.1 - p.r) ** 1.5]

    with pytest.warns(jc.JaxchainWarning, match="failed runs blocked"):
        assert not jc.fit(capped, pd.DataFrame({"x": noisy_growth(0.3, 2, 0)}, TS), "r", starts=1).success


def test_a_web_of_thirty_unknowns_is_recovered_from_no_guess(exact):
    rng = np.random.default_rng(3)
    truth = jc.models.generalized_lotka_volterra(
        rng.uniform(0.4, 1, 5), 1e-3 * (0.3 * rng.standard_normal((5, 5)) - np.eye(5))
    )
    starts = [dict(zip(truth.species, 10 ** rng.uniform(1, 3, 5), strict=True)) for _ in range(3)]
    data = [exact(truth.with_initial(**start), TS) for start in starts]
    fit = jc.fit(truth.with_params(r=np.ones(5), A=-np.eye(5)), data, ["r", "A"])
    assert fit.success and fit.settings["engine"] == "simd"
    np.testing.assert_allclose(fit.params["A"], truth.params["A"], atol=1e-8)
    objective, z = fit._estimate.objective, fit._estimate.z
    ahead, behind = (objective.predict(z + step * np.eye(len(z))).eta for step in (1e-4, -1e-4))
    np.testing.assert_allclose(objective.predict(z[None]).jacobian[0].T, (ahead - behind) / 2e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxchain.JaxchainWarning")
def test_the_gut_community(data_folder, exact):
    model, table = PROBLEMS["gut_community"](data_folder)
    fit = jc.fit(model, table, ["r", "A"], by="ID", starts=3)
    mice = [(fit.models[str(mouse)], own.drop(columns="ID")) for mouse, own in table.groupby("ID")]
    misses = [
        np.log(jc.simulate(m, 23, t0=2, ts=own.index).to_dataframe() / own.where(own > 0)) for m, own in mice
    ]
    assert fit.loss < 355 and fit.loss == pytest.approx(np.nansum(np.concatenate(misses) ** 2), rel=1e-2)


def test_a_stiff_pathway_within_wide_bounds():
    data, truth = PROBLEMS["pathway_data"](), PROBLEMS["PATHWAY"]
    options = {"observe": PROBLEMS["SHARES"], "loss": "normal", "sigma": "shared", "fit_initial": False}
    fit = jc.fit(PROBLEMS["pathway"], data, dict.fromkeys(truth, (1e-5, 1e5)), **options)
    true_loss, checked = (
        ((data - PROBLEMS["pathway_shares"](p.values())) ** 2).sum().sum() for p in (truth, fit.estimates)
    )
    assert fit.success and fit.loss < true_loss and fit.loss == pytest.approx(checked, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "rat"}, "no column named 'rat'"),
        ({"by": "x"}, "is named like a species"),
        ({"per_experiment": ["q"]}, "no parameter or species named 'q'"),
        ({"detection_limit": 0}, "detection_limit"),
        ({"detection_limit": 1e9}, "Every value lies under"),
        ({"detection_limit": {"y": 1}}, "no observed series named 'y'"),
        ({"sigma": pd.DataFrame({"x": [0.1]})}, "positive standard deviation for each"),
        ({"sigma": {"x": "sd"}}, "no column named 'sd'"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_input_names_its_cause(growth, mice, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(growth, mice, "r", **{"by": "mouse"} | options)
