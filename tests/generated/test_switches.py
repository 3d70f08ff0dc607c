"""Generated communities with a closed season or a threshold harvest."""

import pytest

from .idioms import compose
from .trial import RIGHT, Form, Trial


def closed_season(c, y):
    c.forced = True
    turn, share = c.param("w", 0.5, 3, "1/t"), c.param("s", 0.1, 0.8)
    is_open = c.either(f"sin({turn} * t) > {share}", f"{share} - sin({turn} * t) < 0")
    c.lose(y, f"where({is_open}, {c.param('E', 0.05, 0.5, '1/t')}, 0) * {y}")


def threshold_harvest(c, y):
    limit, effort = c.param("L", 0.1, 0.8, y), c.param("E", 0.01, 0.1, "1/t")
    c.lose(y, c.either(f"where({y} > {limit}, {effort} * {y}, 0)", f"({y} / {limit} > 1) * {effort} * {y}"))


SWITCHES = (closed_season, threshold_harvest)


@pytest.mark.parametrize("idiom", SWITCHES)
def test_paths_with_switches_agree_with_scipy(idiom):
    """The oracle cannot slide, and leaves such draws unchecked."""
    communities = ((seed, compose(seed, extras=(idiom,))) for seed in range(100))
    seed, community = next(pair for pair in communities if idiom.__name__ in pair[1].idioms)
    form = Form(seed, community=community)
    marks = [Trial(form, number).path() for number in range(6)]
    assert RIGHT in marks and not [mark for mark in marks if mark[0] in ("wrong", "undecided")], form.source
