import base64
import csv
import io
import urllib.parse
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc
from jaxchain._report import analyses, figures
from jaxchain.models._catalogue import BUILT_IN
from jaxchain.plot._style import species_colour

PREY = jc.models.rosenzweig_macarthur
SECTIONS = [
    "model",
    "equilibria",
    "trajectory",
    "phase_portrait",
    "attractor",
    "attractors",
    "permanence",
    "sensitivity",
]
MARKUP = '</p><script>alert(1)</script> & {{ 7*7 }} "$x^$"'


@jc.model(
    species={"n": 0.1},
    params={"r": jc.Param(1.0, doc=f"=1+1 {MARKUP}"), "K": 2.0},
    name=f"name {MARKUP}",
    citation=f"citation {MARKUP}",
)
def logistic(t, u, p):
    """Growth <img src=x onerror=alert(1)> to a limit.

    n' = r n (1 - n/K)
    """
    return p.r * u * (1 - u / p.K)


class Page(HTMLParser):
    """A page's tags, and its text, figures and downloads by section."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.figures, self.files = set(), [], {"": ""}, {}, {}
        self.section, self.script, self.in_script = "", "", False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        self.links += [attrs[name] for name in ("src", "href") if name in attrs]
        self.in_script = attrs.get("id") == "script"
        if tag == "section":
            self.section = attrs["id"]
            self.text[self.section] = ""
        if tag == "img":
            self.figures[self.section] = base64.b64decode(attrs["src"].partition(",")[2]).decode()
        if "download" in attrs:
            self.files[attrs["download"]] = urllib.parse.unquote(attrs["href"].partition(",")[2])

    def handle_data(self, data):
        self.text[self.section] += data
        self.script += data * self.in_script

    def table(self, name):
        return pd.read_csv(io.StringIO(self.files[f"{name}.csv"]))

    def labels(self, section):
        texts = ElementTree.fromstring(self.figures[section]).iterfind(".//{*}text")
        return {"".join(text.itertext()) for text in texts}


@pytest.fixture
def make(tmp_path):
    def make(model, **options):
        return jc.report(model, tmp_path / "report.html", **options), Page(tmp_path / "report.html")

    return make


@pytest.fixture(scope="module")
def cycling(tmp_path_factory):
    path = tmp_path_factory.mktemp("cycling") / "report.html"
    return jc.report(PREY.with_params(K=4 + 1e-13), path, over={"K": (0.5, 6)}), Page(path)


def test_the_page_holds_every_section_and_needs_nothing_else(cycling):
    report, page = cycling
    assert list(page.text)[1:] == [*SECTIONS, "eigenvalue_sensitivity", "bifurcations", "repeat"]
    assert not report.left_out and not page.tags & {"script", "link", "iframe"}
    assert all(link.startswith("data:") or link.removeprefix("#") in page.text for link in page.links)
    assert jc.__version__ in page.text["repeat"] and np.__version__ in page.text["repeat"]


def test_the_numbers_on_the_page_are_the_closed_forms(cycling):
    _, page = cycling
    np.testing.assert_allclose(page.table("equilibria")[["x", "y"]], [[0, 0], [4, 0], [1, 1.5]], rtol=1e-9)
    np.testing.assert_allclose(page.table("bifurcations")["K"], [1, 3], rtol=1e-7)
    # x = d / (a (e - d h))
    elasticities = page.table("sensitivity").set_index("parameter")["x"]
    np.testing.assert_allclose(elasticities[["r", "a", "e", "d", "h"]], [0, -1, -2, 2, 1], atol=1e-9)
    assert "not stable" in page.text["sensitivity"]


def test_the_time_series_is_right_and_shows_a_few_periods(cycling):
    report, _ = cycling
    course, period = report.results["trajectory"], report.results["attractor"].period

    def rates(t, u):
        eaten = u[0] * u[1] / (1 + u[0])
        return u[0] * (1 - u[0] / 4) - eaten, 0.5 * eaten - 0.25 * u[1]

    truth = solve_ivp(rates, course.ts[[0, -1]], [1, 0.5], "DOP853", course.ts, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(course.states, truth.y.T, rtol=1e-5)
    assert 5 <= course.ts[-1] / period <= 12


def test_a_species_keeps_its_colour_and_axes_are_labelled(cycling):
    _, page = cycling
    for section in ("trajectory", "phase_portrait", "sensitivity"):
        assert all(species_colour(index).lower() in page.figures[section] for index in (0, 1))
    assert species_colour(0).lower() not in page.figures["eigenvalue_sensitivity"]
    assert {"time", "x", "y"} <= page.labels("trajectory") and {"K", "x", "y"} <= page.labels("bifurcations")


def test_the_script_on_the_page_makes_the_same_page(cycling, tmp_path, monkeypatch):
    report, page = cycling
    report.save(tmp_path / "first.html")
    monkeypatch.chdir(tmp_path)
    with matplotlib.rc_context({"axes.facecolor": "black", "font.size": 30}):
        exec(page.script, {})
        assert matplotlib.rcParams["font.size"] == 30
    again = Page(tmp_path / "report.html")
    assert (again.text, again.files, again.figures) == (page.text, page.files, page.figures)


@pytest.mark.parametrize(("format", "mark"), [("pdf", b"/FontFile2"), ("svg", b"<svg")])
def test_export_writes_every_figure_and_table(cycling, tmp_path, format, mark):
    report, page = cycling
    written = report.export(tmp_path / "paper", format=format)
    assert sorted(written) == sorted((tmp_path / "paper").iterdir())
    assert {path.stem for path in written if path.suffix == f".{format}"} == set(page.figures)
    assert mark in (tmp_path / "paper" / f"trajectory.{format}").read_bytes()
    for name in ("equilibria.csv", "equilibria.tex", "sensitivity.tex"):
        assert (tmp_path / "paper" / name).read_text(encoding="utf-8") == page.files[name]
    series = pd.read_csv(tmp_path / "paper" / "trajectory.csv")
    np.testing.assert_allclose(series[["x", "y"]], report.results["trajectory"].states, rtol=1e-14)


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_model(make, name):
    report, page = make(BUILT_IN[name])
    assert not report.left_out.keys() - {"eigenvalue_sensitivity"}
    assert {"trajectory", "phase_portrait", "sensitivity"} <= page.figures.keys()
    assert BUILT_IN[name].citation in page.text["model"]


def test_users_text_stays_text(make):
    _, page = make(logistic)
    assert page.tags.isdisjoint({"script"}) and "model" not in page.figures
    assert f"name {MARKUP}" in page.text[""] and f"citation {MARKUP}" in page.text["model"]
    assert "<img src=x onerror=alert(1)>" in page.text["model"]
    assert list(csv.reader(io.StringIO(page.files["parameters.csv"])))[1][-1] == f"'=1+1 {MARKUP}"
    assert "rate of change of n" in page.labels("phase_portrait")
    compile(page.script, "script", "exec")


@pytest.mark.parametrize(("pace", "size"), [(1, 1), (1e-6, 1e9), (1e5, 1e-9)])
def test_the_time_series_ends_soon_after_the_approach_in_any_units(pace, size):
    report = jc.report(logistic.with_params(r=pace, K=2 * size).with_initial(n=0.1 * size))
    # It is within 1% of K from r t = 7.5 on.
    assert 7.5 < report.results["trajectory"].ts[-1] * pace < 15


def test_brief_outbreaks_in_a_long_cycle_are_drawn_at_their_full_height():
    results = jc.report(jc.models.allee_refuge.scenario("sim1")).results
    course, cycle = results["trajectory"], results["attractor"]
    for lap in range(1, int(course.ts[-1] / cycle.period)):
        peak = course.states[course.ts // cycle.period == lap, 1].max()
        assert peak == pytest.approx(cycle.maximum[1], rel=0.01)
    assert lap > 3


def test_without_a_list_of_equilibria_sensitivities_are_those_of_the_final_state(make, monkeypatch):
    def refuse(model):
        raise jc.InputError("Too many faces.")

    monkeypatch.setattr(analyses, "equilibria", refuse)
    _, page = make(PREY.with_params(K=0.5))  # the predator dies out, and x = K
    elasticities = page.table("sensitivity").set_index("parameter")
    assert "y" not in elasticities and "Left out. Too many faces." in page.text["equilibria"]
    np.testing.assert_allclose(elasticities["x"], elasticities.index == "K", atol=1e-9)


def test_a_start_at_rest_and_a_model_with_nobody_in_it(make):
    report, _ = make(logistic.with_initial(n=2.0))
    np.testing.assert_allclose(report.results["trajectory"].states, 2, rtol=1e-9)
    report, page = make(logistic.with_params(r=-1.0))
    assert "no species" in report.left_out["sensitivity"] and "sensitivity" not in page.figures


def test_a_blow_up_is_shown_up_to_its_start_and_a_run_through_it_is_marked(make):
    model = logistic.with_params(K=-1.0)  # n' = n (1 + n) from 0.1 ends at t = ln 11
    report, _ = make(model)
    assert report.results["attractor"].kind == "unbounded"
    assert 0.8 < report.results["trajectory"].ts[-1] / np.log(11) < 1
    with pytest.warns(jc.JaxchainWarning, match="Time series left out.*blew up"):
        _, page = make(model, t1=10)
    assert "Failed." in page.text["trajectory"] and "phase_portrait" in page.figures


def test_a_forced_model(make):
    report, page = make(logistic.with_forcing(r=jc.seasonal(0.5, 3.0)), t1=60, over=jc.grid(K=[1, 2, 3]))
    assert set(report.left_out) == {"equilibria"} and "depend on t" in page.text["equilibria"]
    assert {"trajectory", "sensitivity", "orbit_diagram"} == page.figures.keys()
    assert "no phase portrait" in page.text["phase_portrait"]
    # n tends to K, whatever r does.
    elasticities = page.table("sensitivity").set_index("parameter")["n"]
    assert elasticities["K"] == pytest.approx(1, abs=1e-6) and "r_period" not in elasticities


def test_a_measured_forcing_is_run_over_its_own_years(make):
    years = np.arange(1950.0, 1961)
    report, _ = make(logistic.with_forcing(K=(years, 2 + np.sin(years))))
    assert report.results["trajectory"].ts[[0, -1]].tolist() == [1950, 1960]
    assert set(report.left_out) == {"equilibria", "attractor", "attractors", "permanence"}


def test_a_noisy_model_has_a_seeded_path_and_is_otherwise_taken_without_noise(make):
    model = logistic.with_noise(environmental=0.2)
    report, page = make(model, seed=3)
    assert "without its noise" in page.text["equilibria"] and "without its noise" in str(report)
    assert "seed 3" in page.text["trajectory"] and "seed=3" in page.script
    assert page.table("sensitivity")["parameter"].tolist() == ["r", "K"]
    same, other = (jc.report(model, seed=seed).results["trajectory"].states for seed in (3, 4))
    np.testing.assert_array_equal(report.results["trajectory"].states, same)
    assert np.abs(same - other).max() > 0.1
    with pytest.raises(jc.InputError, match="leave out the noise"):
        jc.report(model, over={"n_noise": (0, 1)})


def test_a_web_of_ten_species(make):
    A = -np.eye(10) + 0.4 * np.eye(10, k=-1) - 0.5 * np.eye(10, k=1) + 0.2 * np.eye(10, k=-2)
    r = np.array([5.0, *[-0.01] * 9])
    truth = np.linalg.solve(A, -r)
    assert truth.min() > 0
    report, page = make(jc.models.generalized_lotka_volterra(r, A))
    assert not report.left_out and "3 of the 10 species" in page.text["phase_portrait"]
    np.testing.assert_allclose(report.results["sensitivity"]["value"], truth, rtol=1e-8)
    np.testing.assert_array_equal(page.table("parameters_array_2").iloc[:, 1:], A)
    assert {f"x{i}" for i in range(1, 11)} <= page.labels("trajectory")


def test_two_ranges_give_a_regime_map_and_curves(make):
    _, page = make(PREY, over=jc.grid(K=[0.5, 2.0, 8.0], d=[0.24, 0.25, 0.26]))
    shares = page.table("stability_map").set_index("stable communities")["rows"]
    assert shares.to_dict() == {"x": 3, "x+y": 3, "none": 3}
    assert {"Hopf", "transcritical"} <= page.labels("bifurcation_curves")


def test_a_range_of_initial_abundances_gives_basins(make):
    _, page = make(logistic, over={"n": (0, 3)})
    assert "initial n" in page.labels("attractor_map")


def test_a_fault_in_one_analysis_or_figure_spares_the_rest(make, monkeypatch):
    def broken(*arguments, **options):
        raise ZeroDivisionError("by <zero>")

    monkeypatch.delenv("JAXCHAIN_DEBUG", raising=False)
    monkeypatch.setattr(analyses, "attractor", broken)
    monkeypatch.setattr(figures, "_shifts", broken)
    with pytest.warns(jc.JaxchainWarning, match="ZeroDivisionError") as caught:
        report, page = make(logistic)
    assert len(caught) == 2 and set(report.left_out) == {"attractor"}
    for section in ("attractor", "eigenvalue_sensitivity"):
        assert "Failed. Unexpected ZeroDivisionError: by <zero>" in page.text[section]
    assert {"trajectory", "phase_portrait", "sensitivity"} == page.figures.keys()


def test_an_analysis_warns_on_the_page_and_to_the_caller(make, monkeypatch):
    def wary(model):
        jc._core.errors.warn("Mind the gap.")
        return jc.equilibria(model)

    monkeypatch.setattr(analyses, "equilibria", wary)
    with pytest.warns(jc.JaxchainWarning, match="Mind the gap"):
        _, page = make(logistic)
    assert "Mind the gap." in page.text["equilibria"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "report.pdf"}, r"End the name with \.html"),
        ({"out": "nowhere/report.html"}, "no folder"),
        ({"over": {"k": (1, 2)}}, "Did you mean 'K'"),
        ({"over": {"K": (2, 1)}}, "lo < hi"),
        ({"over": {"K": [2, 2, 2]}}, "lo < hi"),
        ({"over": {"K": 2}}, "pair"),
        ({"over": {"x": (-1, 1)}}, "negative"),
        ({"over": {"K": (1, 2), "d": (1, 2), "r": (1, 2)}}, "one or two"),
        ({"over": jc.grid(K=np.arange(1, 2000), d=np.arange(1, 2000))}, "at most"),
        ({"t1": -1}, "t1"),
        ({"period": 3}, "has none"),
        ({"max_steps": 0}, "max_steps"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(analyses, "attempt", lambda *_: pytest.fail("an analysis ran"))
    with pytest.raises(jc.InputError, match=message):
        jc.report(PREY, **options)
    assert not list(tmp_path.iterdir())
