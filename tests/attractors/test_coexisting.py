import json

import numpy as np
import pytest

import jaxchain as jc


def test_both_cycles_of_a_food_chain_are_found(fear):
    found = jc.attractors(fear, starts=64)
    assert [each.kind for each in found] == ["cycle", "cycle"]
    small, large = sorted(found, key=lambda each: each.period)
    assert large.period == pytest.approx(68.15, abs=0.01)
    np.testing.assert_allclose([small.minimum[2], small.maximum[2]], [0.5229002, 0.5647674], rtol=1e-5)
    assert found[0].share >= found[1].share > 0
    assert (found[0].share + found[1].share, found.undecided) == (pytest.approx(1), 0)
    assert "2 attractors of fear" in repr(found)
    assert len(json.loads(json.dumps(found.to_dict(), allow_nan=False))["attractors"]) == 2


def test_a_report_shows_both_cycles(fear):
    from jaxchain._report.analyses import Request, gather
    from jaxchain._report.contents import findings

    parts = gather(Request.checked(fear, None, None, None, None, 0), brief=True)
    assert dict(findings(parts))["attractors"] == "2 found: cycle (2)"
    assert "0.5229 to 0.56476" in repr(parts["attractors"].result)


def test_each_winner_of_a_symmetric_contest_gets_a_third(may_leonard):
    found = jc.attractors(may_leonard.with_params(a=2, b=2))
    assert sorted(each.survivors for each in found) == [("x",), ("y",), ("z",)]
    np.testing.assert_allclose([each.share for each in found], 1 / 3, atol=0.04)


def test_a_basin_too_small_to_hit_is_found_from_its_equilibrium():
    @jc.model(species={"x": 0.3}, params={})
    def narrow(t, u, p):
        return u * (1 - u) * ((u - 1) ** 2 - 1e-4) * (u - 2)

    found = jc.attractors(narrow, starts=1)
    assert sorted(each.state[0] for each in found) == pytest.approx([0, 1, 2])


def test_signed_variables_start_on_both_sides(lorenz):
    found = jc.attractors(lorenz.with_params(r=10), starts=32)
    assert sorted(each.state[0] for each in found) == pytest.approx([-(24**0.5), 24**0.5])


def test_a_family_of_neutral_cycles_is_one_entry():
    found = jc.attractors(jc.models.lotka_volterra, starts=16)
    assert [each.kind for each in found] == ["cycle"]
    assert "each start has its own" in repr(found)


def test_runs_that_never_settle_are_counted_apart(may_leonard):
    found = jc.attractors(may_leonard.with_params(b=1.3), starts=40, max_steps=100_000)
    assert (len(found), found.undecided) == (0, 1)
    assert "heteroclinic" in repr(found)


@pytest.mark.parametrize("options", [{"starts": 0}, {"starts": 10**9}, {"seed": -1}])
def test_bad_options_are_refused(fear, options):
    with pytest.raises(jc.InputError, match=next(iter(options))):
        jc.attractors(fear, **options)
