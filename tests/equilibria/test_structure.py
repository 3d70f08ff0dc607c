"""Equilibria of models with stages, totals, counters, drains, corners and signs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc


def model_of(species, rates, params=None, **options):
    return jc.model(species=species, params=params, **options)(lambda t, u, p: rates(*u, p))


def states(found):
    return np.array([point.state for point in found])


def test_a_predator_with_stages_invades_as_one_also_behind_a_clamp():
    @jc.model(species=dict.fromkeys("xJA", 1.0), groups={"predator": ["J", "A"]})
    def stages(t, u, p):
        x, J, A = jnp.maximum(u, 0)
        return x * (1 - x / 2) - x * A / (1 + x), x * A / (1 + x) - 0.5 * J, 0.4 * J - 0.4 * A

    found = jc.equilibria(stages)
    assert [point.present for point in found] == [(), ("x",), ("x", "J", "A")]
    assert found[1].invasion_rates == {"predator": pytest.approx(-0.45 + np.sqrt(0.05**2 + 0.8 / 3))}
    assert (found.index_check, [point.stable for point in found]) == ("held", [False, False, True])
    np.testing.assert_allclose(states(jc.equilibria(stages, faces=["x+predator"])), [[1, 1, 1]])


def test_an_exchange_rests_on_the_level_of_its_total():
    exchange = model_of({"X": 1.5, "Y": 0.5}, lambda X, Y, p: (Y - p.k * X, p.k * X - Y), {"k": 2.0})
    (point,) = jc.equilibria(exchange)
    np.testing.assert_allclose([*point.state, *point.eigenvalues], [2 / 3, 4 / 3, -3], rtol=1e-13)
    assert point.stable
    # X = (X0 + Y0) / (1 + k), and the eigenvalue is -(1 + k).
    slopes = jax.grad(lambda model: jc.equilibrium(model, [1.0, 5.0])[0])(exchange)
    np.testing.assert_allclose([slopes.params["k"], slopes.initial["Y"]], [-2 / 9, 1 / 3])
    moves = jc.sensitivity(exchange, by=["k", "Y"])["derivative"].sel(species="X")
    np.testing.assert_allclose(moves, [-2 / 9, 1 / 3])
    assert jc.sensitivity(exchange, of="eigenvalue", by="k")["derivative"][0, 0] == pytest.approx(-1)


def test_a_closed_nutrient_cycle_with_a_quota_in_other_units():
    def cycle(N, P, p):
        return -p.q * N * P / (0.5 + N) + 0.1 * p.q * P, N * P / (0.5 + N) - 0.1 * P

    model = model_of({"N": 1.0, "P": 0.3}, cycle, {"q": 1.0})
    found = jc.equilibria(model)
    np.testing.assert_allclose(states(found), [[1.3, 0], [1 / 18, 1.3 - 1 / 18]], rtol=1e-12)
    assert (found.index_check, [point.stable for point in found]) == ("held", [False, True])
    over = {"q": [1e-9, 1e9, 1e-3], "N": [1.0, 1.0, 0.05]}
    result = jc.stability_map(model, over, keep="equilibria")
    np.testing.assert_allclose(
        result["equilibria"][:2, 1, 1], [0.3 + 17e9 / 18, 0.3 + 17e-9 / 18], rtol=1e-10
    )
    assert (result["n_equilibria"].values.tolist(), result["n_stable"].values.tolist()) == (
        [2, 2, 1],
        [1, 1, 1],
    )


def test_a_running_catch_is_left_out():
    model = model_of({"x": 1.0, "C": 0.0}, lambda x, C, p: (x * (1 - x) - p.h * x, p.h * x), {"h": 0.3})
    found = jc.equilibria(model)
    np.testing.assert_allclose(states(found), [[0, 0], [0.7, np.nan]])
    assert (found.index_check, found.stable[0].present) == ("held", ("x",))
    np.testing.assert_allclose(found[1].eigenvalues, [-0.7])
    np.testing.assert_allclose(jc.equilibrium(model, [1, 0]), [0.7, np.nan])
    np.testing.assert_allclose(jc.sensitivity(model)["derivative"], [[-1, np.nan]])


def test_a_quota_that_stops_at_zero():
    found = jc.equilibria(model_of({"x": 1.0}, lambda x, p: (jnp.where(x > 0, x * (1 - x) - 0.2, 0),)))
    np.testing.assert_allclose(states(found)[:, 0], [0, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5])
    assert [point.stable for point in found] == [True, False, True]


def test_a_rate_that_rounds_to_zero_still_has_its_slope():
    origin = jc.equilibria(model_of({"x": 1.0}, lambda x, p: (2 * jnp.log(1 + x) - x,)))[0]
    assert (origin.kind, origin.eigenvalues.tolist()) == ("unstable", [1])


def test_negative_states_of_a_normal_form():
    found = jc.equilibria(model_of({"x": 0.5}, lambda x, p: (x - x**3,)), negative=True)
    assert sorted((round(point.state[0], 12), point.stable) for point in found) == [
        (-1, True),
        (0, False),
        (1, True),
    ]


def test_stable_is_checked_against_the_rates_beside_the_point():
    def rates(x, y, p):  # the derivative misses a term, and with it that the spiral opens
        return x * (0.2 * jax.lax.stop_gradient(x - 1) - 0.1 * (x - 1) - (y - 1)), y * (x - 1)

    found = jc.equilibria(model_of({"x": 2.0, "y": 1.0}, rates), faces=["x+y"])
    assert (found[-1].state.tolist(), found[-1].kind) == (pytest.approx([1, 1]), "undecided")
    assert "lead away" in str(found[-1])


def liebig(count, seed):
    """A chemostat of as many species as resources, and its equilibria from each way of being limited."""
    rng = np.random.default_rng(seed)
    half = rng.uniform(0.2, 0.5, (count, count)) + 0.6 * np.eye(count)
    content = rng.uniform(0.02, 0.05, (count, count)) + 0.08 * np.eye(count)
    supply, names = rng.uniform(9, 11, count), [f"{kind}{i}" for kind in "NR" for i in range(count)]

    @jc.model(species=dict.fromkeys(names, 1.0), params={"D": 0.25})
    def chemostat(t, u, p):
        N, R = u[:count], u[count:]
        growth = jnp.min(R[:, None] / (half + R[:, None]), axis=0)
        return jnp.concatenate([N * (growth - p.D), p.D * (supply - R) - content @ (growth * N)])

    needed, expected = half / 3, [np.concatenate([np.zeros(count), supply])]
    for size in range(1, count + 1):
        for who in map(list, itertools.combinations(range(count), size)):
            for limits in map(list, itertools.permutations(range(count), size)):
                N = np.zeros(count)
                N[who] = np.linalg.solve(content[np.ix_(limits, who)], supply[limits] - needed[limits, who])
                R = supply - content @ N
                if (N[who] > 0).all() and (R[:, None] >= needed[:, who] - 1e-9).all():
                    expected.append(np.concatenate([N, R]))
    return chemostat, np.array(expected)


@pytest.mark.parametrize("count", [3, 5])
def test_liebigs_law_is_searched_piece_by_piece(count):
    model, expected = liebig(count, 0)
    found = states(jc.equilibria(model))
    assert len(found) == len(expected) and (expected[-1] > 0).all()
    assert np.abs(found[:, None] - expected).max(axis=2).min(axis=0).max() < 1e-9


def test_a_target_is_stable_within_its_total_and_beside_a_counter():
    def cycle(N, P, C, p):
        return -N * P / (0.5 + N) + p.m * P, N * P / (0.5 + N) - p.m * P, P

    model = model_of({"N": 1.0, "P": 0.3, "C": 0.0}, cycle, {"m": 0.1})
    fit = jc.fit_equilibrium(model, {"N": 0.5, "P": 1.0}, ["m"])
    assert fit.success and fit.params["m"] == pytest.approx(0.5)


def test_a_very_slow_species_is_as_stable_as_any():
    slow = model_of(
        {"x": 1.0, "y": 1.0}, lambda x, y, p: (x * (1 - x / p.K), 1e-14 * y * (x - y)), {"K": 1.0}
    )
    assert [point.present for point in jc.equilibria(slow).stable] == [("x", "y")]
    fit = jc.fit_equilibrium(slow, {"x": 2.0, "y": 2.0}, ["K"])
    assert fit.success and fit.params["K"] == pytest.approx(2)


def test_a_ratio_has_no_eigenvalues_where_it_is_zero_over_zero():
    def rates(S, Y, p):
        N = S + Y
        return N - 2 * S * Y / N - N * S, 2 * S * Y / N - (N + 0.5) * Y

    found = jc.equilibria(model_of({"S": 1.0, "Y": 0.1}, rates))
    assert np.isnan(found[0].eigenvalues).any() and not found[0].stable
    assert found[1].invasion_rates == {"Y": pytest.approx(0.5)}
    np.testing.assert_allclose(states(found)[1:], [[1, 0], [5 / 9, 5 / 18]])


def test_a_quota_that_no_stock_can_bear_leaves_no_equilibrium():
    def rates(x, y, p):
        return x * (1 - x) - x * y / (1 + x) - 0.3, y * (x / (1 + x) - 0.3)

    assert not len(jc.equilibria(model_of({"x": 1.0, "y": 1.0}, rates)))


@pytest.mark.parametrize("clamp", [lambda u: jnp.maximum(u, 0), lambda u: jnp.clip(u, 0), jax.nn.relu])
def test_a_clamp_changes_no_invasion_rate(clamp):
    @jc.model(species={"x": 1.0, "y": 1.0})
    def clamped(t, u, p):
        x, y = clamp(u)
        return x * (1 - x / 2) - x * y / (1 + x), y * (x / (1 + x) - 0.5)

    assert jc.equilibria(clamped)[1].invasion_rates == pytest.approx({"y": 1 / 6})


def test_a_trace_of_prey_under_a_fractional_power_sets_no_scale():
    def rates(x, y, p):
        eaten = x**1.3 / (1 + x**1.3) * y
        return x * (1 - x / 3) * (x - 0.1) - eaten, eaten - 0.5 * y

    np.testing.assert_allclose(jc.equilibria(model_of({"x": 1.0, "y": 1.0}, rates))[-1].state, [1, 1.2])


def test_a_total_with_a_quota_and_a_corner():
    def cycle(N, P, p):
        growth = P * (jnp.minimum(N, 1) - 0.1)
        return -p.q * growth, growth

    found = jc.equilibria(model_of({"N": 1.0, "P": 0.3}, cycle, {"q": 2.0}))
    np.testing.assert_allclose(states(found), [[1.6, 0], [0.1, 0.75]])


def test_the_weights_of_a_total_are_exact_in_units_far_from_the_defaults():
    def cycle(N, P, Z, p):
        uptake, grazing = N * P - 0.1 * P, P * Z * p.q - 0.5 * Z * p.q
        return -uptake + 0.5 * Z * p.q, uptake - P * Z * p.q, grazing / p.q

    model = model_of({"N": 1.0, "P": 0.5, "Z": 0.5}, cycle, {"q": 1.0})
    for q in (1e-18, 1e18):
        found = jc.equilibria(model.with_params(q=q).with_initial(Z=0.5 / q))
        np.testing.assert_allclose(found[-1].state, [0.8, 0.5, 0.7 / q], rtol=1e-12)


def test_a_clamped_group_is_absent_beside_a_quota():
    def rates(*args):
        x, y, J, A = (jnp.maximum(u, 0) for u in args[:4])
        eaten = y * A / (y + 2 * A)
        return x * (1 - x) - x * y, y * (x - 0.2) - 0.03 - eaten, eaten - J, 0.5 * J - 0.3 * A

    found = jc.equilibria(model_of(dict.fromkeys("xyJA", 1.0), rates))
    # (1 - x)(x - 0.2) = 0.03
    x = 0.6 + np.array([-1, 1]) * 0.13**0.5
    alone = [point.state[:2] for point in found if point.present == ("x", "y")]
    np.testing.assert_allclose(alone, np.column_stack([x, 1 - x]))
    assert "non-hyperbolic" not in [point.kind for point in found]


def test_zero_over_zero_hides_no_inflow():
    def rates(S, Y, p):
        N = S + Y
        return N - 2 * S * Y / N - N * S, 2 * S * Y / N - (N + 0.5) * Y + 0.01

    assert [point.present for point in jc.equilibria(model_of({"S": 1.0, "Y": 0.1}, rates))] == [("S", "Y")]
