"""The sets of variables that stay 0 together.

A set is closed if its rates are 0 whenever its variables are: a siphon, in the language of reaction networks.
A union of closed sets is closed, so each set of variables holds a largest one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .facts import Group
from .probe import Probe

# A river of many cells has a fed group for each, and every one costs a search.
_MOST_FED_GROUPS = 32


def _largest(probe: Probe, among: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """The largest closed set `among` some variables, while those `absent` are 0."""
    while among.any():
        staying = among & probe.stay_zero((among | absent)[None])[0]
        if (staying == among).all():
            break
        among = staying
    return among


def _least(probe: Probe, closed: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """A closed set inside `closed` that holds no other."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and few models come here

    members = np.flatnonzero(closed)
    one_present = (closed | absent) & ~np.eye(probe.count, dtype=bool)[members]
    feeds = ~probe.stay_zero(one_present)[:, members]
    # Variables that feed each other in a circle are in or out together.
    count, circle = connected_components(feeds, connection="strong")
    for number in range(count if count > 1 else 0):
        rest = closed.copy()
        rest[members[circle == number]] = False
        if (smaller := _largest(probe, rest, absent)).any():
            return _least(probe, smaller, absent)
    return closed


def least_closed_sets(probe: Probe, among: np.ndarray) -> list[np.ndarray]:
    """Those that overlap are joined: juveniles with females, and juveniles with males, say."""
    nothing, found = np.zeros_like(among), []
    while (closed := _largest(probe, among, nothing)).any():
        found.append(_least(probe, closed, nothing))
        among = among & ~found[-1]
    for group in found:
        if not (_largest(probe, among | group, nothing) & among).any():
            continue
        for member in np.flatnonzero(group):
            others = (among | group) & (np.arange(probe.count) != member)
            if (closed := _largest(probe, others, nothing)).any():
                group |= _least(probe, closed, nothing)
        among = among & ~group
    return found


def fed_sets(probe: Probe, groups: Sequence[np.ndarray], among: np.ndarray) -> list[tuple[Any, Any]]:
    """The sets that are closed once `groups` are absent, each with the variables that feed it."""
    # Each source is a group together with all that feeds it.
    sources = list(groups)
    found: list[tuple[Any, Any]] = []
    while sources and len(found) < _MOST_FED_GROUPS:
        absent = np.any(sources, axis=0)
        if not (closed := _largest(probe, among, absent)).any():
            break
        members, needed = _least(probe, closed, absent), list(sources)
        for source in sources[::-1]:
            fewer = [other for other in needed if other is not source]
            if probe.stay_zero(np.any([members, *fewer], axis=0)[None])[0, members].all():
                needed = fewer
        if needed:
            found.append((members, np.any(needed, axis=0)))
        sources.append(np.any([members, *needed], axis=0))
        among = among & ~members
    return found


def as_group(
    species: Sequence[str], names: Mapping[str, Sequence[str]], members: Any, fed_by: Any = ()
) -> Group:
    own = [species[i] for i in np.flatnonzero(members).tolist()]
    name = next((name for name, listed in names.items() if set(listed) == set(own)), "+".join(own))
    return Group(name, tuple(np.flatnonzero(members).tolist()), tuple(np.flatnonzero(fed_by).tolist()))


def check_names(species: Sequence[str], names: Mapping[str, Sequence[str]], groups: Sequence[Group]) -> None:
    for name, listed in names.items():
        if not any(group.name == name for group in groups):
            found = "; ".join(", ".join(species[i] for i in group.members) for group in groups)
            raise InputError(
                f"The group {name!r} lists {', '.join(listed)}, but a group is a least set of variables that "
                "stay 0 together. "
                + (f"This model's are: {found}. Name one of those." if groups else "This model has none.")
            )
