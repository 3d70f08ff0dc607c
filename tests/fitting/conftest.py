import os
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc

ROOT = Path(__file__).parents[2]
_rates = jax.jit(lambda model, u, t: model.rhs(u, t))


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("JAXCHAIN_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "reference_fits.json").exists():
        pytest.skip("these series may not be redistributed; set JAXCHAIN_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def published(data_folder):
    """Loads a problem on a series that may not ship."""
    load = runpy.run_path(str(ROOT / "benchmarks" / "fit_problems.py"))["load"]
    return lambda name: load(name, data_folder)


@pytest.fixture(scope="session")
def exact():
    """A model's series by scipy, from its first time on."""

    def series(model, ts):
        ts, start = np.asarray(ts, float), list(model.initial.values())
        settings = {"method": "DOP853", "t_eval": ts, "rtol": 1e-11, "atol": 1e-14}
        run = solve_ivp(lambda t, u: _rates(model, u, t), ts[[0, -1]], start, **settings)
        return pd.DataFrame(run.y.T, index=ts, columns=list(model.species))

    return series


@pytest.fixture(scope="session")
def pelts():
    return jc.example_series("lynx_hare").set_axis(["x", "y"], axis=1)


@pytest.fixture(scope="session")
def rates():
    return {"alpha": (1e-3, 5), "beta": (3e-5, 10), "gamma": (1e-3, 5), "delta": (3e-5, 10)}


@pytest.fixture(scope="session")
def lynx_fit(pelts, rates):
    return jc.fit(jc.models.lotka_volterra, pelts, rates)


@pytest.fixture(scope="session")
def growth():
    """Its logarithm is a straight line, so a fit of it is a linear or a log-linear regression."""

    @jc.model(species={"x": 1.0}, params={"r": 0.1}, per_capita=True)
    def growth(t, u, p):
        return [p.r]

    return growth


@pytest.fixture(scope="session")
def logistic():
    @jc.model(species={"x": 1.0}, params={"r": jc.Param(1.0, (0, None)), "K": jc.Param(1.0, (0, None))})
    def logistic(t, u, p):
        return p.r * u * (1 - u / p.K)

    return logistic
