"""The built-in models against bifurcations that were computed without jaxchain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import MODELS

import jaxchain as jc

SWEEPS = [
    pytest.param(name, sweep, id=f"{name}-{sweep['scenario']}-{sweep['parameter']}")
    for name, entry in MODELS.items()
    for sweep in entry["bifurcations"]
]


@pytest.mark.parametrize(("name", "sweep"), SWEEPS)
def test_equilibrium_points_match_the_reference(name, sweep):
    model = getattr(jc.models, name).scenario(sweep["scenario"])
    diagram = jc.bifurcations(model, sweep["parameter"], sweep["range"], cycles=False)
    assert [point.kind for point in diagram.points] == [point["type"] for point in sweep["points"]]
    for point, expected in zip(diagram.points, sweep["points"], strict=True):
        assert point.value == pytest.approx(expected["value"], rel=1e-10)
        np.testing.assert_allclose(point.state, expected["state"], rtol=1e-8)
        assert point.invader == expected.get("invader")
        assert point.others_stable == expected["others_stable"]
        if point.kind == "hopf":
            assert point.omega == pytest.approx(expected["omega"], rel=1e-9)
            assert point.l1 == pytest.approx(expected["l1"], rel=1e-7)
            assert point.criticality == ("subcritical" if expected["l1_sign"] > 0 else "supercritical")


def test_period_doublings_of_hastings_powell():
    reference = MODELS["hastings_powell"]["period_doublings"]
    diagram = jc.bifurcations(jc.models.hastings_powell.scenario(reference["scenario"]), "b1", (2, 2.395))
    found = [point for point in diagram.points if point.kind == "period_doubling" and point.others_stable]
    for expected in reference["points"]:
        point = min(found, key=lambda point: abs(point.value - expected["value"]))
        assert point.value == pytest.approx(expected["value"], rel=1e-8)
        assert point.period == pytest.approx(expected["period"], rel=1e-7)
    assert [b.doublings for b in diagram.branches if b.kind == "cycle" and "z" in b.present] == [0, 1, 2]


@given(st.integers(0, 10**6))
def test_branches_hold_all_equilibria_of_random_models(seed):
    rng = np.random.default_rng(seed)
    model = jc.models.allee_refuge.scenario("sim4")
    model = model.with_params(**{name: value * rng.uniform(0.6, 1) for name, value in model.params.items()})
    branches = jc.bifurcations(model, "theta", (0.001, 3), cycles=False).branches
    values = rng.uniform(0.001, 3, 20)
    counted = jc.stability_map(model, {"theta": values})
    for value, count, stable in zip(values, counted["n_equilibria"], counted["n_stable"], strict=True):
        found = [
            b.stable[i : i + 2].any() for b in branches for i in np.flatnonzero(np.diff(b.values > value))
        ]
        assert (len(found), sum(found)) == (count, stable)
