import json

import pytest
import xarray as xr

import jaxchain as jc

pytestmark = pytest.mark.quick
MODEL = jc.models.rosenzweig_macarthur


def test_results_are_instances_of_the_exported_classes():
    points = jc.equilibria(MODEL, starts=20)
    assert isinstance(points, jc.Equilibria) and isinstance(points[0], jc.Equilibrium)
    assert points.settings == {"starts": 20, "negative": False}
    assert isinstance(jc.grid(K=[1, 2]), jc.Design) and isinstance(jc.sample(4, K=(1, 2)), jc.Design)


def test_xla_is_the_engine_that_results_call_diffrax():
    new, old = (jc.sweep(MODEL, {"K": [1.5, 2.0]}, 5, engine=name) for name in ("xla", "diffrax"))
    xr.testing.assert_identical(new, old)
    assert new.attrs["engine"] == "diffrax"


def test_sobol_takes_a_level():
    new, old, usual = (
        jc.sobol(MODEL, {"K": (1.5, 2.5), "r": (0.5, 2)}, 5, samples=256, **level)
        for level in ({"level": 0.5}, {"confidence": 0.5}, {})
    )
    xr.testing.assert_identical(new, old)
    assert json.loads(new.attrs["settings"])["confidence"] == 0.5
    assert (new["total_high"] < usual["total_high"]).all()
