import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxchain as jc
from jaxchain._sensitivity.prcc import partial_rank_correlations


@jc.model(species={"x": 0.5}, params={"r": 1.0, "K": 2.0, "E": 0.2, "unused": 0.0})
def logistic(t, u, p):
    return p.r * u * (1 - u / p.K) - p.E * u


fishery = logistic.with_outputs(catch=lambda t, u, p: p.E * u[0])
RANGES = {"r": (0.9, 1.1), "K": stats.lognorm(0.1, scale=2), "E": (0.1, 0.8), "unused": (0, 1)}


def stock(t, r, K, E, x=0.5, **_):
    level = K * (1 - E / r)
    return level / (1 + (level / x - 1) * jnp.exp((E - r) * t))


def by_definition(inputs, outcome, i):
    """The correlation of two residuals, each from its own regression."""
    x, y = stats.rankdata(inputs, axis=0), stats.rankdata(outcome)
    others = np.column_stack([np.ones(len(y)), np.delete(x, i, axis=1)])
    return stats.pearsonr(*(v - others @ np.linalg.lstsq(others, v)[0] for v in (x[:, i], y))).statistic


def test_coefficients_match_a_direct_computation_from_ranks():
    result = jc.prcc(fishery, RANGES, 20, samples=300, seed=4, rtol=1e-10)
    drawn = jc.sample(300, 4, **RANGES).rows(0, 300)
    inputs, x = np.column_stack(list(drawn.values())), np.asarray(stock(20, **drawn))
    for name, outcome in {"x": x, "catch": drawn["E"] * x}.items():
        found, r = result.sel(species=name), np.array([by_definition(inputs, outcome, i) for i in range(4)])
        np.testing.assert_allclose(found["prcc"], r, atol=1e-10)
        np.testing.assert_allclose(
            found["p_value"], stats.beta(147.5, 147.5, -1, 2).sf(abs(r)) * 2, atol=1e-10
        )
    # The catch is greatest at E = r/2, in the middle of the range.
    assert result["monotonic"].values.tolist() == [[True, True], [True, True], [True, False], [True, True]]

    ax = jc.plot.prcc(result, species="catch", ax=Figure().add_subplot())
    bars = dict(zip([label.get_text() for label in ax.get_yticklabels()], ax.containers[0], strict=True))
    assert {name: bar.get_width() for name, bar in bars.items()} == found["prcc"].to_series().to_dict()
    assert [name for name, bar in bars.items() if bar.get_hatch()] == ["E"]


def test_intervals_and_p_values_hold_their_level():
    rng = np.random.default_rng(1)
    found = partial_rank_correlations(rng.normal(size=(64, 10)), rng.normal(size=(64, 2000)), 0.9)
    assert np.mean(found["p_value"] < 0.1) == pytest.approx(0.1, abs=0.01)
    assert np.mean((found["prcc_low"] < 0) & (found["prcc_high"] > 0)) == pytest.approx(0.9, abs=0.01)
    assert found["monotonic"].mean() > 0.999


def test_ties_and_a_perfect_order():
    inputs = np.random.default_rng(2).integers(0, 9, (200, 3)).astype(float)
    outcomes = np.column_stack([np.maximum(inputs @ [1, -2, 0], 0), -np.exp(inputs[:, 1])])
    found = partial_rank_correlations(inputs, outcomes, 0.95)
    np.testing.assert_allclose(
        found["prcc"][:, 0], [by_definition(inputs, outcomes[:, 0], i) for i in range(3)]
    )
    assert found["prcc"][:, 1].tolist() == [0, -1, 0] and found["p_value"][:, 1].tolist() == [1, 0, 1]


def test_the_solver_s_errors_are_not_ranked():
    with pytest.warns(jc.JaxchainWarning, match="x, catch varies no more"):
        result = jc.prcc(
            fishery, {"r": (0.9, 1.1), "K": (1, 2)}, 200, of="variance", transient=100, samples=64
        )
    assert result["prcc"].isnull().all()


def test_sobol_takes_an_output_as_a_species():
    # The logarithm of the catch at rest is ln K plus a function of E.
    ranges = {"K": stats.lognorm(0.1, scale=2), "E": (0.2, 0.4)}
    total = jc.sobol(fishery, ranges, 100, log=True)["total"].sel(species="catch")
    effort = np.linspace(0.2, 0.4, 100_001)
    parts = np.array([0.01, np.log(effort * (1 - effort)).var()])
    np.testing.assert_allclose(total, parts / parts.sum(), atol=0.005)


def test_the_derivatives_of_an_output():
    resting = jc.sensitivity(fishery, at=[1.6]).sel(species="catch")
    np.testing.assert_allclose(resting["elasticity"], [0.25, 1, 0.75, 0], atol=1e-12)
    moving = jc.sensitivity(fishery, ts=[3.0], by=["E", "x"]).sel(species="catch")

    def catch(E=0.2, x=0.5):
        return E * stock(3, 1, 2, E, x)

    steps = [catch(E=0.2 + 1e-20j).imag / 1e-20, catch(x=0.5 + 1e-20j).imag / 1e-20]
    np.testing.assert_allclose(moving["derivative"][0], steps, rtol=1e-6)


def test_a_sample_follows_its_distributions():
    design = jc.sample(
        4096, K=stats.gamma(3), x=stats.norm(0.5, 0.1), r=(1, 2), E=stats.Normal(mu=1, sigma=2)
    )
    drawn = design.rows(0, 4096)
    assert stats.kstest(drawn["K"], stats.gamma(3).cdf).statistic < 1 / 4095
    assert drawn["E"].std() == pytest.approx(2, rel=0.01)
    assert design.extent("x").tolist() == [drawn["x"].min(), drawn["x"].max()]
    np.testing.assert_array_equal(design.rows(1000, 1010)["K"], drawn["K"][1000:1010])


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"K": stats.gamma}, {}, "no median"),
        ({"K": stats.norm(1, -1)}, {}, "no median"),
        ({"K": stats.norm([1, 2])}, {}, "no median"),
        ({"x": stats.norm(0.1, 1)}, {}, "cannot be negative"),
        ({"K": (1, 2)}, {"of": "catch"}, "beside the species"),
        ({"K": (1, 2)}, {"of": sum}, "with_outputs"),
    ],
)
def test_bad_arguments_are_named(ranges, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.prcc(fishery, ranges, 1, **options)
