import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc
from jaxchain._core.coordinates import growth
from jaxchain._core.linearisation import drains, invasion_rates, level_jacobian, total_weights


def model_of(names, rates, params=None, **options):
    """`rates` takes the variables and then `p`."""
    species = names if isinstance(names, dict) else dict.fromkeys(names, 1.0)
    return jc.model(species=species, params=params, **options)(lambda t, u, p: rates(*u, p))


def flagged(model, kind):
    return "".join(n for n, flag in zip(model.species, getattr(model.structure, kind), strict=True) if flag)


def stages(x, J, A, p):
    return x * (1 - x / 2) - x * A / (1 + x), x * A / (1 + x) - 0.5 * J, 0.4 * J - 0.4 * A


@pytest.mark.parametrize(
    ("names", "rates", "groups", "fed"),
    [
        ("xJA", stages, ["x", "J+A"], []),
        ("SEIR", lambda S, E, Y, R, p: (1 - S - S * Y, S * Y - E, E - Y, Y - R), ["E+I"], ["R"]),
        ("SI", lambda S, Y, p: (S + Y - S * (S + Y), S * Y - Y), ["I"], ["S"]),
        ("JFM", lambda J, F, M, p: (F * M - J, J - F, J - M), ["J+F+M"], []),
        ("aJbA", lambda a, J, b, A, p: (b - a * A, a * A - J, a - b * b, J - A), ["a+b", "J+A"], []),
        ("ab", lambda a, b, p: (a * (1 - a), a + b * (1 - b)), ["a"], ["b"]),
        ("xyz", lambda x, y, z, p: (10 * (y - x), x * (28 - z) - y, x * y - 3 * z), [], []),
        ("x", lambda x, p: (x * (1 - x) - jnp.where(x > 0.5, 0.1, 0),), ["x"], []),
    ],
)
def test_groups_are_the_least_sets_that_stay_absent(names, rates, groups, fed):
    structure = model_of(names, rates).structure
    assert [group.name for group in structure.groups] == groups
    assert [group.name for group in structure.fed_groups] == fed


def test_a_group_is_named_and_invades_at_the_leading_exponent_of_its_block():
    model, state = model_of("xJA", stages, groups={"predator": ["A", "J"]}), np.array([2.0, 0, 0])
    rates = invasion_rates(model.structure, state, np.asarray(model.jacobian(state)))
    assert rates == {"predator": pytest.approx(-0.45 + np.sqrt(0.05**2 + 0.4 * 2 / 3))}
    assert "The group predator invades and dies out as one: J and A." in str(model)
    for groups, cause in [
        ({"p": ["x", "J"]}, "least set"),
        ({"p": ["B"]}, "no species"),
        (["J"], "must map"),
    ]:
        with pytest.raises(jc.InputError, match=cause):
            model_of("xJA", stages, groups=groups)


@pytest.mark.parametrize(
    ("names", "rates", "drain", "either_sign", "counter"),
    [
        ("x", lambda x, p: (x * (1 - x) - 0.3,), "x", "", ""),
        ("xy", lambda x, y, p: (x * (1 - x) - y * jnp.sqrt(x), y * (jnp.sqrt(x) - 0.7)), "x", "", ""),
        ("x", lambda x, p: (jnp.where(x > 0, x * (1 - x) - 0.2, 0),), "x", "", ""),
        ("x", lambda x, p: (x * jnp.log(x),), "", "", ""),
        ("xJA", lambda x, J, A, p: (x * (1 - x) - A, x * A - J, J - A), "x", "", ""),
        ("xv", lambda x, v, p: (v, (1 - x * x) * v - x), "", "xv", ""),
        ("xCD", lambda x, C, D, p: (x * (0.7 - x), 0.3 * x, C), "", "", "CD"),
    ],
)
def test_drains_signs_and_counters(names, rates, drain, either_sign, counter):
    model = model_of(names, rates)
    assert [flagged(model, kind) for kind in ("drain", "either_sign", "counter")] == [
        drain,
        either_sign,
        counter,
    ]


def test_an_exponent_decides_whether_a_species_can_run_out():
    model = model_of("x", lambda x, p: (x - x**p.n,), {"n": 2.0})
    assert [drains(model.with_params(n=n))[0] for n in (2.0, 1.0, 0.7)] == [False, False, True]


def test_a_signed_variable_may_start_negative():
    def rates(N, z, p):
        return N * (1 - z**2 - N), -0.2 * z

    with pytest.raises(jc.InputError, match=r'signed=\["z"\]'):
        model_of({"N": 1, "z": -0.5}, rates)
    final = jc.simulate(model_of({"N": 1, "z": -0.5}, rates, signed=["z"]), 5, rtol=1e-7).final
    assert final[1] == pytest.approx(-0.5 * np.exp(-1), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_weights_of_a_total_follow_the_parameters(unit):
    def rates(N, P, p):
        grown = N * P / (p.k + N) - 0.1 * P
        return -p.q * grown, grown

    model = model_of({"N": unit, "P": 0.3}, rates, {"q": 2 * unit, "k": 0.5 * unit})
    np.testing.assert_allclose(total_weights(model.with_params(q=7 * unit)), [[1, 7 * unit]], rtol=1e-12)
    slope = jax.grad(lambda q: total_weights(model.with_params(q=q))[0, 1])
    assert unit != 1 or jax.jit(slope)(3.0) == pytest.approx(1, rel=1e-10)


def test_totals_and_the_jacobian_within_their_level():
    exchange = model_of("XY", lambda X, Y, p: (Y - 2 * X, 2 * X - Y))
    assert "X + Y" in str(exchange.structure)
    matrix, _ = level_jacobian(exchange, np.array([1.0, 2.0]), np.array([[-2.0, 1], [2, -1]]))
    assert matrix.tolist() == [[-3]]
    epidemic = model_of("SIR", lambda S, Y, R, p: (-S * Y, S * Y - Y, Y)).structure
    assert (epidemic.totals, [total.members for total in epidemic.counted_totals]) == ((), [(2, 0, 1)])
    for leak in (lambda Y, p: p.m * Y, lambda Y, p: jnp.where(Y > 1e7, Y, 0)):
        leaky = model_of("XY", lambda X, Y, p, leak=leak: (Y - X, X - Y - leak(Y, p)), {"m": 1e-15})
        assert not leaky.structure.totals


def test_switches_and_singular_points():
    @jc.model(species={"x": 1, "y": 1, "z": 1}, params={"a": 1.0})
    def mixed(t, u, p):
        x, y, z = u
        season = jnp.where(t % 1 > 0.5, 1, jnp.abs(p.a))
        return x * season - x * y / (x + y), y * jnp.minimum(x, 1), z * jax.nn.softplus(x) / (1 + z)

    found = {(switch.kind, switch.on_time, switch.on_state) for switch in mixed.structure.switches}
    assert found == {("%", True, False), ("where", True, False), ("min", False, True)}
    assert mixed.structure.singular == ((0, 1),)
    assert model_of("xy", lambda x, y, p: (x * (1 - y), y * (1 - y / x))).structure.singular == ((0, 1),)


@pytest.mark.parametrize(
    ("gain", "slope", "rewritten"),
    [
        (lambda x: 1 - jnp.exp(-2 * x), 2, True),
        (lambda x: 2 * jnp.log(1 + x), 2, True),
        (lambda x: 1 - (1 + x / 0.3) ** -0.6, 2, True),
        (lambda x: jnp.sqrt(1 + x) - 1, 0.5, True),
        (lambda x: 3 - 3 * jnp.exp(-x), 3, False),
        (lambda x: 1 - 0.3 / (0.3 + x), 1 / 0.3, True),
        (lambda x: jnp.log((x + 0.3) / 0.3), 1 / 0.3, True),
        (lambda x: x + 3 - jnp.sqrt((x + 3) ** 2 - 8 * x), 4 / 3, False),
        (lambda x: jax.nn.sigmoid(x - 1) - jax.nn.sigmoid(-1.0), np.e / (1 + np.e) ** 2, False),
        (lambda x: jax.scipy.special.erf(x + 1) - jax.scipy.special.erf(1.0), 2 / np.e / np.pi**0.5, False),
    ],
)
def test_a_rare_species_keeps_its_rate(gain, slope, rewritten):
    model = model_of("x", lambda x, p: (gain(x),))
    assert model.structure.log == (True,)
    assert bool(model.structure.cancelling) != rewritten
    x = np.array([0, 1e-300, 1e-40, 1e-17, 1e-12, 0.5, 40])
    rates, plain = jax.jit(jax.vmap(lambda x: (growth(model, x[None])[0], gain(x) / x)))(x)
    np.testing.assert_allclose(rates[:5], slope, rtol=1e-10)
    np.testing.assert_allclose(rates[5:], plain[5:], rtol=1e-13)


@pytest.mark.parametrize("clamp", [lambda u: jnp.maximum(u, 0), lambda u: jnp.clip(u, 0, 9), jax.nn.relu])
def test_derivatives_on_a_face_are_taken_from_inside(clamp):
    clamped = jc.model(species=dict.fromkeys("xJA", 1.0))(lambda t, u, p: stages(*clamp(u), p))
    expected = [[-1, 0, -2 / 3], [0, -0.5, 2 / 3], [0, 0.4, -0.4]]
    np.testing.assert_allclose(jax.jit(clamped.jacobian)(np.array([2.0, 0, 0])), expected, rtol=1e-14)


def test_a_function_that_the_graph_cannot_hold_has_the_same_structure():
    def rates(x, J, A, C, p):
        return *stages(x, J, A, p)[:2], jax.scipy.special.erf(J) - A, x

    model = model_of("xJAC", rates)
    assert [group.name for group in model.structure.groups] == ["x", "J+A"]
    assert (flagged(model, "counter"), model.structure.complete) == ("C", False)


@pytest.mark.parametrize("adjoint", [diffrax.ForwardMode(), "forward"])
def test_a_hessian_by_an_initial_abundance_of_zero(adjoint):
    model = model_of("x", lambda x, p: (x * (1 - x),))

    def final(x):
        return jc.simulate(model.with_initial(x=x), 1.0, ts=[1.0], rtol=1e-9, adjoint=adjoint).final[0]

    # x(1) = e x / (1 + (e - 1) x)
    assert jax.jacfwd(jax.jacfwd(final))(0.0) == pytest.approx(-2 * np.e * (np.e - 1), rel=1e-6)


def test_species_far_rarer_than_any_floor_keep_their_ratio():
    # The ratio tends to 3, at which both decline at the rate 1.75.
    model = model_of({"x": 3.0, "y": 1.0}, lambda x, y, p: (-x * (1 + x / (x + y)), -y * (1.5 + y / (x + y))))
    np.testing.assert_allclose(np.log(jc.simulate(model, 300.0).final), np.log([3, 1]) - 525, rtol=1e-7)
