"""Outputs and variances, against closed forms and a fine solution from scipy."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson, solve_ivp

import jaxchain as jc
from jaxchain._cli.app import main
from jaxchain._core.fingerprint import model_fingerprint
from jaxchain._core.outputs import output_values

ALL = ("final", "minimum", "maximum", "average", "variance")
OUTPUTS = {
    "catch": lambda t, u, p: p.E * u[1],
    "profit": lambda t, u, p: jnp.exp(-0.05 * t) * (u[0] * u[1] - 1),
    "gap": lambda t, u, p: abs(u[0] - 1.2),
    "scarce": lambda t, u, p: u[0] < 0.8,
}


@jc.model(species={"x": 2.0, "y": 0.5}, params={"E": 1.0})
def cycle(t, u, p):
    x, y = u
    return x * (1 - y), y * (x - p.E)


@jc.model(species={"x": 1.0}, params={"E": 0.25})
def decay(t, u, p):
    return -p.E * u


fished = cycle.with_outputs(**OUTPUTS)
caught = decay.with_outputs(catch=lambda t, u, p: p.E * u[0])


@pytest.mark.parametrize("engine", ["simd", "xla"])
def test_a_sweep_reduces_smooth_kinked_and_jumping_outputs(engine):
    result = jc.sweep(
        fished, {"E": [1.0, 1.3]}, 30, keep=ALL, ts=[7.0, 20.0], transient=5, rtol=1e-8, engine=engine
    )
    ts = np.linspace(5, 30, 1_000_001)
    for row, effort in enumerate([1.0, 1.3]):
        rates = lambda t, u, e: [u[0] * (1 - u[1]), u[1] * (u[0] - e)]  # noqa: E731
        x, y = solve_ivp(
            rates, (0, 30), [2, 0.5], "DOP853", dense_output=True, args=(effort,), rtol=1e-12, atol=0
        ).sol(ts)
        truth = {"x": x, "catch": effort * y, "profit": np.exp(-0.05 * ts) * (x * y - 1)}
        truth |= {"gap": abs(x - 1.2), "scarce": 1.0 * (x < 0.8)}
        for name, q in truth.items():
            mean = simpson(q, x=ts) / 25
            expected = [
                q[-1],
                q.min(),
                q.max(),
                mean,
                simpson((q - mean) ** 2, x=ts) / 25,
                q[80_000],
                q[600_000],
            ]
            found = [
                result[k].sel(species=name) if name == "x" else result[f"{k}_{name}"]
                for k in (*ALL, "trajectory")
            ]
            # The reference grid itself places a kink or a jump only to 1e-5.
            atol = 2e-5 if name in ("gap", "scarce") else 1e-6
            np.testing.assert_allclose(
                np.hstack([f[row] for f in found]), expected, rtol=0, atol=atol, err_msg=name
            )


def test_a_small_variance_is_not_lost_beside_a_large_mean():
    model = jc.model(species={"x": 1e3}, params={"a": 1.0})(lambda t, u, p: p.a * jnp.cos(t) + 0 * u)
    result = jc.sweep(model, {"a": [1e-3, 0.0]}, 20 * np.pi, keep="variance", rtol=1e-9)
    np.testing.assert_allclose(result["variance"][:, 0], [0.5e-6, 0], rtol=1e-5, atol=1e-20)


def test_an_undefined_or_cancelling_output_fails_no_row():
    model = jc.models.rosenzweig_macarthur.with_outputs(
        entropy=lambda t, u, p: -u[1] * jnp.log(u[1]),
        zero=lambda t, u, p: jnp.where(u[1] > 0, u[0] - 1, u[0] - p.K),
    )
    result = jc.sweep(model, {"y": [0.5, 0.0]}, 900, keep=ALL, transient=800)
    assert (result["status"] == 0).all()
    for kind in ALL:
        np.testing.assert_allclose(result[f"{kind}_entropy"], [0, np.nan], atol=1e-4, err_msg=kind)
        np.testing.assert_allclose(result[f"{kind}_zero"], 0, atol=1e-5)


def test_a_season_in_an_output_is_seen_while_the_state_rests():
    model = decay.with_outputs(open=lambda t, u, p: u[0] * jnp.exp(-(((t - 613) / 4) ** 2)))
    result = jc.sweep(model, {"E": [0.0]}, 1000, keep=("average", "maximum"))
    np.testing.assert_allclose(result["average_open"], 4 * np.sqrt(np.pi) / 1000, rtol=1e-5)
    np.testing.assert_allclose(result["maximum_open"], 1, rtol=1e-5)


def test_a_stiff_row_keeps_its_outputs():
    model = jc.model(species={"x": 2.0}, params={"k": 1e7})(lambda t, u, p: p.k * (2 + jnp.sin(t) - u))
    result = jc.sweep(model.with_outputs(twice=lambda t, u, p: 2 * u[0]), {"k": [1e7]}, 4 * np.pi, keep=ALL)
    np.testing.assert_allclose([result[f"{k}_twice"].item() for k in ALL], [4, 2, 6, 4, 2], rtol=1e-4)


@pytest.mark.parametrize("engine", ["simd", "xla"])
def test_with_noise_an_output_follows_its_species(engine):
    noisy = caught.with_noise(environmental=0.3)
    over = {"E": [0.25, 0.5], "x_noise": [0.3, 0.0]}
    result = jc.sweep(
        noisy, over, 4, keep=ALL, ts=np.linspace(1, 4, 301), transient=1, replicates=20, engine=engine
    )
    for kind in (*ALL, "trajectory"):
        expected = result[kind].sel(species="x") * result["E"] ** (2 if kind == "variance" else 1)
        np.testing.assert_allclose(result[f"{kind}_catch"], expected, rtol=1e-6, err_msg=kind)
    path = result["trajectory"][0, ..., 0]
    variance = ((path - path.integrate("time") / 3) ** 2).integrate("time") / 3
    np.testing.assert_allclose(result["variance"][0, :, 0], variance, rtol=0.03)


def test_a_trajectory_holds_outputs_that_can_be_differentiated():
    path = jc.simulate(caught, 2, ts=[0, 2])
    np.testing.assert_allclose(path["catch"], 0.25 * np.exp([0, -0.5]), rtol=1e-5)
    assert list(path.to_dataframe()) == ["x", "catch"] and "catch" in str(path) and "catch" in str(caught)

    def total(effort):  # the second run blows up
        runs = jax.vmap(lambda e: jc.simulate(caught.with_params(E=e), 2, ts=[2.0]))(
            effort * jnp.array([1, -4e3])
        )
        return jnp.nansum(runs["catch"])

    assert jax.grad(total)(0.25) == pytest.approx(0.5 * np.exp(-0.5), rel=1e-5)
    with pytest.raises(jc.InputError, match="Did you mean 'catch'"):
        path["cach"]


@pytest.mark.parametrize("forcing", [jc.seasonal(0.5, 2 * np.pi), lambda t: 0.25 + 0.125 * jnp.sin(t)])
def test_an_output_sees_a_forced_parameter_whichever_came_first(forcing):
    after = decay.with_forcing(E=forcing).with_outputs(catch=lambda t, u, p: p.E * u[0])
    before = (
        caught.with_forcing(E=forcing).with_pulses(every=1, harvest={"x": 0.1}).with_noise(environmental=0.1)
    )
    for model in (after, pickle.loads(pickle.dumps(before))):
        assert output_values(model, 1.0, jnp.array([2.0]))[0] == pytest.approx(0.5 + 0.25 * np.sin(1))
        assert model_fingerprint(model._definition)


def test_a_store_tells_outputs_apart():
    again, other = (decay.with_outputs(catch=f) for f in (lambda t, u, p: p.E * u[0], lambda t, u, p: u[0]))
    first, same, *others = (model_fingerprint(m._definition) for m in (caught, again, other, decay))
    assert first == same and first not in others


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({}, "Name an output"),
        ({"x": lambda t, u, p: u[0]}, "is a species"),
        ({"E": lambda t, u, p: u[0]}, "is a parameter"),
        ({"c": 3}, "function of three arguments"),
        ({"c": lambda u: u[0]}, "function of three arguments"),
        ({"c": lambda t, u, p: u}, "one number"),
        ({"c": lambda t, u, p: None}, "one number"),
        ({"c": lambda t, u, p: u[2]}, "past the end"),
        ({"c": lambda t, u, p: p.e}, "Did you mean 'E'"),
        ({"c": lambda t, u, p: np.exp(u[0])}, "jax.numpy"),
    ],
)
def test_a_bad_output_is_refused(outputs, message):
    with pytest.raises(jc.InputError, match=message):
        cycle.with_outputs(**outputs)


@pytest.mark.parametrize("keep", [sum, ["final", sum], {"total": sum}])
def test_a_function_to_keep_points_to_with_outputs(keep):
    with pytest.raises(jc.InputError, match="with_outputs"):
        jc.sweep(decay, {"E": [1.0]}, 1, keep=keep)


def test_the_commands_write_and_draw_an_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.ode").write_text("x' = -E*x\naux catch = E*x\npar E=0.25\ninit x=1\n")
    for line in (
        "simulate m.ode --t1 2 --species catch --plot a.svg --out a.csv",
        "sweep m.ode --over E=1,2 --t1 2 --keep average --species x,catch --plot b.svg --out b.csv",
    ):
        assert main(line.split()) == 0
    assert pd.read_csv("a.csv")["catch"].iloc[-1] == pytest.approx(0.25 * np.exp(-0.5), rel=1e-5)
    np.testing.assert_allclose(pd.read_csv("b.csv")["average_catch"], (1 - np.exp([-2, -4])) / 2, rtol=1e-5)
    assert all("catch" in Path(name).read_text() for name in ("a.svg", "b.svg"))
