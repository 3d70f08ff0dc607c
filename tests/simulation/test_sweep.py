import json
import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import MODELS
from scipy.integrate import solve_ivp

import jaxchain as jc
from jaxchain._batch import progress
from jaxchain._engines import run

ENGINES = ["simd", "diffrax"]
EVERYTHING = ["final", "minimum", "maximum", "average", "trajectory"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", MODELS)
def test_every_reference_state(name, engine):
    scenarios, species = MODELS[name]["scenarios"], MODELS[name]["species"]
    over = pd.DataFrame([s["parameters"] | dict(zip(species, s["initial"], strict=True)) for s in scenarios])
    result = jc.sweep(getattr(jc.models, name), over, 200, ts=[10, 50, 200], rtol=1e-10, engine=engine)
    assert result.attrs["engine"] == engine
    for row, scenario in enumerate(scenarios):
        for t, state in scenario["states"].items():
            np.testing.assert_allclose(result["trajectory"][row].sel(time=float(t)), state, rtol=1e-6)


@jc.model(species={"s": 0.0, "x": 0.2, "y": 0.1}, params={"supply": 3.0})
def chemostat(t, u, p):
    s, x, y = u
    uptake, grazing = 2 * s * x / (0.5 + s), 2 * x * y / (0.6 + x)
    return 0.5 * (p.supply - s) - uptake, uptake - 0.5 * x - grazing, grazing - 0.9 * y


@pytest.mark.parametrize("engine", ENGINES)
def test_everything_that_can_be_kept_matches_scipy(engine):
    result = jc.sweep(
        chemostat, {"supply": [3]}, 60, t0=5, transient=20, keep=EVERYTHING, rtol=1e-9, engine=engine
    )
    rhs = jax.jit(chemostat.rhs)
    exact = solve_ivp(
        lambda t, u: rhs(u), (5, 60), [0, 0.2, 0.1], "DOP853", dense_output=True, rtol=1e-12, atol=1e-14
    )
    fine = np.linspace(25, 60, 700_001)
    path = exact.sol(fine)
    expected = {"final": path[:, -1], "minimum": path.min(1), "maximum": path.max(1)}
    expected |= {"average": np.trapezoid(path, fine) / 35, "trajectory": exact.sol(result["time"].values).T}
    assert np.all(expected["maximum"] > 2 * expected["minimum"])
    for name, values in expected.items():
        np.testing.assert_allclose(result[name][0], values, rtol=1e-6, err_msg=name)


def test_extremes_between_long_steps_are_found():
    wave = jc.model(species={"x": 1.0, "v": 0.0}, params={"w": 1.0})(lambda t, u, p: (u[1], -(p.w**2) * u[0]))
    result = jc.sweep(wave, {"w": [1, 2.5]}, 6, keep=["minimum", "maximum"], transient=0.1)
    np.testing.assert_allclose(result["minimum"], [[-1, -1], [-1, -2.5]], rtol=5e-6)
    np.testing.assert_allclose(result["maximum"].sel(species="v"), [1, 2.5], rtol=5e-6)


def test_the_extremes_of_a_stiff_row_are_found():
    slaved = jc.model(species={"x": 1.0}, params={"r": 1e8})(lambda t, u, p: p.r * u * (2 + jnp.sin(t) - u))
    result = jc.sweep(
        slaved, {"r": [1e8]}, 20, keep=["minimum", "maximum", "average"], transient=20 - 4 * np.pi
    )
    np.testing.assert_allclose(
        [result[name].item() for name in ("minimum", "maximum", "average")], [1, 3, 2], rtol=2e-5
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_extinction_happens_at_the_threshold_and_for_good(engine):
    # x = e^-t until it is lost at t = ln(1/0.25), though it would grow after t = 3; z sums it up.
    model = jc.model(species={"x": 1.0, "z": 0.0})(lambda t, u, p: (jnp.where(t < 3, -u[0], u[0]), u[0]))
    result = jc.sweep(model, {"x": [1, 0.2]}, 9, extinct_below=0.25, jumps=[3], rtol=1e-9, engine=engine)
    np.testing.assert_allclose(result["final"], [[0, 0.75], [0, 0]], rtol=1e-7)


def test_a_dip_below_the_threshold_inside_a_step_counts():
    dip = jc.model(species={"x": 1.0})(
        lambda t, u, p: (t - 2) * u
    )  # its lowest value is e^-2 times its first
    over = {"x": np.exp(2) * np.array([0.9999, 1.0001])}
    np.testing.assert_allclose(
        jc.sweep(dip, over, 4, extinct_below=1)["final"][:, 0], [0, over["x"][1]], rtol=1e-5
    )


@pytest.mark.parametrize(("abundance", "time"), [(1e9, 1e3), (1e-9, 1e-3)])
def test_units_do_not_matter(abundance, time):
    rescaled = jc.model(
        species={"s": 0.0, "x": 0.2 * abundance, "y": 0.1 * abundance}, params={"supply": 3.0}
    )(lambda t, u, p: abundance / time * chemostat.with_params(supply=p.supply).rhs(u / abundance))
    over, keep = {"supply": [1, 3]}, EVERYTHING[:4]
    plain, other = jc.sweep(chemostat, over, 30, keep=keep), jc.sweep(rescaled, over, 30 * time, keep=keep)
    for name in keep:
        np.testing.assert_allclose(other[name] / abundance, plain[name], rtol=1e-6)


TERMS = [
    lambda a, x, y: a * x * y,
    lambda a, x, y: a * x * y / (1 + x),
    lambda a, x, y: a * x**1.5 * y / (1 + x**1.5),
    lambda a, x, y: a * (1 - jnp.exp(-x)) * y,
    lambda a, x, y: a * jnp.tanh(x) * y,
    lambda a, x, y: a * x * y / (x + y),
]


@settings(max_examples=4)
@given(st.lists(st.sampled_from(TERMS), min_size=1, max_size=3), st.booleans(), st.booleans())
def test_the_engines_agree_on_random_models(links, inflow, seasons):
    def rates(t, u, p):
        flows = [link(p.a, u[i], u[i + 1]) for i, link in enumerate(links)]
        base = (1 - u[0]) * (1 if inflow else u[0]) * (1 + 0.5 * jnp.sin(t) if seasons else 1)
        gains = [base, *(flow - p.d * u[i + 1] for i, flow in enumerate(flows))]
        return [gain - loss for gain, loss in zip(gains, [*flows, 0], strict=True)]

    model = jc.model(species={f"u{i}": 0.5 for i in range(len(links) + 1)}, params={"a": 1, "d": 0.2})(rates)
    over = jc.sample(16, a=(0.3, 1), d=(0.1, 0.5), u1=(0.1, 1))
    simd, xla = (
        jc.sweep(model, over, 20, keep=EVERYTHING[:4], rtol=1e-10, engine=engine) for engine in ENGINES
    )
    for name in EVERYTHING[:4]:
        np.testing.assert_allclose(simd[name], xla[name], rtol=1e-7)


def test_a_matrix_and_its_entries_can_be_swept():
    web = jc.models.generalized_lotka_volterra([1, 1], [[-1, -0.5], [-0.5, -1]])
    matrices = np.array([[[-1, a], [-0.5, -1]] for a in (-0.2, 0.3)])
    expected = np.linalg.solve(-matrices, np.ones((2, 2, 1)))[..., 0]
    for over in ({"A": matrices}, {"A[0,1]": [-0.2, 0.3]}):
        np.testing.assert_allclose(jc.sweep(web, over, 100)["final"], expected, rtol=1e-5)


def test_the_dataset_is_labelled_and_records_its_making(logistic):
    result = jc.sweep(logistic.with_params(r=2), jc.grid(K=[1, 2, 3], x=[0, 1]), 30, ts=[0, 0, 30])
    assert result["trajectory"].dims == ("K", "x", "time", "species")
    assert result["final"].sel(K=2, x=1, species="x") == pytest.approx(2)
    assert result["trajectory"].sel(K=3, x=1).values.ravel() == pytest.approx([1, 1, 3])
    assert json.loads(result.attrs["parameters"])["r"] == 2
    assert json.loads(result.attrs["settings"])["rtol"] == 1e-6
    assert (result.attrs["engine"], result.attrs["format_version"]) == ("simd", 2)


@pytest.mark.parametrize(
    ("function", "options", "status"),
    [
        (lambda t, u, p: u, {}, jc.Status.BLOWN_UP),
        (lambda t, u, p: 1 + u**2, {}, jc.Status.BLOWN_UP),
        (lambda t, u, p: u * jnp.sqrt(u - 2), {}, jc.Status.NOT_FINITE),
        (lambda t, u, p: u * jnp.log(5 - t), {}, jc.Status.NOT_FINITE),
        (lambda t, u, p: u * jnp.sin(t), {"max_steps": 20}, jc.Status.MAX_STEPS),
    ],
)
def test_each_failure_has_its_status(function, options, status):
    with pytest.warns(jc.JaxchainWarning, match="1 of 1 rows"):
        result = jc.sweep(jc.model(species={"x": 1.0})(function), {"x": [1]}, 1000, **options)
    assert result["status"].item() == status and np.isnan(result["final"].item())


@pytest.mark.parametrize("engine", ENGINES)
def test_new_values_do_not_recompile(engine, logistic, caplog):
    jc.sweep(logistic, {"K": np.ones(40)}, 3, rtol=1e-10, engine=engine)
    compiled = run._compile.cache_info().misses
    with jax.log_compiles():
        jc.sweep(
            logistic.with_params(r=3).with_initial(x=0), {"K": np.arange(1, 90)}, 7, rtol=2e-10, engine=engine
        )
    assert run._compile.cache_info().misses == compiled and "Compiling" not in caplog.text


def test_an_output_too_large_for_memory_is_refused_with_its_size(logistic):
    axis = np.linspace(1, 2, 100_000)
    with pytest.raises(jc.InputError, match=r"16,090\.0 GB|16\.1 TB"):
        jc.sweep(logistic, jc.grid(r=axis, K=axis), 1, keep="trajectory")


@pytest.mark.parametrize("engine", ENGINES)
def test_ctrl_c_stops_a_sweep_that_would_run_for_hours(engine, capsys, monkeypatch, request):
    # A test run in the background inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    model, over = jc.models.lotka_volterra, {"alpha": np.linspace(1, 2, 1000)}
    jc.sweep(model, over, 1, engine=engine)
    capsys.readouterr()
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        jc.sweep(model, over, 1e10, max_steps=10**14, engine=engine)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("jaxchain")]
    assert "0 of 1,000 rows" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t1": -1}, "must come after t0"),
        ({"keep": "min"}, "Did you mean 'minimum'"),
        ({"ts": [2, 1]}, "rising order"),
        ({"ts": [11]}, "outside the run"),
        ({"transient": 10}, "shorter than the run"),
        ({"rtol": 1e-20}, "rtol must lie"),
        ({"engine": "gpu"}, "auto, simd, xla"),
        ({"threads": 0}, "at least 1"),
        ({"extinct_below": {"z": 1}}, "no species named 'z'"),
        ({"replicates": 5}, "with_noise"),
    ],
)
def test_bad_settings_are_refused(options, message, logistic):
    with pytest.raises(jc.InputError, match=message):
        jc.sweep(logistic, {"K": [1]}, **{"t1": 10, **options})
