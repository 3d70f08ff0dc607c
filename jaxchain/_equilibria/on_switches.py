"""Rest points on a switch, where the rates f and g of its two sides cancel: (f + a g) / (1 + a) = 0, a > 0.

With a as one more species, whose per-capita rate is the distance from the switch, they are ordinary
equilibria. Such a point attracts if both sides push towards the switch, and the flow along the switch is
stable (Kuznetsov, Rinaldi and Gragnani, International Journal of Bifurcation and Chaos 13, 2003).
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.definition import Definition
from .._core.errors import warn
from .._core.linearisation import invasion_rates
from .._core.model import Model
from .._engines.model_batch import ModelBatch, kronecker_steps
from .._integrators.switches.held import Switches, survey
from .._integrators.switches.sites import Reader
from .index_check import search_and_check
from .levels import reported_states
from .result import Equilibrium, shape_of
from .stability import Kind

_ODDS = "odds of the far side"
_OFF = {"where": 0.0, "sign": -1.0}  # the mode below a switch; above, it is 1
_MOST_SURFACES = 8  # each is a search of its own
_EDGE = 1e9  # past these odds, the point is an equilibrium of one side, and is listed as that
_NEUTRAL = 1e-8  # of the terms of the Jacobian, below which a real part has no sign


def _surfaces(switches: Switches, model: Model) -> Iterator[tuple[int, ...]]:
    """For each threshold, 1 for the switches that turn on at it, -1 for those that turn off, else 0."""
    count, above = len(model.species), jnp.ones(switches.count)
    points = np.exp(np.outer(np.arange(1, 5), kronecker_steps(count)) % 1)
    gaps = np.array([switches.gaps(0.0, jnp.asarray(u), model._params, above) for u in points])
    plain = np.array([switches.sites[i].kind in _OFF for i in switches.site_of])
    left = plain.copy()
    while left.any():
        with np.errstate(all="ignore"):
            ratios = gaps / gaps[:, [first := int(np.argmax(left))]]
        same = left & (np.ptp(ratios, axis=0) <= 1e-9 * np.abs(ratios[0]))
        signs = np.where(same, np.sign(ratios[0]), 0).astype(int)
        signs[first], left = 1, left & ~same & (np.arange(switches.count) != first)
        yield tuple(signs.tolist())


@functools.lru_cache(maxsize=32)
def _with_odds(switches: Switches, surface: tuple[int, ...]) -> Definition:
    plain, signs = switches.definition, np.array(surface)
    off = np.array([_OFF.get(switches.sites[i].kind, 0.0) for i in switches.site_of])

    def function(t: Any, state: Any, p: Any) -> Any:
        u, odds, params = state[:-1], state[-1], {name: p[name] for name in plain.params}
        readers = [Reader(switches.skipped, np.where(way * signs > 0, 1, off), signs == 0) for way in (-1, 1)]
        below, above = (reader.run(plain.trace, t, u, params).array for reader in readers)
        gap = jnp.concatenate([ends[0] for ends in readers[1].gaps])[np.argmax(signs != 0)]
        return jnp.append((below + odds * above) / (1 + odds), gap if plain.per_capita else odds * gap)

    return dataclasses.replace(
        plain,
        function=function,
        species=(*plain.species, _ODDS),
        initial=(*plain.initial, 1.0),
        params={name: dataclasses.replace(spec, _tree=None) for name, spec in plain.params.items()},
        outputs=(),
        noise=None,
    )


def rests_on_switches(
    model: Model, starts: int, faces: np.ndarray | None, negative: bool
) -> list[Equilibrium]:
    if (switches := survey(model._definition)[0]) is None:
        return []
    surfaces, points = list(_surfaces(switches, model)), []
    if len(surfaces) > _MOST_SURFACES or any(site.kind not in _OFF for site in switches.sites):
        warn(
            f"Rest points on the switches of {model.name!r} are sought on its first {_MOST_SURFACES} "
            "thresholds only, and not on the steps of floor, round or %. Use attractors to find others."
        )
    for surface in surfaces[:_MOST_SURFACES]:
        rows = ModelBatch(Model(_with_odds(switches, surface), {**model._values, _ODDS: np.float64(1)}))
        wanted = None if faces is None else faces | (1 << len(model.species))
        roots, linear, *_ = search_and_check(rows, starts=starts, faces=wanted, negative=negative)
        states = reported_states(rows, roots.owner, roots.state)
        for i in roots.order():
            if 1 / _EDGE < roots.state[i, -1] < _EDGE and not roots.continuum[i]:
                points += _judged(model, states[i, :-1], linear.jacobian[i])
    return points


def _judged(model: Model, state: np.ndarray, jacobian: np.ndarray) -> list[Equilibrium]:
    """From the Jacobian with the odds. Across the switch the eigenvalue is infinite."""
    structure, (own, push, normal) = (
        model.structure,
        (jacobian[:-1, :-1], jacobian[:-1, -1], jacobian[-1, :-1]),
    )
    if not np.isfinite(jacobian).all() or (across := normal @ push) == 0:
        return []
    sliding, kept = own - np.outer(push, normal @ own) / across, ~np.array(structure.counter)
    values = np.linalg.eigvals(sliding[np.ix_(kept, kept)]).astype(complex)
    # The switch itself and each total give a 0.
    values = np.append(
        values[np.argsort(np.abs(values))][1 + len(structure.totals) :], np.sign(across) * np.inf
    )
    values = values[np.argsort(-values.real, kind="stable")]
    size = max(np.abs(np.diag(own)).max(), np.abs(values[np.isfinite(values)]).max(initial=0))
    signs = np.where(np.abs(values.real) > _NEUTRAL * size, np.sign(values.real), 0)
    kind = {(-1,): Kind.STABLE, (1,): Kind.UNSTABLE, (-1, 1): Kind.SADDLE}.get(tuple(np.unique(signs)))
    counters = tuple(name for name, keep in zip(model.species, kept, strict=True) if not keep)
    rates, shape = invasion_rates(structure, state, own), shape_of(values, signs)
    kind = kind or Kind.NON_HYPERBOLIC
    return [Equilibrium(model.species, state, sliding, values, kind, shape, rates, False, counters, "", True)]
