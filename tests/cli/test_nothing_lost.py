"""No command or call replaces an input, and what a command writes comes back whole."""

import io
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxchain as jc
from jaxchain._cli.app import main

DATA = "time,x,y\n0,1,2\n1,2,1\n2,3,1\n"
RESULT = xr.Dataset({"v": ("row", [1.0])})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("data.csv").write_text(DATA)
    Path("link.csv").symlink_to("data.csv")
    os.link("data.csv", "twin.csv")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.quick
@pytest.mark.parametrize(
    "out", [" data.csv", "=data.csv", " ./data.csv", " link.csv", " twin.csv", " {}/data.csv"]
)
@pytest.mark.parametrize("data", ["data.csv", "link.csv"])
def test_a_command_refuses_to_write_over_its_data(run, tmp_path, data, out):
    status, printed, error = run(f"fit lotka_volterra {data} --out{out.format(tmp_path)}")
    assert (status, printed) == (2, "") and "is an input" in error
    assert Path("data.csv").read_text() == DATA


@pytest.mark.quick
def test_a_command_spares_model_files_and_what_they_read(run):
    Path("equations.json").write_text("x' = -x\ninit x=1")
    Path("mine.py").write_text(
        "import pandas, jaxchain\npandas.read_csv('data.csv')\nm = jaxchain.models.lotka_volterra"
    )
    Path("alias.csv").symlink_to("mine.py")
    for line in (
        "equations.json --out equations.json",
        "mine.py:m --out alias.csv",
        "mine.py --out twin.csv",
    ):
        status, _, error = run(f"simulate {line}")
        assert status == 2 and "is an input" in error, line
    with pytest.raises(jc.InputError, match="model file"):
        jc.save(RESULT, "alias.csv")
    Path("old.csv").write_text("an earlier result")
    assert run("sweep mine.py --over alpha=1,2 --t1 1 --out old.csv")[0] == 0


@pytest.mark.quick
def test_a_call_spares_what_was_read_as_data_unless_the_program_made_it(run):
    table = jc.read_series("link.csv")
    for write in (lambda: jc.export(table, "data.csv"), lambda: jc.save(RESULT, "twin.csv")):
        with pytest.raises(jc.InputError, match="is an input"):
            write()
    assert Path("data.csv").read_text() == DATA
    for factor in (1, 2):
        jc.export(table * factor, "made.csv")
        assert jc.read_series("made.csv")["x"].iloc[0] == factor
    assert run("fit lotka_volterra made.csv --out made.csv")[0] == 2


@pytest.mark.quick
def test_a_read_only_file_is_not_replaced(run):
    Path("data.csv").chmod(0o444)
    status, _, error = run("simulate lotka_volterra --out link.csv")
    assert status == 2 and "read-only" in error and Path("data.csv").read_text() == DATA


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sweep lotka_volterra --over alpha=1,2 --points 2000000000", "--points can be at most"),
        ("simulate lotka_volterra --noise 0.1 --replicates 1000000 --points 1001 --out g.nc", "GB"),
        (
            "sweep lotka_volterra --over alpha=1 --noise 0.1 --replicates 1000000 --points 1001 --out g.zarr",
            "One row",
        ),
    ],
)
def test_a_run_that_would_take_15_gb_is_refused(run, monkeypatch, line, words):
    monkeypatch.setattr("jaxchain._batch.memory.free_memory", lambda: 24 * 10**9)
    status, _, error = run(line)
    assert status == 2 and words in error and not list(Path().glob("g.*"))


@pytest.mark.parametrize("ending", ["nc", "json"])
def test_a_noisy_trajectory_comes_back_with_its_settings(run, ending):
    status, printed, _ = run(f"simulate lotka_volterra --noise 0.1 --seed 7 --t1 2 --json --out t.{ending}")
    loaded = jc.load(f"t.{ending}")
    settings = json.loads(loaded.attrs["settings"])
    assert (status, settings["seed"], settings["t1"]) == (0, 7, 2)
    assert loaded["states"].values.tolist() == json.loads(printed)["states"]


def test_a_risk_of_never_comes_back_as_infinity(tmp_path):
    noisy = jc.models.rosenzweig_macarthur.with_noise(environmental=0.01)
    risk = jc.extinction_risk(noisy, t1=2, below={"y": 0.01}, replicates=4, out=tmp_path / "risk.json")
    assert np.isposinf(risk["median_time"]).all()
    xr.testing.assert_identical(jc.load(tmp_path / "risk.json"), risk)


def test_the_json_file_of_a_diagram_loads_and_keeps_its_keys(run):
    _, printed, _ = run("bifurcate rosenzweig_macarthur --over K=0.5:4 --no-cycles --json --out d.json")
    assert json.loads(printed) == jc.load("d.json").to_dict()
    assert json.loads(printed).items() <= json.loads(Path("d.json").read_text()).items()


def test_a_report_prints_in_a_legacy_code_page(run, monkeypatch):
    Path("m.ode").write_text(
        "größe' = größe*(1 - größe/Ω) - 鱼*größe\npar Ω=2, 鱼=0.1\ninit größe=1", "utf-8"
    )
    monkeypatch.setattr(sys, "stdout", log := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["analyze", "m.ode", "--out", "r.html"]) == 0
    printed = log.buffer.getvalue().decode("cp1252")
    assert all(word in printed for word in ("größe", "Omega", "lambda", r"\u9c7c"))
    assert "größe" in Path("r.html").read_text("utf-8")


@pytest.mark.quick
def test_a_model_file_in_a_legacy_code_page_is_named_as_that(run):
    Path("mine.py").write_bytes("name = 'größe'".encode("cp1252"))
    assert "Save it as UTF-8" in run("simulate mine.py")[2]


FULL_DISK = """
import resource, sys
from jaxchain._cli.app import main
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
sys.exit(main("sweep lotka_volterra --over alpha=1:2:5000 --t1 1 --out a.nc".split()))
"""


@pytest.mark.skipif(os.name != "posix", reason="it limits the size of a file")
def test_netcdf_on_a_disk_that_refuses_more_ends_with_status_1(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONDONTWRITEBYTECODE": "1"}
    ended = subprocess.run(
        [sys.executable, "-c", FULL_DISK], cwd=tmp_path, env=environment, capture_output=True
    )
    assert ended.returncode == 1 and b"Cannot write a.nc" in ended.stderr and not os.listdir(tmp_path)
