"""One test of stability serves every analysis, however far apart the time scales are."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._equilibria.eigenvalues import bounded_eigenvalues
from jaxchain._equilibria.stability import is_stable, known_to

pytestmark = pytest.mark.quick


@jc.model(species={"x": 0.5, "y": 0.5}, params={"K": 1.0, "e": 1.0})
def follower(t, u, p):
    """The eigenvalues at (K, K) are -1 and -e K."""
    x, y = u
    return x * (1 - x / p.K), p.e * y * (x - y)


@pytest.mark.parametrize("e", [1.0, 3e-13, 1e-14, 1e-30])
def test_a_slow_species_is_stable_in_every_analysis(e):
    model = follower.with_params(e=e)
    assert [point.present for point in jc.equilibria(model).stable] == [("x", "y")]

    diagram = jc.bifurcations(model, "K", (0.5, 4))
    assert not diagram.points
    assert {branch.present for branch in diagram.branches if branch.stable.any()} == {("x", "y")}
    assert all(branch.stable.all() for branch in diagram.branches if branch.present == ("x", "y"))

    fit = jc.fit_equilibrium(model, {"x": 2.0, "y": 2.0}, ["K"])
    assert fit.success and fit.stable
    assert fit.estimates["K"] == pytest.approx(2)

    signs = jc.early_warning(model.with_noise(environmental={"x": 0.01}), {"K": [1.5, 2.0, 3.0]})
    assert np.isnan(signs["transition"])
    np.testing.assert_allclose(signs["recovery_rate"], np.minimum(1, e * np.array([1.5, 2, 3])))


@pytest.mark.parametrize("death", [0.3, -0.3])
def test_a_slow_pair_among_six_species_is_judged_by_its_own_rates(death):
    # Four fast competitors feed a slow predator and prey, whose focus is damped or driven by `death`.
    @jc.model(species=dict.fromkeys("abcdxy", 1.0), params={"death": death}, per_capita=True)
    def web(t, u, p):
        fast, x, y = u[:4], u[4], u[5]
        slow = jnp.stack([(1 - y) + p.death * (1 - x) + 0.1 * (fast[0] - 1), x - 1])
        return jnp.concatenate([1 - fast + 0.2 * (1 - jnp.roll(fast, 1)) + 0.1 * (1 - x), 1e-18 * slow])

    (point,) = jc.equilibria(web, faces=["a+b+c+d+x+y"])
    assert point.stable == (death > 0)
    assert abs(point.eigenvalues[0].imag) == pytest.approx(1e-18, rel=0.05)


@given(st.integers(0, 10**6), st.integers(2, 7), st.sampled_from([1, 1e-9, 1e-15, 1e-40]))
def test_verdicts_and_bounds_agree_with_exact_arithmetic(seed, size, slow):
    rng = np.random.default_rng(seed)
    matrix = (rng.normal(size=(size, size)) - 2 * np.eye(size)) * rng.choice([1, slow], (size, 1))
    with mpmath.workdps(120):
        exact = np.sort([float(v.real) for v in mpmath.eig(mpmath.matrix(matrix), right=False)])[::-1]
    linear = known_to(matrix[None], 1e-14)
    assert is_stable(linear)[0] == (exact[0] < 0)
    values, error = bounded_eigenvalues(*linear)
    assert (np.abs(values[0].real - exact) <= error[0]).all()


@given(st.integers(0, 10**6), st.integers(2, 7))
def test_a_conserved_total_is_never_taken_for_a_slow_decay(seed, size):
    flows = np.random.default_rng(seed).uniform(0.1, 1, (size, size))
    assert not is_stable(known_to((flows - np.diag(flows.sum(axis=0)))[None], 1e-14))[0]
