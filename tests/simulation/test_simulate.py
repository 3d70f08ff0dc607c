import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxchain as jc
from jaxchain._integrators import methods, tableaus

EXPLICIT = diffrax.Tsit5()


def logistic_solution(t, r=1.0, K=1.0, x=0.1):
    return K / (1 + (K / x - 1) * jnp.exp(-r * t))


@pytest.mark.parametrize(
    "solver",
    [None, diffrax.Dopri5(), diffrax.Heun(), diffrax.Euler(), diffrax.Kvaerno3(), diffrax.ImplicitEuler()],
)
def test_any_diffrax_solver_follows_the_closed_form(solver, logistic):
    path = jc.simulate(logistic, 1905, t0=1900, ts=[1900, 1901.5, 1901.5, 1904], rtol=1e-9, solver=solver)
    first_order = isinstance(solver, diffrax.Euler | diffrax.ImplicitEuler)
    np.testing.assert_allclose(
        path["x"], logistic_solution(path.ts - 1900), rtol=1e-4 if first_order else 1e-7
    )
    assert path.final[0] == pytest.approx(float(logistic_solution(5.0)), rel=1e-4 if first_order else 1e-7)


def test_it_agrees_with_diffeqsolve():
    model, ts = jc.models.hastings_powell, np.linspace(0, 100, 11)
    other = diffrax.diffeqsolve(
        *(
            diffrax.ODETerm(lambda t, u, _: model.rhs(u)),
            diffrax.Dopri5(),
            0,
            100,
            None,
            jnp.array([0.8, 0.2, 9]),
        ),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=1e-11, atol=1e-13),
    )
    path = jc.simulate(model, 100, ts=ts, rtol=1e-11)
    np.testing.assert_allclose(path.states, other.ys, rtol=1e-8)
    assert path.to_dataframe().loc[100.0, "z"] == path.final[2] and "finished" in repr(path)


@pytest.mark.parametrize(
    ("method", "order", "counts"),
    [
        (methods.ExplicitPair(tableaus.TSIT5), 5, (128, 256)),
        (methods.ExplicitPair(tableaus.DOPRI8), 8, (12, 24)),
    ],
)
def test_the_order_of_convergence(method, order, counts):
    def field(t, y):
        return jnp.stack([y[1], -y[0]])

    def error(count):
        def step(i, carry):
            return method.attempt(field, 0.0, 10 / count, *carry)[:2]

        start = jnp.array([1.0, 0.0])
        end, _ = jax.lax.fori_loop(0, count, step, (start, field(0, start)))
        return jnp.linalg.norm(end - jnp.array([np.cos(10), -np.sin(10)]))

    coarse, fine = jax.jit(jax.vmap(error))(jnp.array(counts))
    # Both pairs have so small a leading error that the next term shows.
    assert order - 0.2 < np.log2(coarse / fine) < order + 1


def test_the_error_falls_in_step_with_the_tolerance():
    model, tolerances = jc.models.lotka_volterra, 10.0 ** -np.arange(5, 11)
    x, y = np.array([jc.sweep(model, {"x": [1]}, 30, rtol=rtol)["final"][0] for rtol in tolerances]).T
    drift = np.abs(x - 3 * np.log(x) + y - 1.5 * np.log(y) - 2)
    assert np.polyfit(np.log(tolerances), np.log(drift), 1)[0] == pytest.approx(1, abs=0.2)
    assert np.all(drift < 100 * tolerances)


@jc.model(species={"s": 0.0, "x": 0.2, "y": 0.1}, params={"supply": 3.0, "rates": np.array([2.0, 1.5])})
def chemostat(t, u, p):
    s, x, y = u
    uptake, grazing = p.rates[0] * s * x / (0.5 + s), p.rates[1] * x * y / (0.6 + x)
    return 0.5 * (p.supply - s) - uptake, uptake - 0.5 * x - grazing, grazing - 0.9 * y


@pytest.mark.parametrize(
    ("derivative", "options"),
    [
        (jax.grad, {"solver": EXPLICIT}),
        (jax.jacfwd, {"solver": EXPLICIT, "extinct_below": {"y": 0.05}}),
        (jax.grad, {"solver": diffrax.Dopri5(), "adjoint": "reverse"}),
    ],
)
def test_derivatives_by_everything_match_finite_differences(derivative, options):
    values, unflatten = ravel_pytree(chemostat.with_initial(s=0.3))

    def loss(values):
        return jnp.sum(jc.simulate(unflatten(values), 12, ts=[3, 8, 12], rtol=1e-11, **options).states ** 2)

    differences = [(loss(values + step) - loss(values - step)) / 2e-5 for step in 1e-5 * np.eye(len(values))]
    np.testing.assert_allclose(derivative(loss)(values), differences, rtol=2e-5, atol=1e-6)


def test_derivatives_are_right_at_an_equilibrium_where_nothing_moves(logistic):
    def final(x, K):
        return jc.simulate(logistic.with_initial(x=x).with_params(K=K), 10, ts=[], solver=EXPLICIT).final[0]

    by_start, by_capacity = jax.grad(final, (0, 1))(1.0, 1.0)
    assert by_start == pytest.approx(np.exp(-10), rel=1e-3) and by_capacity == pytest.approx(
        1 - np.exp(-10), rel=1e-6
    )


def test_an_absent_predator_has_a_derivative_on_its_prey():
    model = jc.model(species={"x": 1.0, "y": 0.0})(lambda t, u, p: (-u[0] * u[1], u[0] * u[1]))
    slopes = jax.jacfwd(lambda y: jc.simulate(model.with_initial(y=y), 2, ts=[], solver=EXPLICIT).final)(0.0)
    np.testing.assert_allclose(slopes, [1 - np.exp(2), np.exp(2)], rtol=1e-5)


def test_second_derivatives_and_derivatives_by_time(logistic):
    def final(values):
        model = logistic.with_params(r=values[0])
        return jc.simulate(model, values[1], ts=[0.0], rtol=1e-10, solver=EXPLICIT).final[0]

    point = jnp.array([0.7, 3.0])
    np.testing.assert_allclose(
        jax.grad(final)(point), jax.grad(lambda v: logistic_solution(v[1], v[0]))(point), rtol=1e-7
    )
    curvature = jax.hessian(lambda r: final([r, 3.0]))(0.7)
    assert curvature == pytest.approx(float(jax.hessian(lambda r: logistic_solution(3.0, r))(0.7)), rel=1e-6)


def test_a_stiff_model_has_a_gradient():
    stiff = jc.model(species={"x": 0.5}, params={"K": 1.0})(lambda t, u, p: 1e7 * u * (1 - u / p.K**2))
    assert jax.grad(lambda K: jc.simulate(stiff.with_params(K=K), 10, ts=[]).final[0])(3.0) == pytest.approx(
        6
    )


def test_traced_bad_input_gets_a_status(logistic):
    run = jax.vmap(lambda x, t1: jc.simulate(logistic.with_initial(x=x), t1, ts=[1.0], solver=EXPLICIT))
    paths = run(jnp.array([0.1, -0.1, jnp.nan, 0.1]), jnp.array([2.0, 2.0, 2.0, 0.5]))
    assert paths.status.tolist() == [0, *[jc.Status.INVALID_INPUT] * 3]
    assert (
        paths.final[0, 0] == pytest.approx(float(logistic_solution(2.0))) and np.isnan(paths.final[1:]).all()
    )


def test_a_failed_run_warns_with_the_time(logistic):
    with pytest.warns(jc.JaxchainWarning, match=r"At t = 0\.693.*blew up"):
        path = jc.simulate(logistic.with_params(r=-1).with_initial(x=2), 5)
    assert path.status == jc.Status.BLOWN_UP and np.isnan(path.states).all()


def test_new_values_do_not_recompile(logistic, caplog):
    jc.simulate(logistic, 5)
    with jax.log_compiles():
        jc.simulate(logistic.with_params(r=2, K=3).with_initial(x=0), 9, t0=1, rtol=2e-6)
    assert "Compiling" not in caplog.text


def test_a_noisy_path_has_a_derivative_by_an_initial_abundance_of_zero(logistic):
    noisy = logistic.with_noise(environmental=0.3)

    def final(x):
        return jc.simulate(noisy.with_initial(x=x), 2, ts=[], dt=1 / 64).final[0]

    assert jax.jacfwd(final)(0.0) == pytest.approx(float(final(1e-9)) / 1e-9, rel=1e-6)


def test_pulses_that_would_be_skipped_or_never_end_are_named(logistic):
    with pytest.warns(jc.JaxchainWarning, match="pulse at t0 = 0 is not applied"):
        jc.sweep(logistic.with_pulses(every=1, start=0, harvest={"x": 0.1}), {"K": [1]}, 2)
    with pytest.raises(jc.InputError, match=r"2e\+09 pulses"):
        jc.simulate(logistic.with_pulses(every=1e-9, harvest={"x": 0.1}), 2)
