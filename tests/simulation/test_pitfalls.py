"""Inputs that break ODE tools, each run by `simulate` and by both engines of `sweep`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import MODELS

import jaxchain as jc

ENGINES = ["simd", "diffrax"]
WAYS = [*ENGINES, "simulate"]


def states(way, model, ts, **options):
    """The abundances at `ts`, as (time, species)."""
    if way == "simulate":
        return np.asarray(jc.simulate(model, ts[-1], ts=ts, **options).states)
    name, value = next(iter(model.initial.items()))
    return jc.sweep(model, {name: [value]}, ts[-1], ts=ts, engine=way, **options)["trajectory"].values[0]


@jc.model(species={"x": 60.0, "y": 1.0})
def deep_cycle(t, u, p):
    x, y = u
    return x * (1 - y), y * (x - 1)


@jc.model(species={"y": 1.0}, params={"r": 1.0, "shared": 1.0})
def explosive(t, u, p):
    return p.shared * p.r * u**2


@jc.model(species={"x": 0.5, "y": 0.1}, params={"r": 1e6})
def stiff(t, u, p):
    x, y = u
    return p.r * x * (1 - x) - x * y, y * (x - 0.5 - y)


@pytest.mark.parametrize("way", WAYS)
def test_a_deep_cycle_stays_positive_and_keeps_its_invariant(way):
    x, y = states(way, deep_cycle, np.linspace(0, 200, 401), rtol=1e-10).T
    assert x.min() > 0 and y.min() > 0 and x.min() < 1e-20
    np.testing.assert_allclose(x - np.log(x) + y - np.log(y), 61 - np.log(60), rtol=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_extremes_of_a_deep_cycle_are_those_of_the_path(engine):
    result = jc.sweep(deep_cycle, {"x": [60]}, 200, keep=["minimum", "maximum"], rtol=1e-9, engine=engine)
    np.testing.assert_allclose(result["minimum"], [[60 * np.exp(-60)] * 2], rtol=1e-6)  # 5.25e-25
    np.testing.assert_allclose(result["maximum"], [[60, 60]], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "engine"), [*((name, "simd") for name in MODELS), ("holling_tanner", "diffrax")]
)
def test_an_absent_species_stays_exactly_zero(name, engine):
    model = getattr(jc.models, name)
    count = len(model.species)
    over = {s: np.where(np.arange(count) == i, 0, model.initial[s]) for i, s in enumerate(model.species)}
    if name == "lotka_volterra":  # without its predator the prey would pass 1e308
        model = model.with_params(alpha=0.01)
    result = jc.sweep(model, over, 1e4, keep=["maximum", "trajectory"], engine=engine)
    assert not result["status"].any()
    assert not np.diagonal(result["maximum"]).any()
    assert not np.diagonal(result["trajectory"], axis1=0, axis2=2).any()


@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()])
def test_a_species_that_could_invade_stays_absent_with_any_solver(solver):
    path = jc.simulate(stiff.with_params(r=1).with_initial(y=0), 1e4, ts=[10, 1e4], solver=solver)
    assert not np.any(path["y"]) and path.final[0] == pytest.approx(1)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_derivative_by_an_initial_abundance_of_zero(derivative, logistic):
    final = derivative(lambda x: jc.simulate(logistic.with_initial(x=x), 2, solver=diffrax.Tsit5()).final[0])
    assert final(0.0) == pytest.approx(np.exp(2), rel=1e-6)


@pytest.mark.parametrize("way", [*WAYS, "implicit"])
def test_a_species_returns_from_below_the_smallest_float(way):
    model, period = jc.models.allee_refuge.scenario("sim1"), 10300.34392
    ts = np.arange(0, 30_000, 2.0)
    if way in ENGINES:
        y = states(way, model, ts, rtol=1e-8)[:, 1]
    else:  # with no times asked for, steps are free to leap
        solver = diffrax.Kvaerno5() if way == "implicit" else None
        path = jc.simulate(model, 3e4, ts=ts, rtol=1e-8, solver=solver)
        y = np.asarray(path["y"])
        assert path.log_states[-6000:, 1].min() == pytest.approx(-2748.93, abs=1)
        sparse = jc.simulate(model, 3e4, ts=np.zeros_like(ts), rtol=1e-8, solver=solver)
        assert np.log(sparse.final[0]) == pytest.approx(np.log(path.final[0]), abs=1e-2)
    returns = ts[1:][(y[:-1] < 0.01) & (y[1:] >= 0.01)]
    assert returns[-1] - returns[-2] == pytest.approx(period, abs=2)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_row_that_blows_up_is_marked_and_harms_no_other(engine):
    with pytest.warns(jc.JaxchainWarning, match="1 of 2 rows failed.*blew up") as caught:
        result = jc.sweep(explosive, {"r": [-1, 1]}, 2, ts=[0.5, 2], keep=["final", "maximum"], engine=engine)
    assert len(caught) == 1
    assert result["status"].values.tolist() == [0, jc.Status.BLOWN_UP]
    assert result["status"].attrs["flag_meanings"].split()[jc.Status.BLOWN_UP] == "blown_up"
    assert result["final"][0].item() == pytest.approx(1 / 3, rel=1e-6)
    assert all(np.isnan(result[name][1]).all() for name in ("final", "maximum", "trajectory"))


@pytest.mark.parametrize("adjoint", ["forward", "reverse"])
def test_a_failed_row_adds_nothing_to_a_shared_gradient(adjoint):
    def loss(shared):
        def one(r):
            model = explosive.with_params(r=r, shared=shared)
            path = jc.simulate(model, 2, ts=[2], rtol=1e-9, solver=diffrax.Tsit5(), adjoint=adjoint)
            return jnp.where(path.status == 0, path.final[0] ** 2, 0)

        return jax.vmap(one)(jnp.array([-1.0, 1.0])).sum()

    assert jax.grad(loss)(1.0) == pytest.approx(-4 / 27, rel=1e-7)  # of (1 + 2 s)^-2


@pytest.mark.parametrize("engine", ENGINES)
def test_immigration_that_defaults_to_zero_can_be_swept(engine):
    model = jc.model(species={"x": 0.0}, params={"i": 0.0})(lambda t, u, p: p.i - u)
    final = jc.sweep(model, {"i": [0, 1]}, 50, engine=engine)["final"].values[:, 0]
    assert final[0] == 0 and final[1] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("way", WAYS)
def test_a_stiff_model_needs_no_choice_of_solver(way):
    np.testing.assert_allclose(states(way, stiff, [100.0]), [[1, 0.5]], rtol=1e-5)


def test_stiffness_is_handled_under_jit_and_vmap_too():
    finals = jax.jit(jax.vmap(lambda r: jc.simulate(stiff.with_params(r=r), 100, ts=[]).final))(
        jnp.array([1, 1e6])
    )
    np.testing.assert_allclose(finals, [[0.75, 0.25], [1, 0.5]], rtol=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_a_declared_short_pulse_is_not_stepped_over(way):
    model = jc.model(species={"x": 1.0})(
        lambda t, u, p: u * (1 - u) - jnp.where((t >= 10) & (t < 10.01), 100, 0) * u
    )
    after = 99 / (100 * np.exp(0.99) - 1)  # 0.369
    later = 1 / (1 + (1 / after - 1) * np.exp(-1.99))
    np.testing.assert_allclose(
        states(way, model, [10.01, 12.0], jumps=[10, 10.01])[:, 0], [after, later], rtol=1e-5
    )
    assert states(way, model, [0, 12.0], jumps=[10, 10.01])[-1, 0] == pytest.approx(later, rel=1e-5)


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"K": [1, np.nan]}, "'K' is nan in row 1"),
        ({"K": pd.Series([1, None], dtype="Float64")}, "'K' is nan in row 1"),
        ({"x": [1, 2, -3]}, "'x' is -3 in row 2, but abundances cannot be negative"),
        (jc.grid(y=[-1]), "cannot be negative"),
        ({"k": [1]}, "Did you mean 'K'"),
        ({"K": [1, 2], "d": [0.1]}, "'K' has 2, 'd' has 1"),
        ({"K": ["a"]}, "'K' must be a real number"),
        ({}, "must name something"),
    ],
)
def test_a_bad_batch_is_refused_by_name(over, message):
    with pytest.raises(jc.InputError, match=message):
        jc.sweep(jc.models.rosenzweig_macarthur, over, 10)


@pytest.mark.parametrize(
    "name", ["n", "time", "period", "status", "lambda", "final", "species", "row", "self"]
)
def test_any_name_works_and_overwrites_no_field(name):
    as_parameter = jc.model(species={"x": 1.0}, params={name: 1.0})(lambda t, u, p: -p[name] * u)
    result = jc.sweep(as_parameter.with_params(**{name: 3}), jc.grid(**{name: [1, 2]}), 1, ts=[1])
    np.testing.assert_allclose(result["final"].values[:, 0], np.exp([-1, -2]))
    assert result["status"].values.tolist() == [0, 0] and result["time"].values.tolist() == [1]
    assert result[name if name in ("n", "period", "lambda", "self") else f"swept_{name}"].values.tolist() == [
        1,
        2,
    ]
    as_species = jc.model(species={name: 1.0})(lambda t, u, p: -u)
    result = jc.sweep(as_species, {name: [1, 2]}, 1)
    np.testing.assert_allclose(result["final"].sel(species=name), np.exp(-1) * np.array([1, 2]))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "values",
    [
        [],
        [2],
        np.arange(1, 1038),
        np.float32([0.5, 2]),
        pd.Series([3, 1], index=[7, 5]),
        jnp.array([1, 2]),
        range(1, 4),
    ],
    ids=["none", "one", "ragged", "float32", "series", "jax", "range"],
)
def test_batches_of_any_size_and_type_run_in_float64(values, engine, logistic):
    final = jc.sweep(logistic, {"K": values}, 3, rtol=1e-10, engine=engine)["final"]
    capacity = np.asarray(values, float)
    assert final.dtype == np.float64 and final.shape == (len(capacity), 1)
    np.testing.assert_allclose(final[:, 0], capacity / (1 + (capacity / 0.1 - 1) * np.exp(-3)), rtol=1e-8)
