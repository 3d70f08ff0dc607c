import json

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._cli.app import main

RM = jc.models.rosenzweig_macarthur


def test_a_boundary_cycle_can_attract_although_every_equilibrium_repels():
    result = jc.permanence(jc.models.crowley_martin.scenario("not_permanent"))
    assert result.permanent is False
    (cycle,) = result.attracting
    assert (cycle.kind, cycle.present) == ("cycle", ("n1", "n2"))
    assert cycle.invasion_rates == pytest.approx({"n3": -0.02777763}, rel=1e-5)
    assert all(max(each.invasion_rates.values()) > 0 for each in result.boundary if each is not cycle)


def test_may_leonard(may_leonard):
    result = jc.permanence(may_leonard)
    assert (result.permanent, result.bounded) == (True, True)
    for each in result.boundary:
        assert sum(result.weights[name] * rate for name, rate in each.invasion_rates.items()) > 0

    result = jc.permanence(may_leonard.with_params(b=1.3), max_steps=100_000)
    assert result.permanent is False
    assert sorted(each.present for each in result.attracting) == [("x",), ("y",), ("z",)]
    assert jc.permanence(may_leonard.with_params(b=1.2), max_steps=100_000).permanent is None


@given(st.floats(0.2, 6), st.floats(0.05, 0.45), st.floats(-9, 9))
def test_predator_and_prey_are_permanent_exactly_when_the_predator_invades(capacity, death, log_unit):
    invasion, c = 0.5 * capacity / (1 + capacity) - death, 10**log_unit
    assume(abs(invasion) > 1e-3)
    model = RM.with_params(K=capacity * c, d=death, a=1 / c).with_initial(x=c, y=c)
    assert jc.permanence(model, max_steps=50_000).permanent is (invasion > 0)


def test_a_stable_interior_equilibrium_is_not_enough():
    assert jc.permanence(jc.models.crowley_martin.scenario("two_interior")).permanent is False


def test_a_weak_allee_effect_does_not_hide_the_answer():
    assert jc.permanence(jc.models.allee_refuge.scenario("sim4")).permanent is True


def test_a_nutrient_has_no_boundary_of_its_own(chemostat):
    result = jc.permanence(chemostat)
    assert (result.permanent, [each.present for each in result.boundary]) == (True, [("s",)])
    assert jc.permanence(chemostat.with_params(m=1)).permanent is False


def test_an_unbounded_face_leaves_it_open():
    result = jc.permanence(jc.models.lotka_volterra)
    assert (result.permanent, result.bounded) == (None, False)
    assert "x alone grows without bound" in result.reason


def test_a_seasonal_model(seasonal_predation):
    result = jc.permanence(seasonal_predation, max_steps=50_000)
    assert result.permanent is True
    assert result.boundary[-1].invasion_rates == pytest.approx({"y": 0.5 * 4 / 5 - 0.25}, rel=1e-5)


def test_a_model_with_no_boundary_is_refused(lorenz):
    with pytest.raises(jc.InputError, match="does not apply"):
        jc.permanence(lorenz)


def test_analyze_prints_all_three_parts(capsys):
    assert main(["analyze", "crowley_martin", "--scenario", "not_permanent"]) == 0
    text = capsys.readouterr().out
    for words in ("equilibria of crowley_martin", "cycle of period 41.0538", "not permanent"):
        assert words in text


def test_analyze_says_why_a_part_is_left_out(capsys):
    assert main(["analyze", "rosenzweig_macarthur", "--force", "r=0.5:13.5", "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["equilibria"] is None
    assert "depend on t" in data["left_out"]["equilibria"]
    assert data["permanence"]["permanent"] is True
    np.testing.assert_allclose(data["attractor"]["forcing_period"], 13.5)


@pytest.mark.parametrize("option", [["--max-steps", "0"], ["--period", "3"], ["--period", "-1"]])
def test_analyze_refuses_a_bad_option(option, capsys):
    assert main(["analyze", "rosenzweig_macarthur", *option]) == 2
    assert option[0] in capsys.readouterr().err
