"""Stores of each format version, as the release that had it wrote them."""

import json
import re
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from batch.toy import Toy, contents, logistic, logistic_at

import jaxchain as jc
from jaxchain._batch.job import Variable
from jaxchain._batch.runner import run_batch

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore:.*other numerics")]

WRITTEN_WITH_JAX = "0.10."
RATES = np.linspace(0.5, 2, 96)
STARTS = jc.grid(x=np.linspace(0, 3, 64))


@pytest.fixture(params=[1, 2])
def version(request):
    return request.param


@pytest.fixture
def kept(version, tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parent / f"version_{version}", tmp_path / "kept")
    # A model's fingerprint is made from its trace, which another JAX may write in another way.
    if not jax.__version__.startswith(WRITTEN_WITH_JAX):
        root = (folder / "finished.zarr" / "zarr.json").read_text()
        (stored,) = set(re.findall(r"""the model's function\\?": ?\\?"(\w+)""", root))
        monkeypatch.setattr("jaxchain._batch.storage.identity.model_fingerprint", lambda _: stored)
    return folder


def assert_is_the_sweep(result, version):
    assert result.attrs["format_version"] == version and (result["status"] == 0).all()
    np.testing.assert_allclose(result["final"].sel(species="x"), logistic_at(3, RATES), rtol=1e-5)


def test_a_finished_store_opens_and_is_returned_untouched(kept, version):
    before = contents(kept / "finished.zarr")
    assert_is_the_sweep(jc.load(kept / "finished.zarr"), version)
    assert_is_the_sweep(jc.sweep(logistic, {"r": RATES}, 3, out=kept / "finished.zarr"), version)
    assert contents(kept / "finished.zarr") == before


def test_an_unfinished_store_opens_and_resumes_in_its_own_format(kept, version):
    store = kept / "unfinished.zarr"
    with pytest.warns(jc.JaxchainWarning, match="unfinished: 64 of 96 rows"):
        assert jc.load(store)["status"].values.tolist() == [0] * 32 + [4] * 64
    done = (store / "final" / "c.0.0").stat().st_ino
    jc.sweep(logistic, {"r": RATES}, 3, out=store)
    assert (store / "final" / "c.0.0").stat().st_ino == done
    assert_is_the_sweep(xr.open_zarr(store, chunks=None), version)


@pytest.mark.parametrize("version", [1])
@pytest.mark.parametrize("name", ["basins", "unfinished_basins"])
def test_an_old_map_of_basins_is_returned_or_finished(kept, name):
    result = jc.attractor_map(logistic, STARTS, out=kept / f"{name}.zarr")
    assert result["basin"].values.tolist() == [0] + [1] * 63
    np.testing.assert_allclose(result["basin_maximum"][:, 0], [0, 2], rtol=1e-6)


@pytest.mark.parametrize("version", [1])
@pytest.mark.parametrize("file", ["species/c.0", "r/c.1", "final/c.2.0"])
def test_a_cut_file_of_version_1_is_named_and_repaired(kept, file):
    store = kept / "finished.zarr"
    (store / file).write_bytes((store / file).read_bytes()[:-1])
    with pytest.warns(jc.JaxchainWarning, match=file):
        assert (jc.load(store)["status"] == jc.Status.NOT_RUN).sum() >= 32
    jc.sweep(logistic, {"r": RATES}, 3, out=store)
    assert_is_the_sweep(jc.load(store), 1)


@pytest.mark.parametrize("version", [1])
def test_a_trajectory_of_version_1_opens_and_plots(kept):
    (line,) = jc.plot.time_series(jc.load(kept / "trajectory.json")).lines
    np.testing.assert_allclose(line.get_ydata(), logistic_at(line.get_xdata(), 1), rtol=1e-5)


def test_a_later_format_is_refused(kept):
    root = json.loads((kept / "finished.zarr" / "zarr.json").read_text())
    root["attributes"]["format_version"] = 3
    (kept / "finished.zarr" / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(jc.InputError, match=r"format version 3.*Upgrade"):
        jc.load(kept / "finished.zarr")


class Later(Toy):
    """The same analysis in a release that gives it one more variable, with a coordinate of its own."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.coords = {"side": ["low", "high"], **self.coords}
        self.variables = {"extra": Variable(("side",)), **self.variables}

    def run(self, values, rows):
        return {**super().run(values, rows), "extra": np.ones((len(rows), 2))}


def test_a_store_keeps_the_variables_with_which_it_began(tmp_path):
    over = {"r": np.arange(6.0)}
    old = run_batch(Toy(), over, out=tmp_path / "whole.zarr").load()
    with pytest.raises(KeyboardInterrupt):
        run_batch(Toy(fail_at=4), over, out=tmp_path / "begun.zarr", threads=1)
    for name in ("whole.zarr", "begun.zarr"):
        xr.testing.assert_identical(run_batch(job := Later(), over, out=tmp_path / name), old)
        assert 0 not in job.ran
    with pytest.raises(jc.InputError, match="the setting t1"):
        run_batch(Later(t1=2.0), over, out=tmp_path / "whole.zarr")


def test_a_copy_that_xarray_wrote_still_opens(tmp_path):
    result = run_batch(Toy(), {"r": [1.0, 2.0]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of what Zarr has yet to specify
        result.to_zarr(tmp_path / "copy.zarr", zarr_format=3)
    xr.testing.assert_equal(jc.load(tmp_path / "copy.zarr"), result)
