import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import jaxchain as jc

pytestmark = pytest.mark.quick


@given(st.integers(1, 3000), st.integers(0, 99), st.data())
def test_any_chunk_of_a_sample_is_that_of_scipys_sobol_sequence(count, seed, data):
    start, stop = sorted(data.draw(st.integers(0, count)) for _ in range(2))
    rows = jc.sample(count, seed=seed, a=(0, 1), b=(-2, 2)).rows(start, stop)
    points = qmc.Sobol(2, bits=32, rng=seed).random(4096)[start:stop]
    np.testing.assert_array_equal(rows["a"], points[:, 0])
    np.testing.assert_allclose(rows["b"], 4 * points[:, 1] - 2, rtol=0, atol=1e-15)


def test_a_grid_runs_through_its_last_axis_first():
    rows = jc.grid(a=[1, 2, 3], b=[10, 20]).rows(1, 6)
    assert list(zip(rows["a"], rows["b"], strict=True)) == list(itertools.product([1, 2, 3], [10, 20]))[1:]


def test_a_grid_is_never_made_whole():
    axis = np.arange(100_000)
    rows = jc.grid(a=axis, b=axis, c=axis).rows(10**15 - 1, 10**15)
    assert [values[0] for values in rows.values()] == [99_999] * 3


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jc.grid(), "at least one name"),
        (lambda: jc.grid(a=3), "not the single number"),
        (lambda: jc.grid(a=np.eye(2)), "flat list"),
        (lambda: jc.sample(10, a=(2, 1)), "lo < hi"),
        (lambda: jc.sample(2.5, a=(0, 1)), "whole number"),
        (lambda: jc.sample(2**33, a=(0, 1)), "at most"),
        (lambda: jc.sample(10, seed=(0, 1)), "random seed"),
    ],
)
def test_bad_designs_are_refused(make, cause):
    with pytest.raises(jc.InputError, match=cause):
        make()
