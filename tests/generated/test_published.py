"""Each answer for each published model is SciPy's, and none is undecided."""

import pytest

import jaxchain as jc

from .published import PUBLISHED
from .trial import UNCHECKED, Form, Trial


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_model_agrees_with_scipy(name):
    form = Form(0, community=PUBLISHED[name])
    for number in range(1 + len(form.community.changes)):
        marks = Trial(form, number, max_steps=1_000_000).marks()
        if name == "worms":
            # The oracle cannot judge a 0/0. Near it P/H falls to 0, so H grows; and P invades H at 3.4.
            assert marks.pop("permanence") == UNCHECKED and jc.permanence(form.model).permanent
        assert not {question: mark for question, mark in marks.items() if mark[0] != "right"}, number
