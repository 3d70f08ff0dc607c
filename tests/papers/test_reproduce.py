"""The five papers from end to end. Each claim is computed once, and judged many times."""

import csv
import dataclasses
import functools
import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from reference import MODELS as REFERENCE

import jaxchain as jc
from jaxchain._cli.app import main
from jaxchain.papers._paper import Paper, judge
from jaxchain.papers._published import ALWAYS, Printed, Tally, Within
from jaxchain.papers._reproduce import MODELS, paper_of

# For each paper: the prefix of its ids, its figures, and the verdicts found independently, claim by claim.
EXPECTED = {
    "supplementary_food": ("SF", 6, "yyyrrrydydyyy"),
    "allee_refuge": ("AR", 7, "dyyyyyddydyddddy"),
    "lion_leopard_hare": ("LL", 3, "yydddddn"),
    "holling_tanner": ("HT", 7, "yddyyrrrrr"),
    "crowley_martin": ("CM", 6, "yyyddddddd"),
}
WORDS = {"y": "reproduced", "r": "reproduced with recovered values", "d": "differs", "n": "not checked"}
VERDICTS = {
    f"{prefix}{number}": WORDS[letter]
    for prefix, _, letters in EXPECTED.values()
    for number, letter in enumerate(letters, 1)
}


@pytest.fixture(scope="module", autouse=True)
def _compute_once():
    compute = Paper.findings
    cached = functools.cache(lambda name, seed: compute(paper_of(name), seed))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Paper, "findings", lambda paper, seed: cached(paper.model.name, seed))
        yield


@pytest.fixture(scope="module")
def result(_compute_once):
    return jc.papers.reproduce(progress=False)


def pairs():
    for paper in map(paper_of, MODELS):
        yield from zip(paper.statements, paper.findings(0), strict=True)


def test_every_claim_has_the_verdict_found_independently(result):
    assert [(claim.id, claim.verdict) for claim in result] == list(VERDICTS.items())


def test_no_evidence_has_a_hole_in_it(result):
    for claim in result:
        assert not re.search(r"not found|\bnan\b|None|no equilibrium|undecided| of 0 ", claim.evidence), (
            claim.id
        )


def test_the_manual_lists_each_claim_with_its_verdict(result):
    page = (Path(__file__).parents[2] / "docs" / "papers.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| ([A-Z]{2}\d+) \|.*\| ([a-z ]+) \|$", page, re.MULTILINE)
    assert rows == [(claim.id, claim.verdict) for claim in result]


def test_changing_a_published_value_changes_the_verdict(monkeypatch):
    statement = paper_of("allee_refuge").statements[2]
    assert jc.papers.reproduce("allee_refuge", progress=False)["AR3"].verdict == "reproduced"
    monkeypatch.setitem(statement.published, "threshold of a1", Printed("2.003889364"))
    claim = jc.papers.reproduce("allee_refuge", progress=False)["AR3"]
    assert claim.verdict == "differs"
    assert [name for name, agrees in claim.agrees.items() if not agrees] == ["threshold of a1"]


def test_every_published_value_bears_on_its_verdict():
    for statement, finding in pairs():
        if VERDICTS[statement.id].startswith("reproduced"):
            for name, value in statement.published.items():
                changed = dataclasses.replace(
                    statement, published={**statement.published, name: other_than(value)}
                )
                assert judge("", changed, finding).verdict == "differs", (statement.id, name)


def test_a_claim_that_differs_is_reproduced_once_it_publishes_what_was_computed():
    for statement, finding in pairs():
        if VERDICTS[statement.id] == "differs":
            values = map(as_published, finding.values or finding.recovered)
            published = dict(zip(statement.published, values, strict=True))
            claim = judge("", dataclasses.replace(statement, published=published), finding)
            assert claim.verdict.startswith("reproduced"), statement.id


def other_than(published):
    """A value that differs from a published one by little more than its precision."""
    if isinstance(published, Printed):
        first, *rest = published.numbers
        places = len(first.partition(".")[2])
        return Printed(f"{float(first) + 2 * 10.0**-places:.{places}f}", *rest)
    if isinstance(published, Within):
        return Within(lo=published.hi) if np.isfinite(published.hi) else Within(hi=published.lo)
    if published is ALWAYS:
        return Tally(1, 1)
    return "other" if isinstance(published, str) else int(not published)


def as_published(value):
    if isinstance(value, np.ndarray | tuple):
        return Printed(*(f"{entry:.6f}" for entry in value))
    return value


def test_the_printed_formulas_give_the_values_found_independently(result):
    assert result["SF10"].published["y2 of E6 in Figure 6"] == pytest.approx(-5.043, abs=5e-4)
    assert result["SF10"].published["E6 exists there with sigma = 0.3"] is True
    published = result["CM5"].published
    assert [published[f"L{n} in Figure 3"] for n in (2, 3)] == pytest.approx([0.0400, -0.0385], abs=5e-5)
    assert [result["CM5"].agrees[f"formula of L{n}"] for n in (1, 2, 3)] == [True, False, False]


def test_a_check_that_cannot_fail_says_so(result):
    for id in ("SF7", "SF13", "AR16", "LL1", "HT5", "CM1"):
        assert "not an independent test" in result[id].evidence


def test_theorems_are_tried_on_many_cases():
    for statement, finding in pairs():
        assert all(v.cases >= 100 for v in finding.values or () if isinstance(v, Tally)), statement.id


def end_state(model, scenario):
    (entry,) = (each for each in REFERENCE[model]["scenarios"] if each["id"] == scenario)
    return entry["equilibria"][entry["outcome"]["index"]]["state"]


@pytest.mark.parametrize(
    ("id", "scenario"),
    [("SF3", "fig3"), ("SF6", "fig6_recovered"), ("AR5", "sim4"), ("CM9", "fig3"), ("CM10", "fig5")],
)
def test_computed_states_match_the_reference(result, id, scenario):
    claim = result[id]
    np.testing.assert_allclose(claim.computed["state reached"], end_state(claim.model, scenario), rtol=1e-10)


@pytest.mark.parametrize(("id", "name"), [("AR7", "m"), ("AR8", "theta"), ("AR12", "d2")])
def test_stable_ranges_end_at_the_references_bifurcations(result, id, name):
    (scan,) = (each for each in REFERENCE["allee_refuge"]["bifurcations"] if each["parameter"] == name)
    known = np.array([point["value"] for point in scan["points"]])
    lo, hi = result[id].computed[f"range of {name} with a stable E3"]
    assert lo < jc.models.allee_refuge.params[name] < hi
    assert all(np.isclose(known, end, rtol=1e-7, atol=0).any() for end in (lo, hi))


@pytest.mark.parametrize("name", MODELS)
def test_every_figure_has_labelled_panels_with_data_inside_the_page(name):
    assert list(paper_of(name).figures) == list(range(1, EXPECTED[name][1] + 1))
    for number in paper_of(name).figures:
        figure = jc.papers.figure(name, number)
        FigureCanvasAgg(figure)
        figure.draw_without_rendering()
        assert figure.get_suptitle().startswith(f"Figure {number}:")
        assert figure.legends or any(ax.get_legend() for ax in figure.axes)
        assert figure.axes[0].get_ylabel() and figure.axes[-1].get_xlabel()
        for ax in figure.axes:
            assert any(
                np.isfinite(line.get_xydata()).all() and len(line.get_xdata()) > 2 for line in ax.lines
            )
            if ax.get_legend():
                assert figure.bbox.padded(1).contains(*ax.get_legend().get_window_extent().max)


def test_the_command_prints_json_and_writes_every_file(tmp_path, capsys):
    out = tmp_path / "papers"
    assert main(["reproduce", "lion_leopard_hare", "--out", str(out), "--format", "svg", "--json"]) == 0
    claims = json.loads(capsys.readouterr().out)
    assert [claim["id"] for claim in claims] == [f"LL{number}" for number in range(1, 9)]
    assert all({"model", "claim", "published", "computed", "verdict"} <= set(claim) for claim in claims)
    assert claims[3]["published"]["species that persist"] == "x, y, z"
    assert claims[3]["computed"]["species that persist"] == "x, z"
    assert json.loads((out / "claims.json").read_text())["claims"] == claims
    folder = out / "lion_leopard_hare"
    tables = {"claims.csv", "equilibria.csv", "table1.csv"}
    assert {path.name for path in folder.iterdir()} == tables | {f"figure{n}.svg" for n in (1, 2, 3)}
    rows = {name: list(csv.DictReader((folder / name).read_text().splitlines())) for name in tables}
    assert {row["parameter"]: float(row["value"]) for row in rows["table1.csv"]} == dict(
        jc.models.lion_leopard_hare.params
    )
    assert {row["id"]: row["verdict"] for row in rows["claims.csv"]} == {
        c["id"]: c["verdict"] for c in claims
    }
    (stable,) = (r for r in rows["equilibria.csv"] if r["scenario"] == "baseline" and r["kind"] == "stable")
    np.testing.assert_allclose([float(stable[s]) for s in "xyz"], end_state("lion_leopard_hare", "baseline"))


def test_recovered_parameters_are_not_passed_off_as_published(tmp_path, monkeypatch):
    monkeypatch.setattr(paper_of("holling_tanner"), "figures", {})
    files = jc.papers.reproduce(jc.models.holling_tanner, out=tmp_path, progress=False).files
    headers = {path.name: path.read_text().partition("\n")[0] for path in files}
    assert headers["table1.csv"] == "parameter,meaning"
    assert headers["table2.csv"] == "parameter,meaning,recovered value"


def test_the_command_covers_all_papers_by_default_and_prints_readable_lines(capsys):
    assert main(["reproduce"]) == 0
    out, err = capsys.readouterr()
    assert dict(re.findall(r"^([A-Z]{2}\d+): (.*)$", out, re.MULTILINE)) == VERDICTS
    assert max(map(len, out.splitlines())) <= 110
    assert "crowley_martin (5 of 5)" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["alee_refuge"], "Did you mean 'allee_refuge'"),
        (["lotka_volterra"], "no model with a paper"),
        (["all", "--seed", "-1"], "seed"),
        (["all", "--format", "pdf"], "only with --out"),
        (["all", "--out", "new", "--format", "jpg"], "png, pdf, svg"),
        (["all", "--out", "taken"], "it is a file"),
        (["all", "--out", "missing/new"], "no folder missing"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("taken").touch()
    assert main(["reproduce", *arguments]) == 2
    out, err = capsys.readouterr()
    assert message in err and "Reproducing" not in err and not out
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_bad_arguments_name_the_remedy(result):
    with pytest.raises(jc.InputError, match="Figures 1 to 3"):
        jc.papers.figure("lion_leopard_hare", 4)
    with pytest.raises(jc.InputError, match="built-in model or its id"):
        jc.papers.reproduce(["allee_refuge"])
    with pytest.raises(jc.InputError, match="Did you mean 'SF4'"):
        result["sf4"]
    with pytest.raises(jc.InputError, match="own values"):
        jc.papers.reproduce(jc.models.allee_refuge.with_params(m=0.3))
