"""The random trials must be able to fail, and must count only what they tried."""

import numpy as np
import pytest

import jaxchain as jc
from jaxchain.papers._published import Tally
from jaxchain.papers._trials import PARAMETER_SETS, RUNS, Trials

MODEL = jc.models.lion_leopard_hare


@pytest.fixture(scope="module")
def trials():
    return Trials(MODEL, 8, seed=3)


def test_a_slightly_wrong_formula_fails_wherever_the_equilibrium_exists(trials):
    p = trials.p
    right = p.K1 * (1 - p.d1 / p.r1)
    assert trials.closed_form(x=right) == Tally(0, PARAMETER_SETS)
    assert trials.closed_form(x=right * (1 + 1e-6)).exceptions == (right > 0).sum()
    assert trials.closed_form(x=np.abs(right)).exceptions == (right < 0).sum() > 0
    assert trials.closed_form(x=-np.abs(right)).exceptions == (right > 0).sum()


def test_coefficients_are_those_of_each_parameter_sets_own_equilibrium(trials):
    found = trials.on(*MODEL.species)
    assert 0 < found.stable.sum() < len(found.stable)
    for index in (0, -1):
        model = MODEL.with_params(**{name: values[index] for name, values in vars(found.p).items()})
        expected = np.poly(np.asarray(model.jacobian(found.state[:, index])))[1:]
        np.testing.assert_allclose(np.array(found.coefficients)[:, index], expected, rtol=1e-9)


def test_runs_from_beside_an_equilibrium_refute_a_test_that_lacks_a_condition(trials):
    found = trials.on(*MODEL.species)
    c1, c2, c3 = found.coefficients
    right = found.routh_hurwitz_by_runs()
    assert right.exceptions == 0 and right.cases > len(c1) / 2
    assert found.attracts_exactly_when((c1 > 0) & (c2 > 0) & (c1 * c2 > c3)).exceptions > 0
    assert found.attracts_exactly_when(~found.stable) == Tally(right.cases, right.cases)


def test_a_bound_that_is_too_low_is_crossed(trials):
    runs = trials.runs
    assert runs.stay_below(*(runs.start * 0.999)) == Tally(RUNS, RUNS)
    assert 0 < runs.stay_below(*runs.start).exceptions < RUNS


def test_the_seed_picks_the_cases_and_they_respect_the_bounds(trials):
    np.testing.assert_array_equal(trials.p.e1, Trials(MODEL, 8, seed=3).p.e1)
    assert not np.isin(trials.p.e1, Trials(MODEL, 8, seed=4).p.e1).any()
    assert 0.9 < max(trials.p.e3.max(), trials.runs.p.e3.max()) <= 1
