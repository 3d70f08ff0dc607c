import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc

pytestmark = pytest.mark.quick

ENGINES = ["simd", "diffrax"]


@jc.model(species={"x": 0.5}, params={"r": 1.0}, per_capita=True)
def logistic(t, u, p):
    return p.r * (1 - u)


PULSED = logistic.with_pulses(every=0.7, harvest={"x": 0.3}, stock={"x": 0.0})


def exact(t, x=0.5, r=1.0, harvest=0.3, stock=0.0):
    def grow(x, time):
        return x / (x + (1 - x) * jnp.exp(-r * time))

    count = int(t / 0.7 + 1e-9)
    for _ in range(count):
        x = grow(x, 0.7) * (1 - harvest) + stock
    return grow(x, t - 0.7 * count)


@pytest.mark.parametrize("engine", ENGINES)
def test_harvest_and_stocking_match_their_closed_form(engine):
    over = {"x": [0.5, 0.0, 0.5, 0.5], "x_harvest": [0.3, 0.0, 1.0, 1.0], "x_stock": [0, 0.1, 0, 0.2]}
    ts = [0.3, 0.7, 2.1, 2.5, 3.5]  # 3 * 0.7 is not 2.1 in floats, and the run ends on a pulse
    result = jc.sweep(PULSED, over, 3.5, ts=ts, rtol=1e-10, engine=engine)
    rows = zip(*over.values(), strict=True)
    expected = [[exact(t, x, 1.0, harvest, stock) for t in ts] for x, harvest, stock in rows]
    np.testing.assert_allclose(result["trajectory"][..., 0], expected, rtol=1e-8)


def test_extremes_and_average_on_the_harvest_cycle():
    result = jc.sweep(
        PULSED, {"r": [1.0]}, 105, transient=98, keep=("minimum", "maximum", "average"), rtol=1e-9
    )
    lowest = (0.7 * np.exp(0.7) - 1) / (np.exp(0.7) - 1)
    np.testing.assert_allclose(result["minimum"], lowest, rtol=1e-7)
    np.testing.assert_allclose(result["maximum"], lowest / 0.7, rtol=1e-7)
    np.testing.assert_allclose(result["average"], 1 + np.log(0.7) / 0.7, rtol=1e-7)


def test_derivatives_through_pulses():
    def final(values):
        x, r, harvest, stock = values
        model = PULSED.with_initial(x=x).with_params(r=r, x_harvest=harvest, x_stock=stock)
        return jc.simulate(model, 3.0, ts=[3.0], rtol=1e-9, solver=diffrax.Tsit5()).final[0]

    gradient = jax.jit(jax.grad(final))
    for values in ([0.5, 1.2, 0.3, 0.05], [0.0, 1.2, 0.3, 0.0], [0.5, 1.2, 1.0, 0.0], [0.0, 1.2, 0.3, 0.1]):
        values = np.array(values)
        differences = [
            (exact(3, *values + step) - exact(3, *values - step)) / 2e-6 for step in 1e-6 * np.eye(4)
        ]
        np.testing.assert_allclose(gradient(values), differences, rtol=1e-6, atol=1e-9)


def test_a_species_too_rare_for_a_float_still_feels_each_pulse():
    @jc.model(species={"x": 1.0}, per_capita=True, jumps=[10])
    def crash(t, u, p):
        return jnp.where(t < 10, -100.0, 100.0)

    model = crash.with_pulses([9], harvest=0.5).with_pulses([11], change=lambda t, u, p: u / (4 + u))
    np.testing.assert_allclose(jc.sweep(model, {"x": [1.0]}, 20)["final"], 1 / 8, rtol=1e-6)
    removed = crash.with_pulses([9], change=lambda t, u, p: 0 * u)
    assert jc.sweep(removed, {"x": [1.0]}, 20)["final"].item() == 0


def test_two_series_at_one_time_act_in_the_order_given():
    model = logistic.with_params(r=0).with_pulses([1], stock=1.5).with_pulses([1, 2], harvest=0.5)
    assert list(model.params) == ["r", "x_stock", "x_harvest2"]
    np.testing.assert_allclose(jc.sweep(model, {"x": [0.5]}, 3)["final"], 0.5)


def test_a_change_that_leaves_a_negative_abundance_fails_the_row():
    model = logistic.with_pulses([1], change=lambda t, u, p: u - 0.5)
    with pytest.warns(jc.JaxchainWarning, match="1 of 2 rows failed"):
        result = jc.sweep(model, {"x": [0.9, 0.01]}, 2)
    assert result["status"].values.tolist() == [jc.Status.OK, jc.Status.NOT_FINITE]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"harvest": 0.1}, "list of times"),
        ({"times": [1], "every": 1, "harvest": 0.1}, "list of times"),
        ({"every": 1}, "what a pulse does"),
        ({"every": 0, "harvest": 0.1}, "above 0"),
        ({"every": 1, "harvest": {"X": 0.1}}, "Did you mean 'x'"),
        ({"every": 1, "harvest": {"x": 30}}, "between 0 and 1"),
        ({"every": 1, "harvest": {"x": [0.1, 0.2]}}, "one number"),
        ({"every": 1, "stock": {"x": -1}}, "at least 0"),
        ({"times": [], "harvest": 0.1}, "empty"),
        ({"times": [0.3, 3 * 0.1], "harvest": 0.1}, "twice"),
        ({"times": [np.nan], "harvest": 0.1}, "finite"),
        ({"every": 1, "change": lambda u: u}, "three arguments"),
        ({"every": 1, "change": lambda t, u, p: (u[0], u[0])}, "returns 2 values"),
        ({"every": 1, "change": 0.5}, "function"),
    ],
)
def test_bad_pulses_are_refused(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        logistic.with_pulses(**arguments)
