import csv
import json
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from batch.toy import Toy, logistic
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._batch.runner import run_batch
from jaxchain._core.files import atomic_path, csv_text, json_text, write_text

pytestmark = pytest.mark.quick

NAMES = ["a", "A", "../up", "birth rate", "status", "zarr.json", "=1+1", "größe"]


@jc.model(species={"=x": 1.0, "y,z": 1.0}, params={**dict.fromkeys(NAMES, 1.0), "M": np.eye(2)})
def awkward(t, u, p):
    return -u


ROWS = {**{name: [1.0, 2.0 + i] for i, name in enumerate(NAMES)}, "M": np.ones((2, 2, 2)), "M[0, 1]": [0, 1]}
GRID = jc.grid(**{"a": [1, 2], "A": [3], "../up": [4, 5]})


@pytest.mark.parametrize("over", [ROWS, GRID], ids=["rows", "grid"])
def test_every_format_gives_back_any_names(tmp_path, over):
    result = run_batch(Toy(awkward), over)
    xr.testing.assert_identical(run_batch(Toy(awkward), over, out=tmp_path / "run.zarr"), result)
    for suffix in ("zarr", "nc", "json"):
        jc.save(result, tmp_path / f"saved.{suffix}")
        loaded = jc.load(tmp_path / f"saved.{suffix}")
        xr.testing.assert_identical(loaded, result)
        assert [loaded[name].dtype for name in result.variables] == [
            v.dtype for v in result.variables.values()
        ]
    assert sorted(os.listdir(tmp_path)) == ["run.zarr", "saved.json", "saved.nc", "saved.zarr"]
    folders = [name.lower() for name in os.listdir(tmp_path / "run.zarr")]
    assert len(set(folders)) == len(folders)


@pytest.mark.parametrize("suffix", ["zarr", "nc", "json"])
def test_nan_booleans_and_complex_numbers_survive(tmp_path, suffix):
    values = {"f": ("row", [np.nan, 0.1]), "b": ("row", [True, False]), "c": ("row", [1j, 2.0]), "one": 3.0}
    jc.save(xr.Dataset(values), tmp_path / f"r.{suffix}")
    xr.testing.assert_equal(jc.load(tmp_path / f"r.{suffix}"), xr.Dataset(values))


def test_csv_has_a_line_a_row_with_every_digit_and_no_formula(tmp_path):
    over = jc.grid(**{"=1+1": [1 / 3, -2.0], "a": [0.1, 0.2, 0.3]})
    result = run_batch(Toy(awkward), over, out=tmp_path / "r.csv")
    table = pd.read_csv(tmp_path / "r.csv", converters=dict.fromkeys(range(4), float))
    assert list(table) == ["'=1+1", "a", "double_=x", "double_y,z", "parity", "status"]
    assert table["'=1+1"].tolist() == [1 / 3] * 3 + [-2.0] * 3
    assert table["double_y,z"].tolist() == result["double"].values[..., 1].ravel().tolist()
    assert table["parity"].tolist() == ["even", "odd"] * 3


def test_a_long_csv_keeps_its_order(tmp_path):
    values = np.arange(70_000.0).reshape(-1, 2)
    jc.save(xr.Dataset({"v": (("row", "time"), values)}, {"time": [5.0, 6.0]}), tmp_path / "r.csv")
    table = pd.read_csv(tmp_path / "r.csv")
    np.testing.assert_array_equal(table["v"], values.ravel())
    np.testing.assert_array_equal(table["time"], [5, 6] * 35_000)


@given(st.text(st.sampled_from('=+-@\t\r\n ,"a1'), min_size=1, max_size=6))
def test_no_text_becomes_a_formula_or_another_cell(text):
    ((cell, number),) = csv.reader(csv_text([[text, -1.5]]).splitlines(keepends=True))
    assert not cell.lstrip().startswith(("=", "+", "-", "@")) and not cell.startswith(("\t", "\r"))
    assert number == "-1.5"


def test_json_has_no_nan():
    text = json_text({"a": np.array([[np.nan, 1.5]]), "b": -np.inf, "c": np.int8(3), "d": jc.Status.OK})
    assert json.loads(text) == {"a": [[None, 1.5]], "b": None, "c": 3, "d": 0}


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_text(tmp_path / "a.txt", "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a.txt") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]


def test_a_write_keeps_a_link_and_the_permissions(tmp_path):
    (tmp_path / "real").touch(mode=0o600)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_bad_paths_are_refused_before_any_work(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "file.zarr").touch()
    job = Toy()
    cases = {
        "r.txt": "format",
        "no/r.zarr": "no folder",
        "folder.csv": "is a folder",
        "file.zarr": "is a file",
    }
    for path, words in [
        *((tmp_path / k, v) for k, v in cases.items()),
        ("s3://b/r.zarr", "URL"),
        (3, "name"),
    ]:
        with pytest.raises(jc.InputError, match=words):
            run_batch(job, {"r": [1.0]}, out=path)
    assert job.ran == []


def test_save_replaces_no_store(tmp_path):
    result = run_batch(Toy(logistic), {"r": [1.0]}, out=tmp_path / "r.zarr")
    with pytest.raises(jc.InputError, match="exists"):
        jc.save(result, tmp_path / "r.zarr")


def test_load_refuses_what_is_not_a_result(tmp_path):
    for name, content in {"a.nc": "junk", "b.json": "[1]", "c.json": "{", "d.csv": "a,b"}.items():
        (tmp_path / name).write_text(content)
    (tmp_path / "empty.zarr").mkdir()
    xr.Dataset({"v": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    for path in [*tmp_path.iterdir(), tmp_path / "absent.zarr"]:
        with pytest.raises(jc.InputError, match=path.name):
            jc.load(path)
