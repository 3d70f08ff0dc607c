import cloudpickle
import numpy as np
import pytest
from reference import MODELS

import jaxchain as jc
from jaxchain.models._catalogue import BUILT_IN

pytestmark = pytest.mark.quick


def test_the_catalogue_holds_the_public_models():
    assert list(BUILT_IN) == list(MODELS)
    assert all(getattr(jc.models, name) is model for name, model in BUILT_IN.items())


@pytest.mark.parametrize("name", MODELS)
def test_scenarios_have_the_reference_values(name):
    model, reference = BUILT_IN[name], MODELS[name]
    assert model.scenarios == tuple(scenario["id"] for scenario in reference["scenarios"])
    assert list(model.params) == reference["parameters"]
    for scenario in reference["scenarios"]:
        chosen = model.scenario(scenario["id"])
        assert dict(chosen.params) == scenario["parameters"]
        assert list(chosen.initial.items()) == list(
            zip(reference["species"], scenario["initial"], strict=True)
        )


@pytest.mark.parametrize("name", MODELS)
def test_rates_match_the_published_equations(name):
    reference, random = MODELS[name], np.random.default_rng(0)
    for _ in range(3):
        params = {key: random.uniform(0.1, 0.9) for key in reference["parameters"]}
        state = {key: random.uniform(0.1, 3) for key in reference["species"]}
        growth = [eval(formula, params | state) for formula in reference["per_capita"]]
        u = np.array(list(state.values()))
        np.testing.assert_allclose(BUILT_IN[name].with_params(**params).rhs(u), u * growth, rtol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_each_model_explains_itself(name):
    model = BUILT_IN[name]
    assert model.citation
    assert all(f"{species}'" in model.doc for species in model.species)
    assert all(info.doc and info.bounds[0] == 0 for info in model.param_info.values())


@pytest.mark.parametrize("model", [jc.models.allee_refuge, jc.models.food_chain(3)], ids=lambda m: m.name)
def test_a_model_can_be_sent_to_a_worker(model):
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    np.testing.assert_array_equal(copy.rhs([1, 2, 3]), model.rhs([1, 2, 3]))
