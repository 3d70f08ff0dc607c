"""When a computed value agrees with a published one, and the verdict that follows."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxchain.papers._paper import Finding, Statement, judge
from jaxchain.papers._published import ALWAYS, Printed, Tally, Throughout, Within, agrees, tally

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("published", "computed", "expected"),
    [
        (Printed("0.57"), 0.5655, True),
        (Printed("0.57"), 0.5799, True),
        (Printed("0.57"), 0.5649, False),
        (Printed("0.57"), 0.5801, False),
        (Printed("-0.57"), -0.5799, True),
        (Printed("-0.57"), -0.5649, False),
        (Printed("-0.57"), 0.57, False),
        (Printed("0.60"), 0.64, False),
        (Printed("0.6"), 0.64, True),
        (Printed("0.59"), 0.6 - 1e-16, False),
        (Printed("0"), 1e-300, False),
        (Printed("10"), 10 + 1e-12, True),
        (Printed("10"), 10.2, False),
        (Printed("0.5"), math.nan, False),
        (Printed("1", "0"), [1.0, 0.0, 0.0], False),
        (Printed("1", "0"), None, None),
        (Within(hi=0.01), 0.02, False),
        (Within(8, 12), 10.7, True),
        (Throughout(0.1, 0.3), (0.0, 0.31), True),
        (Throughout(0.1, 0.5), (0.0, 0.31), False),
        (Throughout(0.1, 0.5), (), False),
        (ALWAYS, Tally(0, 5), True),
        (ALWAYS, Tally(1, 10**6), False),
        (ALWAYS, Tally(0, 0), None),
        (1e-30, 2e-30, False),
        (6, 5, False),
        (False, np.False_, True),
        ("chaos", "equilibrium", False),
    ],
)
def test_agreement(published, computed, expected):
    assert agrees(published, computed) is expected


@given(st.decimals(-100, 100, places=10), st.integers(1, 8))
def test_a_number_agrees_with_its_own_digits_and_not_with_those_two_units_away(value, places):
    assert agrees(Printed(f"{value:.{places}f}"), float(value))
    assert agrees(Printed(f"{value:.10f}"[: places - 10]), float(value))
    for step in (-2, 2):
        assert not agrees(Printed(f"{float(value) + step * 10.0**-places:.{places}f}"), float(value))


def test_a_tally_counts_over_all_its_arrays():
    assert tally(np.array([True, False]), np.array([], bool), np.array([False])) == Tally(2, 3)


@pytest.mark.parametrize(
    ("stated", "recovered", "verdict", "computed"),
    [
        ([1, 2], None, "reproduced", [1, 2]),
        ([1, 2], [1, 3], "reproduced", [1, 2]),
        ([1, 3], [1, 2], "reproduced with recovered values", [1, 2]),
        (None, [1, 2], "reproduced with recovered values", [1, 2]),
        ([1, 3], None, "differs", [1, 3]),
        ([1, 3], [1, 4], "differs", [1, 4]),
        ([None, 3], None, "differs", [None, 3]),
        ([None, 2], None, "not checked", [None, 2]),
        (None, None, "not checked", [None, None]),
    ],
)
def test_verdicts(stated, recovered, verdict, computed):
    statement = Statement("XX1", "Two numbers.", {"a": 1, "b": 2}, print)
    claim = judge("toy", statement, Finding(stated, recovered=recovered))
    assert claim.verdict == verdict
    assert list(claim.computed.values()) == computed
