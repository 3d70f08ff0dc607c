"""Every map goes through the one runner, so each can be stored, resumed and sent to a worker."""

import cloudpickle
import pytest
import xarray as xr

import jaxchain as jc
from jaxchain._batch import runner

MODEL = jc.models.rosenzweig_macarthur
OVER = {"K": [2.0, 4.0]}
MAPS = {
    "stability_map": lambda **options: jc.stability_map(MODEL, OVER, keep="eigenvalues", **options),
    "attractor_map": lambda **options: jc.attractor_map(MODEL, OVER, **options),
    "basins": lambda **options: jc.attractor_map(MODEL, jc.grid(x=[0.5, 1], y=[0, 1]), **options),
    "lyapunov": lambda **options: jc.lyapunov(MODEL, OVER, **options),
    "replicates": lambda **options: jc.sweep(
        MODEL.with_noise(environmental=0.1), OVER, 2, replicates=3, **options
    ),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_stored_map_equals_one_in_memory(name, tmp_path, monkeypatch):
    expected, store, work = MAPS[name](), tmp_path / "run.zarr", runner.Work
    monkeypatch.setattr(runner, "Work", lambda *parts: cloudpickle.loads(cloudpickle.dumps(work(*parts))))
    for result in (MAPS[name](out=store), MAPS[name](out=store), jc.load(store)):
        xr.testing.assert_identical(result, expected)
    for suffix in ("nc", "json"):
        jc.save(expected, tmp_path / f"saved.{suffix}")
        xr.testing.assert_identical(jc.load(tmp_path / f"saved.{suffix}"), expected)
