"""Put a finding on permanence to other routes before it is given. A contradiction leaves it undecided."""

import itertools

import numpy as np

from .._attractors.outcome import UNBOUNDED, UNDECIDED, AttractorKind
from .._equilibria.index_check import IndexCheck
from .boundary import as_boundary_set, listed
from .evidence import Evidence, Finding, lost_from_inside
from .singular import tied

_CLEAR = 1e-6  # a rate that is this share of an equilibrium's fastest has a sign by any route
_SAME_SET = 1e-4  # two routes to one equilibrium agree on it far better than this


def checked(finding: Finding, evidence: Evidence, index_check: IndexCheck | None) -> Finding:
    if finding.permanent:
        if doubt := _other_signs(evidence) or _sank(finding, evidence) or _blind_spot(evidence, index_check):
            return Finding(
                None, f"The boundary sets that were found repel, but {doubt}.", weights=finding.weights
            )
    elif (
        finding.attracting
        and not _seen(evidence)
        and (doubt := _other_signs(evidence) or _escaped(finding, evidence))
    ):
        return Finding(None, f"{finding.reason} Yet {doubt}.")
    return finding


def _seen(evidence: Evidence) -> bool:
    """Whether a run from inside showed it. Such a loss has been checked against its invasion rate."""
    found = lost_from_inside(evidence)
    return found is not None and found.permanent is False


def _other_signs(evidence: Evidence) -> str:
    """The rates of a trace of each invader, against those from the Jacobian."""
    for point, each in itertools.product(evidence.points, evidence.sets):
        if each.state is point.state and not len(tied(evidence.region, each)):
            clear = _CLEAR * np.abs(np.nan_to_num(point.eigenvalues)).max(initial=0)
            for name, rate in point.invasion_rates.items():
                other = each.invasion_rates.get(name, rate)
                if rate * other < 0 and np.isfinite(other) and min(abs(rate), abs(other)) > clear:
                    return f"{name} has the rate {other:.4g} on {each.name}, and {rate:.4g} by the Jacobian"
    return ""


def _sank(finding: Finding, evidence: Evidence) -> str:
    """Weights bound the lows. Where a rate is 0 and there are none, a run may well crawl at any depth."""
    sank = finding.weights and evidence.inside.outcome.sinking.any()
    return "a run from inside sank to ever deeper lows" if sank else ""


def _escaped(finding: Finding, evidence: Evidence) -> str:
    """A set that attracts within its face, and that nothing invades, must draw in the runs from beside it."""
    if (evidence.inside.outcome.verdict.kind == UNDECIDED).any():
        return ""
    judged, runs = ~evidence.region.roles.counter, evidence.on_boundary
    attractors = [
        end
        for first, end in zip(runs.firsts, runs.distinct, strict=True)
        if not runs.outcome.verdict.neutral[first]
    ]
    drawing = [
        each
        for each in finding.attracting
        if any(
            np.allclose(each.state[judged], end.state[judged], rtol=_SAME_SET, atol=0) for end in attractors
        )
    ]
    return f"the runs from beside {listed(drawing)} kept every species" if drawing else ""


def _blind_spot(evidence: Evidence, index_check: IndexCheck | None) -> str:
    """Why the boundary may hold more than was found, or "" if there is no sign of that."""
    region, points, sets, on_boundary, inside = evidence
    model, roles = region.rows.model, region.roles
    kind, faces = on_boundary.outcome.verdict.kind, (on_boundary.starts != 0) & ~roles.counter

    def alone(face: np.ndarray) -> str:
        return f"{'+'.join(itertools.compress(model.species, face)) or 'no species'} alone"

    if (kind == UNBOUNDED).any():
        return f"{alone(min(faces[kind == UNBOUNDED], key=sum))} grows without bound, so that shows nothing"
    if index_check == IndexCheck.FAILED:
        return "an equilibrium may be missing"
    if any(point.continuum and point.invasion_rates for point in points):
        return "the invasion rates may change along a continuum of equilibria"
    if on_boundary.outcome.status.any() or inside.outcome.status.any():
        return "some runs failed"
    if not len(inside.starts):
        return "no start with every species has the model's totals"
    # A heteroclinic cycle joins sets that are on the list already.
    if (unsettled := (kind == UNDECIDED) & ~on_boundary.outcome.sinking).any():
        return f"a run with {alone(faces[unsettled][0])} did not settle; raise max_steps"
    ends, forced = on_boundary.distinct, not model._definition.structure.autonomous
    for end in ends:
        if end.invasion_rates and end.kind in (AttractorKind.CHAOS, AttractorKind.QUASIPERIODIC):
            return f"{as_boundary_set(end).name} may hold cycles with other invasion rates"
    for each in sets:
        if len(tied(region, each)) and (forced or each.kind != AttractorKind.EQUILIBRIUM):
            return f"the invasion rates on {each.name} depend on the ratios of the absent species"
    for face in np.unique(faces, axis=0):
        reached = np.unique(on_boundary.basin[(faces == face).all(axis=1) & (kind != UNDECIDED)])
        # What parts an equilibrium from another is usually a saddle, which the search for equilibria finds.
        for one, other in itertools.permutations([ends[basin] for basin in reached], 2):
            if forced or (one.kind == AttractorKind.CYCLE and one.survivors == other.survivors):
                return f"{alone(face)} can end in several ways, and no run finds the unstable cycles between"
    return ""
