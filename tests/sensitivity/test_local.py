import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import jaxchain as jc
from jaxchain._core.values import value_of, with_values

PAIR = jc.models.rosenzweig_macarthur


@jc.model(species={"x": 0.8}, params={"r": 1.0, "K": 1.0, "h": 0.0})
def harvested(t, u, p):
    return p.r * u * (1 - u / p.K) - p.h


@jc.model(species={"x": 0.1}, params={"r": 0.7, "K": 2.0})
def logistic(t, u, p):
    return p.r * u * (1 - u / p.K)


def differences(function, model, names, step=1e-5):
    """Central differences, as (..., name, output)."""

    def at(name, factor):
        return function(with_values(model, {name: value_of(model, name) * factor}))

    slopes = [(at(n, 1 + step) - at(n, 1 - step)) / (2 * step * value_of(model, n)) for n in names]
    return np.stack(slopes, axis=-2)


def web(A, r=(1.0, 1.0)):
    return jc.models.generalized_lotka_volterra(r, A)


def test_a_trajectory_matches_its_closed_form():
    result = jc.sensitivity(logistic, 12).sel(species="x")
    t, (r, K, x0) = result["time"].values, (0.7, 2.0, 0.1)
    fading = (K / x0 - 1) * np.exp(-r * t)
    by_start = K / x0 * np.exp(-r * t) / (1 + fading)
    exact = np.stack([r * t * fading / (1 + fading), 1 - by_start, by_start], axis=1)
    np.testing.assert_allclose(result["elasticity"], exact, atol=1e-7)
    np.testing.assert_allclose(
        result["derivative"], exact * (K / (1 + fading))[:, None] / [r, K, x0], atol=1e-6
    )


def test_a_trajectory_matches_finite_differences_of_scipy():
    ts = np.linspace(2, 30, 8)

    def path(model):
        r, K, a, h, e, d = model.params.values()

        def rates(t, u):
            eaten = a * u[0] * u[1] / (1 + a * h * u[0])
            return r * u[0] * (1 - u[0] / K) - eaten, e * eaten - d * u[1]

        start = list(model.initial.values())
        return solve_ivp(rates, (0, 30), start, "DOP853", t_eval=ts, rtol=1e-13, atol=1e-13).y.T

    model = PAIR.scenario("cycle")
    result = jc.sensitivity(model, ts=ts)
    assert list(result["parameter"].values) == [*model.params, "x", "y"]
    np.testing.assert_allclose(result["value"], path(model), rtol=1e-6)
    expected = differences(path, model, result["parameter"].values)
    np.testing.assert_allclose(result["derivative"], expected, rtol=1e-5, atol=1e-5)


def test_an_absent_species_has_a_derivative_by_its_start_but_no_elasticity():
    result = jc.sensitivity(logistic.with_initial(x=0), 2).isel(time=-1, species=0)
    np.testing.assert_allclose(result["derivative"], [0, 0, np.exp(1.4)], rtol=1e-7)
    assert result["elasticity"].isnull().all()


def test_an_elasticity_survives_underflow():
    result = jc.sensitivity(logistic.with_params(r=-1.0), 1000).isel(time=-1, species=0)
    assert result["value"] == 0
    assert result["elasticity"].sel(parameter="r").item() == pytest.approx(-1000, rel=1e-7)


def test_a_failed_run_is_an_error():
    with pytest.raises(jc.JaxchainError, match="blew up"):
        jc.sensitivity(logistic.with_params(K=-1.0), 100)


def test_chaos_is_not_differentiated_silently():
    with pytest.warns(jc.JaxchainWarning, match="chaos"):
        jc.sensitivity(jc.models.hastings_powell, 4000, by="b1")


@pytest.mark.parametrize(("units", "pace"), [(1, 1), (1e9, 1), (1e-9, 1e3)])
def test_an_equilibrium_matches_its_closed_form_in_any_units(units, pace):
    # x = d / (a (e - d h))
    model = PAIR.with_params(r=pace, K=2 * units, a=pace / units, h=1 / pace, d=0.25 * pace)
    result = jc.sensitivity(model).sel(species="x")
    np.testing.assert_allclose(result["elasticity"], [0, 0, -1, 1, -2, 2], atol=1e-12)
    plain, scaled = (jc.sensitivity(m, of="eigenvalue")["elasticity"] for m in (PAIR, model))
    np.testing.assert_allclose(scaled, plain, atol=1e-11)


@pytest.mark.parametrize(
    "model",
    [
        jc.models.crowley_martin.scenario("fig3"),
        jc.models.crowley_martin.scenario("fig5"),
        PAIR,
        web([[-1, -0.5], [0.8, -0.1]], r=(1, -0.2)),
        harvested.with_params(h=0.2),
    ],
    ids=["interior", "boundary", "focus", "matrix", "one species"],
)
def test_an_equilibrium_and_its_eigenvalue_match_finite_differences(model):
    result = jc.sensitivity(model)
    state, names = result["value"].values, result["parameter"].values
    leading = jc.sensitivity(model, of="eigenvalue", at=state)

    def both(changed):
        root = fsolve(changed.rhs, state, fprime=changed.jacobian, xtol=1e-11, full_output=True)[0]
        value = np.sort_complex(np.linalg.eigvals(changed.jacobian(root)))[-1]
        return np.array([*root, value.real, abs(value.imag)])

    np.testing.assert_allclose([*state, *leading["value"].values], both(model), atol=1e-10)
    found = np.hstack([result["derivative"], leading["derivative"]])
    np.testing.assert_allclose(found, differences(both, model, names), rtol=1e-6, atol=1e-7)
    assert (result["derivative"].values[:, state == 0] == 0).all()


def test_entries_of_an_array_can_be_chosen():
    model = web([[-1, -0.5], [0.8, -0.1]], r=(1, -0.2))
    chosen = jc.sensitivity(model, by=["A[1, 0]", "r"])
    assert list(chosen["parameter"].values) == ["A[1,0]", "r[0]", "r[1]"]
    whole = jc.sensitivity(model).sel(parameter=chosen["parameter"])
    np.testing.assert_array_equal(chosen["derivative"], whole["derivative"])


@pytest.mark.parametrize(
    "A",
    [[[-1, 0], [0, -1]], [[-1, 0.5], [0, -1]], [[-3 / 2, 1 / 2], [-1 / 2, -1 / 2]]],
    ids=["repeated", "triangular", "node meets focus"],
)
def test_an_eigenvalue_that_is_not_simple_is_refused(A):
    A = np.array(A, float)
    model = web(A, r=-A.sum(axis=1))
    with pytest.raises(jc.JaxchainError, match="not simple"):
        jc.sensitivity(model, of="eigenvalue", at=[1.1, 0.9])
    moves = jc.sensitivity(model, by="r", at=[1.1, 0.9])["derivative"]
    np.testing.assert_allclose(moves, -np.linalg.inv(A).T, atol=1e-12)


def test_close_eigenvalues_are_still_told_apart():
    result = jc.sensitivity(web(-np.eye(2), r=(1, 1 + 1e-7)), of="eigenvalue", by="r")
    np.testing.assert_allclose(result["derivative"].sel(part="real"), [-1, 0], atol=1e-9)


def test_a_fold_and_a_continuum_have_no_derivative():
    for model in (
        harvested.with_params(h=0.25),
        web(-np.ones((2, 2))),
        web([[-0.1, -0.3], [-0.7, -2.1]], (0.1, 0.7)),
    ):
        point = jc.equilibria(model)[-1]
        with pytest.raises(jc.JaxchainError, match="fold or a branch point, or is part of a continuum"):
            jc.sensitivity(model, at=point)
    near = jc.sensitivity(harvested.with_params(h=0.25 - 1e-8), by="h")
    assert near["derivative"].item() == pytest.approx(-0.5e4, rel=1e-6)


def test_the_equilibrium_is_never_chosen_silently_among_several():
    with pytest.raises(jc.InputError, match=r"2 stable equilibria.*at="):
        jc.sensitivity(web([[-1, -2], [-2, -1]]))
    with pytest.warns(jc.JaxchainWarning, match="No equilibrium is stable"):
        result = jc.sensitivity(PAIR.with_params(K=3), of="eigenvalue", by="K").sel(part="real")
    assert result["value"] == 0 and result["elasticity"].isnull() and result["derivative"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "k"}, "Did you mean 'K'"),
        ({"by": "x"}, "does not depend on where 'x' starts"),
        ({"by": []}, "no parameter"),
        ({"of": "eigenvalues"}, "Did you mean 'eigenvalue'"),
        ({"of": "trajectory"}, "needs t1"),
        ({"of": "equilibrium", "t1": 5}, "takes no t1"),
        ({"t1": 5, "at": [1, 1]}, "with_initial"),
        ({"ts": []}, "empty"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.sensitivity(PAIR, **options)


def test_an_equilibrium_of_other_values_is_refused():
    with pytest.raises(jc.InputError, match="not an equilibrium"):
        jc.sensitivity(PAIR.with_params(K=2.1), at=jc.equilibria(PAIR)[-1])


def test_a_forced_model_has_a_trajectory_but_no_equilibrium():
    @jc.model(species={"x": 0.0}, params={"w": 2.0})
    def wave(t, u, p):
        return jnp.cos(p.w * t) + 0 * u

    result = jc.sensitivity(wave, ts=[3.0], by="w")
    assert result["derivative"].item() == pytest.approx(1.5 * np.cos(6) - np.sin(6) / 4, rel=1e-6)
    with pytest.raises(jc.InputError, match="does not depend on t"):
        jc.sensitivity(wave)
