"""A seeded share of the models that benchmarks/generated.py runs."""

import pytest

from .trial import Form, Trial, marks_with_twin


def failures(marks):
    return {question: mark for question, mark in marks.items() if mark[0] in ("wrong", "undecided")}


@pytest.mark.parametrize("seed", [1, 10, 27])
def test_generated_models_agree_with_scipy(seed):
    form, right = Form(seed), set()
    for number in range(4):
        marks = Trial(form, number).marks()
        assert not failures(marks), form.source
        right |= {question for question, (mark, _) in marks.items() if mark == "right"}
    assert right == marks.keys()


def test_verdicts_depend_on_neither_units_nor_order_nor_wording():
    form = Form(27)
    first = Trial(form, 0)
    first.marks()
    assert len(first.verdicts) == 3
    for twin in (Trial(form, 0, again=1), Trial(Form(27, wording=1), 0)):
        assert not failures(marks_with_twin(first, twin))


def test_the_answers_of_another_model_are_marked_wrong():
    form = Form(27)
    trials = [Trial(form, number) for number in range(12)]
    one = next(trial for trial in trials if trial.oracle.permanent)
    other = next(
        trial for trial in trials if trial.oracle.end and trial.oracle.absent(trial.oracle.end.state)
    )
    one.oracle = other.oracle
    assert failures(one.marks()).keys() >= {"path", "equilibria", "survivors", "permanence"}


@pytest.mark.parametrize(
    ("seed", "number", "question"),
    [(5, 10, "equilibria"), (9, 10, "equilibria"), (16, 7, "permanence"), (36, 0, "survivors")],
    ids=[
        "stages far above their scale",
        "an empty closed cycle in extreme units",
        "a ratio is no drain",
        "a lost drain",
    ],
)
def test_models_that_once_failed(seed, number, question):
    assert not failures({question: getattr(Trial(Form(seed), number), question)()})
