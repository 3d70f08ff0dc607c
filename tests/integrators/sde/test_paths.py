"""What a path depends on, its derivatives, its failures, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxchain as jc
from jaxchain._core.values import assign
from jaxchain._integrators.adaptive import Shared
from jaxchain._integrators.adjoint import run_traced
from jaxchain._integrators.path import Plan
from jaxchain._integrators.sde.ensemble import Ensemble
from jaxchain._integrators.sde.path import NoisyPath, sde_settings

PLAIN = jc.models.rosenzweig_macarthur
NOISY = PLAIN.with_noise(environmental={"x": 0.2, "y": 0.1}, correlation=0.5)
OVER = {"K": np.linspace(1.5, 4, 600)}


def finals(over=OVER, **options):
    return jc.sweep(NOISY, over, 10, **{"replicates": 3, "seed": 7, **options})["final"].values


def test_a_path_depends_on_its_seed_row_and_replicate_alone(monkeypatch):
    base = finals(threads=1)
    np.testing.assert_array_equal(finals(threads=3), base)
    np.testing.assert_array_equal(finals({"K": OVER["K"][:5]}, replicates=40)[:, :3], base[:5])
    np.testing.assert_array_equal(finals(replicates=None), base[:, 0])
    monkeypatch.setattr("jaxchain._batch.job.Job.chunk_rows", 21)
    np.testing.assert_array_equal(finals(), base)
    same_values = np.stack([finals({"K": [2.0] * 4}, seed=seed) for seed in (7, 8)])
    assert len(np.unique(same_values)) == same_values.size


def test_a_path_is_the_same_whatever_is_kept_and_on_both_engines():
    base, ts = finals(), np.linspace(0, 10, 333)
    kept = jc.sweep(
        NOISY, OVER, 10, replicates=3, seed=7, ts=ts, keep=("final", "minimum", "maximum", "average")
    )
    np.testing.assert_allclose(kept["final"], base, rtol=1e-10)
    assert (kept["minimum"] <= kept["trajectory"]).all() and (kept["trajectory"] <= kept["maximum"]).all()
    np.testing.assert_allclose(finals(engine="diffrax"), base, rtol=1e-7)
    single = jc.simulate(NOISY.with_params(K=1.5), 10, ts=ts, seed=7)
    np.testing.assert_allclose(single.states, kept["trajectory"][0, 0], rtol=1e-7)


def test_a_stopped_run_resumes_with_the_same_paths(tmp_path, monkeypatch):
    store, run, begun = tmp_path / "paths.zarr", Ensemble.__call__, []

    def stop_halfway(self, values, rows):
        begun.append(rows[0])
        if rows[0] > 0 and begun.count(rows[0]) == 1 and len(begun) == 2:
            raise KeyboardInterrupt
        return run(self, values, rows)

    monkeypatch.setattr(Ensemble, "__call__", stop_halfway)
    with pytest.raises(KeyboardInterrupt):
        finals(out=store, threads=1)
    np.testing.assert_array_equal(finals(out=store), finals())
    with pytest.raises(jc.JaxchainError, match="seed"):
        finals(out=store, seed=8)


def test_zero_noise_gives_the_plain_results():
    plain = jc.sweep(PLAIN, {"K": [2.0]}, 10)["final"].values
    mixed = finals({"x_noise": [0.0, 0.1], "y_noise": [0.0, 0.0]})
    np.testing.assert_allclose(mixed[0], np.repeat(plain, 3, axis=0), rtol=1e-12)
    assert np.ptp(mixed[1]) > 0.01
    quiet = jc.simulate(NOISY.with_params(x_noise=0, y_noise=0), 10, ts=[10])
    np.testing.assert_allclose(quiet.final, plain[0], rtol=1e-5)


def test_absent_stays_absent_and_extinct_stays_extinct():
    model = PLAIN.with_noise(environmental=0.5, demographic={"y": 0.1})
    result = jc.sweep(
        model, {"y": [0, 0.5]}, 30, replicates=200, keep=("trajectory", "maximum"), extinct_below=0.05
    )
    assert not result["maximum"].sel(species="y")[0].any()
    paths = result["trajectory"].values[1]
    assert ((paths == 0) | (paths >= 0.05)).all() and (np.diff((paths == 0).astype(int), axis=1) >= 0).all()
    assert 0.1 < (paths[:, -1, 0] == 0).mean() < 0.99


FULL = PLAIN.with_pulses(every=2, harvest={"x": 0.2}).with_noise(
    environmental={"x": 0.2, "y": 0.1}, correlation=0.5, demographic={"x": 0.03}
)
NAMES = ["K", "x", "y", "x_noise", "noise_correlation", "x_demographic", "x_harvest"]


def path(values):
    model = assign(FULL, dict(zip(NAMES, values, strict=True)))
    return jc.simulate(model, 5, ts=[1.23, 4.0, 5.0], seed=3, dt=0.1).states


@pytest.fixture(scope="module")
def jacobians():
    value, jacobian = jax.jit(path), jax.jit(jax.jacrev(path))

    def both(values):
        differences = [(value(values + step) - value(values)) / 1e-8 for step in 1e-8 * np.eye(len(values))]
        return np.asarray(jacobian(values)), np.stack(differences, axis=-1)

    return both


def test_gradients_pass_through_a_path(jacobians):
    found, differences = jacobians(np.array([2.0, 1.0, 0.5, 0.2, 0.5, 0.03, 0.2]))
    assert np.abs(found[-1]).min() > 1e-3
    np.testing.assert_allclose(found, differences, atol=1e-6)


def test_the_path_of_an_absent_species_carries_its_derivative():
    model = PLAIN.with_pulses(every=2, harvest={"y": 0.2}).with_noise(environmental=0.2)
    chance = sde_settings(Plan(0.0, 5.0, 0.0, np.array([4.0, 5.0, np.inf]), None), 3, 0.125)

    def coordinates(y):
        shared = Shared(assign(model, {"y": y}), chance, 0.0, 1e4, 1e4, None)
        return run_traced(NoisyPath(frozenset({"trajectory"}), raw=True), 2, ({}, (0, 0)), shared)["records"]

    run = jax.jit(lambda y: jax.jvp(coordinates, (y,), (1.0,)))
    (absent, slope), (rare, _) = run(0.0), run(1e-8)
    np.testing.assert_allclose(slope[:, 0], (rare - absent)[:, 0] / 1e-8, rtol=1e-5)  # of ln x
    np.testing.assert_allclose(slope[:, 1], np.exp(rare[:, 1]) / 1e-8, rtol=1e-5)  # of y itself


def test_seeds_can_be_batched_by_jax():
    def final(seed):
        return jc.simulate(NOISY, 10, ts=np.linspace(0, 10, 333), seed=seed).final

    np.testing.assert_allclose(jax.vmap(final)(jnp.arange(2)), [final(0), final(1)], rtol=1e-10)


def test_each_kind_of_failure_is_named_and_harms_no_other_row():
    @jc.model(species={"x": 1e-7}, params={"a": 1.0, "b": 0.0, "c": 1.0}, per_capita=True)
    def troubled(t, u, p):
        return p.a * (jnp.sqrt(p.c) - u) + p.b * u

    over = {"a": [1, 1e9, 0, 1], "b": [0, 0, 1e8, 0], "c": [1, 1, 1, -1]}
    with pytest.warns(jc.JaxchainWarning, match="3 of 4 rows failed"):
        result = jc.sweep(troubled.with_noise(environmental=0.1), over, 2, keep=("final", "trajectory"))
    status = jc.Status
    assert result["status"].values.tolist() == [
        status.OK,
        status.MAX_STEPS,
        status.BLOWN_UP,
        status.NOT_FINITE,
    ]
    assert np.isfinite(result["trajectory"][0]).all() and np.isnan(result["trajectory"][1:]).all()


def test_an_impossible_correlation_in_a_batch_fails_its_row():
    model = PLAIN.with_noise(environmental=0.1, correlation=np.eye(2))
    with pytest.warns(jc.JaxchainWarning, match="1 of 2 rows failed"):
        result = jc.sweep(model, {"noise_correlation[0,1]": [0.0, 0.5]}, 1)
    assert result["status"].values.tolist() == [jc.Status.OK, jc.Status.INVALID_INPUT]


def test_a_labelled_correlation_matrix_is_read_by_its_labels():
    labelled = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], list("zyx"), list("zyx"))
    model = jc.models.hastings_powell.with_noise(environmental=0.1, correlation=labelled)
    assert model.params["noise_correlation"][1, 2] == 0.5


def test_deterministic_analyses_say_that_they_ignore_noise():
    with pytest.warns(jc.JaxchainWarning, match="ignores the noise"):
        jc.equilibrium(NOISY, [1.0, 1.0])


IMPOSSIBLE = np.where(np.eye(3), 1, -0.9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLAIN.with_noise(), "Name some noise"),
        (lambda: PLAIN.with_noise(environmental={"X": 0.1}), "Did you mean 'x'"),
        (lambda: PLAIN.with_noise(environmental=-0.1), "at least 0"),
        (lambda: PLAIN.with_noise(environmental=np.nan), "finite"),
        (lambda: PLAIN.with_noise(environmental="much"), "real number"),
        (lambda: PLAIN.with_noise(environmental=[0.1, 0.2]), "dict by species"),
        (lambda: PLAIN.with_noise(demographic={"x": [0.1, 0.2]}), "one number"),
        (lambda: PLAIN.with_noise(environmental={"x": 0.1}, correlation=0.5), "two species"),
        (lambda: PLAIN.with_noise(environmental=0.1, correlation=2), "between -1 and 1"),
        (lambda: PLAIN.with_noise(environmental=0.1, correlation=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: jc.models.hastings_powell.with_noise(environmental=0.1, correlation=IMPOSSIBLE), "definite"),
        (lambda: NOISY.with_noise(demographic=0.1), "already has noise"),
        (lambda: finals(seed=-1), "seed"),
        (lambda: finals(seed=2**63), "seed"),
        (lambda: finals(replicates=0), "replicates"),
        (lambda: finals(replicates=10**12), "at most"),
        (lambda: finals(dt=0), "dt"),
        (lambda: jc.simulate(NOISY, 1, seed=jax.random.key(0)), "seed"),
        (lambda: jax.jit(lambda s: jc.simulate(NOISY, 1, seed=s).final)(jax.random.key(0)), "seed"),
        (lambda: jax.jit(lambda s: jc.simulate(NOISY, 1, seed=s).final)(0.5), "seed"),
        (lambda: jc.sweep(PLAIN, OVER, 1, replicates=5), "with_noise"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
