"""Derivatives of `simulate`, against closed forms and against `diffrax.diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

import jaxchain as jc
from jaxchain._integrators import tableaus

LG = jc.model(species={"x": 0.5}, params={"r": 0.8, "K": 3.0})(lambda t, u, p: p.r * u * (1 - u / p.K))
# r, x(0), t0, t1 and a time between: in general, with no population, at rest, and going back.
POINTS = np.array([[0.8, 0.5, 0.3, 2, 1], [0.8, 0, 0, 2, 1], [0.8, 3, 0, 9, 4], [0.8, 0.5, 0.3, -2, -1]])


def exact(z):
    r, x, t0, t1, t = z
    return sum(3 * x * jnp.exp(r * (s - t0)) / (3 + x * jnp.expm1(r * (s - t0))) for s in (t1, t))


def simulated(z, **options):
    r, x, t0, t1, t = z
    ts = jnp.full(options.pop("copies", 1), t)
    path = jc.simulate(LG.with_params(r=r).with_initial(x=x), t1, t0=t0, ts=ts, rtol=1e-10, **options)
    return path.final[0] + path["x"].mean()


@pytest.mark.parametrize(
    "derivative",
    [pytest.param(jax.grad, marks=pytest.mark.quick), jax.hessian, lambda f: jax.jacrev(jax.grad(f))],
    ids=["gradient", "hessian", "reverse twice"],
)
def test_derivatives_by_values_and_times(derivative):
    found, wanted = (jax.jit(jax.vmap(derivative(f)))(POINTS) for f in (simulated, exact))
    np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-8)


def test_a_third_derivative():
    found, wanted = (
        jax.grad(jax.grad(jax.grad(lambda r, f=f: f((r, 0.5, 0.0, 2.0, 1.0)))))(0.8)
        for f in (simulated, exact)
    )
    assert found == pytest.approx(float(wanted), rel=1e-7)


def test_reverse_mode_is_right_at_rest_for_an_absent_species_and_when_stiff():
    gradient = jax.jit(jax.vmap(jax.grad(lambda z: simulated(z, adjoint="reverse", copies=150))))
    # The last but one takes more steps than one block of the tape holds.
    points = np.vstack([POINTS, [0.8, 0.5, 0, 2000, 3], [1e8, 0.5, 0, 2, 1]])
    wanted = np.array(jax.vmap(jax.grad(exact))(POINTS))
    found = gradient(points)
    np.testing.assert_allclose(found[:4], wanted, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found[4], jax.grad(exact)(jnp.array([0.8, 0.5, 0, 200, 3])), atol=1e-7)
    np.testing.assert_allclose(found[5], 0, atol=1e-5)


def test_a_hessian_over_reverse_mode():
    def final(r):
        return jc.simulate(
            LG.with_params(r=r), 2.0, ts=[], rtol=1e-9, solver=diffrax.Tsit5(), adjoint="reverse"
        ).final[0]

    assert jax.hessian(final)(0.8) == pytest.approx(0.01416, abs=1e-5)


def test_a_derivative_by_the_start_of_a_forced_run():
    model = jc.model(species={"x": 1.0})(lambda t, u, p: jnp.cos(2 * t) * u)
    value, slope = jax.value_and_grad(lambda t0: jc.simulate(model, 2.0, t0=t0).final[0])(0.3)
    assert slope == pytest.approx(-np.cos(0.6) * float(value), rel=1e-6)


@jc.model(species={"s": 0.0, "x": 1.0}, params={"n": 0.7})
def hill(t, u, p):
    s, x = u
    return 1 - s, x * (s**p.n / (0.5**p.n + s**p.n) - 0.2)


def test_a_power_with_an_infinite_slope_at_the_start():
    found = jax.value_and_grad(lambda n: jc.simulate(hill.with_params(n=n), 3.0).final[1])(0.7)
    np.testing.assert_allclose(found, (2.70782, 0.42605), rtol=2e-5)
    times = np.linspace(0, 3, 13)
    x = [
        np.exp(quad(lambda t: 1 / (1 + (0.5 / -np.expm1(-t)) ** 0.7) - 0.2, 0, end)[0]) if end else 1
        for end in times
    ]
    fit = jc.fit(hill.with_params(n=2.0), pd.DataFrame({"x": x}, times), {"n": (0.2, 4)}, starts=4)
    assert fit.estimates["n"] == pytest.approx(0.7, rel=1e-4)


def test_a_trace_of_prey_that_is_eaten_at_once_goes_to_its_predator():
    @jc.model(species={"x": 0.0, "y": 1.0})
    def herd(t, u, p):
        x, y = u
        return x * (1 - x) - y * jnp.sqrt(x), y * (jnp.sqrt(x) - 0.5)

    slope = jax.grad(lambda x: jc.simulate(herd.with_initial(x=x), 2.0).final[1])(0.0)
    assert slope == pytest.approx(np.exp(-1), rel=1e-5)
    found = jc.sensitivity(herd, 2.0, ts=[2.0], by=["x"])["derivative"].sel(species="y")
    assert found.item() == pytest.approx(np.exp(-1), rel=1e-5)


def test_second_derivatives_across_a_pulse_and_an_extinction():
    model = jc.model(species={"x": 1.0, "y": 1.0}, params={"k": 1.0})(
        lambda t, u, p: (-p.k * u[0], u[0] * u[1])
    )
    pulsed = model.with_pulses([0.5], harvest={"x": 0.4})

    def simulated(z):
        varied = pulsed.with_params(k=z[0], x_harvest=z[1])
        return jc.simulate(varied, 5.0, ts=[], extinct_below={"x": 0.1}, rtol=1e-10).final[1]

    def exact(z):  # ln y gains what x loses to its own decay, over k
        return jnp.exp((1 - z[1] * jnp.exp(-0.5 * z[0]) - 0.1) / z[0])

    z = jnp.array([0.9, 0.4])
    np.testing.assert_allclose(jax.hessian(simulated)(z), jax.hessian(exact)(z), rtol=1e-6)


def test_a_gradient_by_hundreds_of_values_names_reverse_mode():
    model = jc.model(species={"x": 1.0}, params={"w": np.ones(300)})(lambda t, u, p: -u * p.w.mean())
    with pytest.warns(jc.JaxchainWarning, match='300 values.*adjoint="reverse"'):
        jax.eval_shape(jax.grad(lambda w: jc.simulate(model.with_params(w=w), 1.0).final[0]), np.ones(300))


def test_what_diffeqsolve_lacks_is_refused():
    with pytest.raises(jc.InputError, match=r"BacksolveAdjoint.*pulses"):
        jc.simulate(LG.with_pulses(every=1, harvest={"x": 0.1}), 2, adjoint=diffrax.BacksolveAdjoint())


@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.BacksolveAdjoint()])
def test_the_adjoints_of_diffrax(adjoint):
    gradient = jax.jit(jax.grad(lambda z: simulated((*z, 0.0, 2.0, 1.0), adjoint=adjoint)))
    for z in POINTS[:2, :2]:
        np.testing.assert_allclose(gradient(z), jax.grad(lambda z: exact((*z, 0.0, 2.0, 1.0)))(z), atol=1e-7)


@jc.model(species={"s": 1.0, "x": 1.0, "y": 1.0}, params={"a": np.ones(2), "mix": np.ones(6)})
def blend(t, u, p):
    """Its weights choose among functional responses, a season, an Allee effect and interference."""
    (s, x, y), m = u, p.mix
    uptake = p.a[0] * x * s ** (1 + m[0]) / (1 + m[1] * s)
    eaten = p.a[1] * x * y / (1 + m[2] * x + m[3] * y)
    return (
        (1 + m[4] * jnp.sin(t)) * (1 - s / 2) - uptake,
        uptake * x / (x + m[5]) - 0.3 * x - eaten,
        eaten - 0.4 * y,
    )


def up_to_hessian(**options):
    def with_value(a, model):
        states = jc.simulate(model.with_params(a=a), 6.0, ts=[0.7, 2.9, 6.0], rtol=1e-10, **options).states
        return states, states

    def with_gradient(a, model):
        gradient, value = jax.jacfwd(with_value, has_aux=True)(a, model)
        return gradient, (gradient, value)

    return jax.jit(jax.jacfwd(with_gradient, has_aux=True))


WAYS = [
    up_to_hessian(adjoint=diffrax.ForwardMode()),
    up_to_hessian(engine="simd", solver=diffrax.Dopri8()),
    up_to_hessian(engine="xla", solver=diffrax.Tsit5()),
]


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_both_engines_agree_with_diffeqsolve_up_to_hessians(seed):
    rng = np.random.default_rng(seed)
    model = blend.with_params(mix=rng.uniform(0, 1, 6) * (rng.random(6) < 0.6))
    model = model.with_initial(**dict(zip("sxy", rng.uniform(0.2, 2, 3), strict=True)))
    a = rng.uniform(0.5, 2, 2)
    wanted, *others = (jax.tree.leaves(way(a, model)) for way in WAYS)
    for found in others:
        for own, theirs in zip(found, wanted, strict=True):
            np.testing.assert_allclose(own, theirs, atol=1e-6 * np.abs(theirs).max())


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("K", [0.6, 2.0, 6.0])
def test_interpolated_states_are_as_exact_as_stepped_ones(K, rtol):
    def rates(t, v):
        x, y = np.exp(v)
        return 1 - x / K - y / (1 + x), 0.5 * x / (1 + x) - 0.25

    model, ts = jc.models.rosenzweig_macarthur.with_params(K=K), np.linspace(0, 40, 81)
    start = np.log(list(model.initial.values()))
    steps = solve_ivp(rates, (0, 40), start, "DOP853", t_eval=ts, rtol=2.3e-14, atol=1e-15, max_step=0.1).y.T
    inside = np.abs(jc.simulate(model, 40, ts=ts, rtol=rtol).log_states - steps).max()
    at_ends = max(
        np.abs(np.log(jc.simulate(model, t, rtol=rtol).final) - v).max()
        for t, v in zip(ts, steps, strict=True)
    )
    assert inside < max(2 * at_ends, rtol)


@pytest.mark.quick
@pytest.mark.parametrize("own", [tableaus.TSIT5, tableaus.DOPRI8], ids=lambda own: own.name)
def test_the_pairs_are_those_of_diffrax(own):
    theirs = getattr(diffrax, own.name).tableau
    assert (
        np.concatenate([own.nodes, *own.rows, own.error]).tolist()
        == np.concatenate([theirs.c, *theirs.a_lower, theirs.b_error]).tolist()
    )


def test_a_stiff_gradient_takes_about_the_steps_of_its_run():
    @jc.model(species={"x": 1.0, "y": 1.0}, params={"k": 0.5})
    def follower(t, u, p):
        x, y = u
        return -p.k * x, 1e7 * y * (x**2 - y)

    def final(k):
        path = jc.simulate(follower.with_params(k=k), 2.0, ts=[])
        return path.final[1], path.steps

    (value, steps), slope = jax.value_and_grad(final, has_aux=True)(0.5)
    np.testing.assert_allclose([value, slope], np.exp(-2) * np.array([1, -4]), rtol=1e-5)
    assert steps < 5 * final(0.5)[1]
