import json

import numpy as np
import pytest
from equilibria.closed_forms import PAPER_MODELS, disagreements, trial_sets
from reference import MODELS

import jaxchain as jc

pytestmark = pytest.mark.quick

SCENARIOS = [(name, scenario) for name, model in MODELS.items() for scenario in model["scenarios"]]


@pytest.mark.parametrize(("name", "scenario"), SCENARIOS, ids=[f"{n}-{s['id']}" for n, s in SCENARIOS])
def test_scenario_has_the_reference_equilibria(name, scenario):
    found = jc.equilibria(getattr(jc.models, name).scenario(scenario["id"]))
    assert found.index_check == "held"
    assert len(found) == len(scenario["equilibria"])
    for expected in scenario["equilibria"]:
        (point,) = [p for p in found if np.allclose(p.state, expected["state"], rtol=1e-8, atol=0)]
        eigenvalues = np.array(expected["eigenvalues"]) @ [1, 1j]
        np.testing.assert_allclose(np.sort(point.eigenvalues), np.sort(eigenvalues), rtol=1e-6)
        assert point.kind == expected["class"]
        assert point.stable == (point.routh_hurwitz > 0).all() or point.kind == "non-hyperbolic"
    json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.parametrize("name", PAPER_MODELS)
def test_map_agrees_with_the_closed_forms(name):
    params, at_fold, rare = trial_sets(name, 600, seed=1)
    # Linear per-capita rates have no folds.
    assert rare > 0 and (at_fold > 0 or name in ("supplementary_food", "lion_leopard_hare"))
    result = jc.stability_map(getattr(jc.models, name), params, keep="equilibria")
    assert disagreements(name, params, result).tolist() == []

    result["equilibria"].values[7] *= 1.001
    result["regime"].values[9] ^= 2
    assert set(disagreements(name, params, result)) - {7} == {9}
