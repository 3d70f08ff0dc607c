import html
import json
import re
import shlex
import subprocess
import sys

import pytest

from jaxchain._cli.app import main
from jaxchain._report import analyses

OWN = """
import jaxchain as jc

@jc.model(species={"n": 0.5}, params={"h": 0.1})
def harvested(t, u, p):
    return u * (1 - u) - p.h * u
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder but for `my model.py`, and return (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my model.py").write_text(OWN)
    return lambda line: (main(["analyze", *shlex.split(line)]), *capsys.readouterr())


def test_the_page_the_exports_and_the_command_that_repeats_them(run, tmp_path):
    status, out, err = run(
        "'my model.py' --set h=0.25 --over h=0.1:2 --t1 30 --out a.html --export paper --format svg --json"
    )
    data = json.loads(out)
    assert status == 0 and "Wrote a.html" in err and not data["left_out"]
    assert data["attractor"]["state"]["n"] == pytest.approx(0.75)
    assert [point["value"] for point in data["bifurcations"]["points"]] == [pytest.approx(1)]
    assert data["sensitivity"]["data_vars"]["elasticity"]["data"] == [[pytest.approx(-1 / 3)]]
    assert {"bifurcations.svg", "equilibria.tex"} <= {path.name for path in (tmp_path / "paper").iterdir()}

    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    status, out, _ = run(html.unescape(re.search(">jaxchain analyze (.*?)</pre>", page)[1]))
    assert status == 0 and "transcritical" in out and "Elasticities" in out
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page


def test_text_alone_loads_no_plotting_library_and_writes_nothing(run, tmp_path):
    code = "import sys; from jaxchain._cli.app import main; main(sys.argv[1:]);"
    code += "print('matplotlib' in sys.modules)"
    line = [sys.executable, "-B", "-c", code, "analyze", "my model.py", "--noise", "0.1", "--over", "n=0:1:5"]
    out = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    assert "2 equilibria" in out and "Attractor map over n from 0 to 1" in out and "without its noise" in out
    assert out.endswith("False\n") and len(list(tmp_path.iterdir())) == 1


def test_a_failed_analysis_still_gives_the_page_and_exit_status_1(run, tmp_path):
    (tmp_path / "runaway.py").write_text(OWN.replace("1 - u", "1 + u"))
    status, out, err = run("runaway.py --out a.html --t1 50")
    assert status == 1 and "failed: time series" in err and "Time series left out" in out
    assert "<strong>Failed.</strong>" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out a.pdf", ".html"),
        ("--format svg", "--export"),
        ("--export paper --format gif", "Choose from"),
        ("--export 'my model.py'", "it is a file"),
        ("--t1 5", "--out"),
        ("--over K=1", "pair"),
        ("--over K=3:1", "lo < hi"),
        ("--over k=1:2 --out a.html", "Did you mean 'K'"),
        ("--over K=1:2 --over d=1:2 --over r=1:2", "once"),
    ],
)
def test_bad_options_are_refused_before_any_work(run, monkeypatch, tmp_path, options, message):
    monkeypatch.setattr(analyses, "attempt", lambda *_: pytest.fail("an analysis ran"))
    status, out, err = run(f"rosenzweig_macarthur {options}")
    assert (status, out) == (2, "") and message in err and len(list(tmp_path.iterdir())) == 1
