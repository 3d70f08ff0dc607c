"""Boundary points at which a ratio is 0/0, so that the rates depend on the way in.

Such a point stands for all the ratios at which it can be approached (a blow-up, as in Berezovskaya, Karev and
Arditi, Journal of Mathematical Biology 43, 2001). With two populations, s = ln(u_2 / u_1) changes at the rate
r_2 - r_1, so a trajectory lingers only where that is 0, or at an end towards which it points.
"""

import itertools

import numpy as np

from .._attractors.invasion import rates_at
from .._attractors.local import linearise
from .._attractors.outcome import AttractorKind
from .._attractors.starts import RARE, Region
from .._core.coordinates import as_coordinates
from .boundary import BoundarySet

_LEVEL = 1e-25  # of the usual abundances: the rates have reached their limits, and no floor is near
# In powers of ten: the ratios of two populations, those of more, and those that runs start from.
_PAIR, _SEVERAL, _OF_STARTS = np.linspace(-12, 12, 481), (-6, 0, 6), (-4, 0)
_EACH_VARIABLE = (-6, -1, 0, 1)  # and those of single variables, whose sum may fall only where they are alike
_MOST_DIRECTIONS = 1024


def tied(region: Region, each: BoundarySet) -> np.ndarray:
    """The numbers of the absent populations whose ratios matter on this set."""
    zero, roles = each.state == 0, region.roles
    sets = [
        list(members)
        for members in region.rows.model._definition.structure.singular
        if zero[list(members)].all()
    ]
    which = np.flatnonzero(roles.wholly(zero) & roles.members[:, list(itertools.chain(*sets))].any(axis=1))
    return which if len(which) > 1 else which[:0]


def _states(region: Region, each: BoundarySet, which: np.ndarray, shares: np.ndarray) -> np.ndarray:
    members = region.roles.members[which]
    state = np.where(region.roles.counter, region.initial, each.state)
    return np.where(members.any(axis=0), shares @ members * region.usual, state)


def _directions(powers: tuple[int, ...], count: int) -> np.ndarray:
    if len(powers) ** count <= _MOST_DIRECTIONS:
        return 10.0 ** np.array(list(itertools.product(powers, repeat=count)))
    return 10.0 ** np.random.default_rng(0).choice(powers, (_MOST_DIRECTIONS, count))


def near(region: Region, each: BoundarySet) -> np.ndarray:
    """Starts close to a singular set, from several directions."""
    if not len(which := tied(region, each)):
        return np.zeros((0, len(region.usual)))
    return region.beside(_states(region, each, which, RARE * _directions(_OF_STARTS, len(which))))


def directional_rates(region: Region, each: BoundarySet, usual: np.ndarray) -> np.ndarray:
    """The rates of all populations, a row for each ratio that counts. `usual` has those of each alone."""
    which = tied(region, each)
    if not len(which):
        return usual[None]
    if each.kind != AttractorKind.EQUILIBRIUM or not region.rows.model._definition.structure.autonomous:
        return usual[None]
    if _repels(region, each, which):
        return usual[None][:0]
    shares = (
        10 ** np.column_stack([-_PAIR / 2, _PAIR / 2])
        if len(which) == 2
        else _directions(_SEVERAL, len(which))
    )
    v = as_coordinates(region.rows.model, _states(region, each, which, _LEVEL * shares))
    rates = rates_at(region.rows, np.zeros(len(v), int), np.zeros(len(v)), v)[:, which]
    if len(which) == 2 and np.isfinite(rates).all():
        rates = _lingering(rates)
    table = np.tile(usual, (len(rates), 1))
    table[:, which] = rates
    return table


def _repels(region: Region, each: BoundarySet, which: np.ndarray) -> bool:
    """Whether the sum of the tied variables grows at every ratio, as that of a host's classes does."""
    members = region.roles.members[which].any(axis=0)
    shares = _directions(_EACH_VARIABLE, int(members.sum()))
    states = np.tile(np.where(region.roles.counter, region.initial, each.state), (len(shares), 1))
    states[:, members] = _LEVEL * shares * region.usual[members]
    zero, v = np.zeros(len(states)), as_coordinates(region.rows.model, states)
    positive = np.broadcast_to(~region.roles.signed, v.shape)
    local = linearise(region.rows, zero.astype(int), t=zero, v=v, positive=positive, size=np.ones_like(v))
    change = (local.rates * local.unit)[:, members]
    return any(
        (change @ weights > 0).all() for weights in (np.ones(members.sum()), 1 / region.usual[members])
    )


def _lingering(rates: np.ndarray) -> np.ndarray:
    turn = rates[:, 1] - rates[:, 0]
    crossed = np.flatnonzero(turn[:-1] * turn[1:] < 0)
    share = (turn[crossed] / (turn[crossed] - turn[crossed + 1]))[:, None]
    resting = turn == 0
    resting[[0, -1]] |= (turn[0] < 0, turn[-1] > 0)
    return np.vstack([rates[resting], (1 - share) * rates[crossed] + share * rates[crossed + 1]])
