"""The period with which a model is forced, found from its function and its pulses."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._core.coordinates import as_abundances, growth
from .._core.definition import Definition
from .._core.errors import InputError
from .._core.model import Model
from .._core.structure.probe import Points, Probe
from .._core.values import assign, locate
from .._engines.model_batch import ModelBatch, kronecker_steps
from .._graph.graph import Node, ancestry, rewrite
from .window import initial_coordinates

# The period of each operation in its first argument. That of "rem" is its second argument.
_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "floor": 1.0, "ceil": 1.0, "rint": 1.0, "rem": None}
_MOST_LAPS = 32  # of the longest period, in a common one
_FEW_PROBES, _MANY_PROBES = 16, 2048
_PROBES_AT_ONCE = 1 << 18


class ForcingPeriod(NamedTuple):
    """For each row, when to sample the trajectory."""

    period: np.ndarray  # 0 if nothing changes with time in the long run
    locked: np.ndarray  # False if there is no common period, and `period` is the longest of several


class _Waves(NamedTuple):
    probe: Probe
    waves: list[Node]  # the operations with a period that depend on t and on no abundance
    alone: bool  # whether t enters through nothing else


def last_break(model: Model, t0: float) -> float:
    """The time after which nothing happens just once."""
    pulses = model._definition.pulses
    return max([t0, *model._definition.jumps, *(max(p.times, default=p.start) for p in pulses)])


def find_clock(rows: ModelBatch, t0: float, given: float | None) -> ForcingPeriod:
    definition = rows.model._definition
    if definition.structure.autonomous:
        return ForcingPeriod(np.zeros(rows.count), np.ones(rows.count, bool))
    candidates, certain = _candidates(rows) if given is None else (np.full((rows.count, 1), given), False)
    common, locked = _common_period(candidates)
    probe = _Probe(rows, last_break(rows.model, t0), common)

    period = np.where(probe.repeats(np.arange(rows.count), None), 0, np.inf)
    # sin(t) ** 2 has half the period of its parts, and a season of amplitude 0 has no say.
    for shorter in [common / 2, *candidates.T] if given is None else []:
        tried = np.flatnonzero((shorter > 0) & (shorter < np.minimum(period, common)))
        tried = tried[probe.repeats(tried, shorter[tried])]
        period[tried] = shorter[tried]
    rest = np.flatnonzero(np.isinf(period))
    holds = (common[rest] > 0) & probe.repeats(rest, common[rest], _FEW_PROBES)
    if not (holds | (certain & ~locked[rest])).all():
        raise _no_period(rows.model, given)
    period[rest] = common[rest]
    unlocked = np.isin(np.arange(rows.count), rest[~holds])

    period, locked = _common_period(np.column_stack([period, *_pulse_periods(rows)]))
    return ForcingPeriod(period, locked & ~unlocked)


def _no_period(model: Model, given: float | None) -> InputError:
    if given is not None:
        return InputError(
            f"The rates of {model.name!r} do not repeat after period={given:.15g}. "
            "Give it with all its digits, or leave it out so that it is found."
        )
    return InputError(
        f"{model.name!r} depends on t, but no period was found, so it has no long run to describe. If it is "
        "periodic, pass period=. If it changes only at certain times, declare those with jumps= in "
        "jaxchain.model. Otherwise use simulate, or lyapunov with t1=."
    )


def _parameters(rows: ModelBatch) -> dict[str, np.ndarray]:
    """Each parameter, with rows first."""
    params = {
        name: np.array(np.broadcast_to(value, (rows.count, *np.shape(value))))
        for name, value in rows.model._params.items()
    }
    for name, column in rows.values.items():
        base, index = locate(rows.model, name)
        if base in params:
            np.moveaxis(params[base], 0, -1)[index] = column
    return params


def _pulse_periods(rows: ModelBatch) -> list[np.ndarray]:
    """For each series of pulses, its period, or 0 in a row where it does nothing."""
    params, periods = _parameters(rows), []
    for pulse in rows.model._definition.pulses:
        amounts = [params[name] != 0 for _, name in (*pulse.harvest, *pulse.stock)]
        acts = np.any([np.full(rows.count, pulse.change is not None), *amounts], axis=0)
        periods.append(np.where(acts, pulse.every, 0))
    return periods


@functools.lru_cache(maxsize=64)
def _waves(definition: Definition) -> _Waves | None:
    probe = Probe(definition)
    if probe.nodes is None:
        return None

    waves = [node for node in probe.nodes if node.op in _PERIODS and not probe.sources[node]]
    waves = [wave for wave in waves if probe.time in ancestry([wave])]
    # Rounding marks out a period, as in t - floor(t), but does not repeat by itself.
    repeating = {wave for wave in waves if wave.op in ("sin", "cos", "rem") and wave.dtype.kind == "f"}
    frozen = rewrite(probe.outputs, lambda node, _: node.graph.constant(0.5) if node in repeating else None)
    return _Waves(probe, waves, probe.time not in ancestry(frozen))


def _candidates(rows: ModelBatch) -> tuple[np.ndarray, bool]:
    """The periods of the model's parts as (row, part), with 0 for none; and whether they explain all."""
    definition, params = rows.model._definition, _parameters(rows)
    found = _waves(definition)
    if found is None:
        declared = [np.abs(params[name]) for name in definition.period_params]
        return np.column_stack([np.zeros(rows.count), *declared]), False
    u = np.ones((rows.count, len(definition.species)))
    times = [Points(np.full(rows.count, t), u, params) for t in (0, 1e12, 2.7e12)]
    periods, even = [np.zeros(rows.count)], True
    for wave in found.waves:
        parts = [found.probe.values([wave.args[0], wave.args[-1]], points, u[None])[0][0] for points in times]
        phase, length = np.moveaxis(np.array(parts), 2, 0)
        speed, later = (phase[1] - phase[0]) / 1e12, (phase[2] - phase[0]) / 2.7e12
        linear = np.isclose(speed, later, rtol=1e-9, atol=0)
        period = np.abs((_PERIODS[wave.op] or length[0]) / np.where(speed != 0, speed, np.inf))
        periods.append(np.where(linear, period, 0))
        even &= bool(linear.all())
    return np.column_stack(periods), found.alone and even


def _common_period(periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least common multiple of each row's periods above 0, and whether there is one; else the longest."""
    longest = periods.max(axis=1)
    ratios = longest[:, None] / np.where(periods > 0, periods, np.inf)
    laps = np.zeros(len(periods))
    for count in range(_MOST_LAPS, 0, -1):
        laps[np.isclose(count * ratios, np.rint(count * ratios), rtol=1e-12, atol=0).all(axis=1)] = count
    return longest * np.maximum(laps, 1), laps > 0


def _rates(row: Any, shared: Model) -> dict[str, Any]:
    return {"rates": growth(assign(shared, row["values"]), row["u"], row["t"])}


class _Probe:
    """Compares each row's rates, in one state with no zeros, at times from `start` to far beyond it."""

    def __init__(self, rows: ModelBatch, start: float, period: np.ndarray) -> None:
        u = np.abs(as_abundances(rows.model, initial_coordinates(rows)))
        stand_in = np.where(u.any(axis=1), u.max(axis=1), 1)[:, None]
        self._u = np.where(u > 0, u, stand_in) * kronecker_steps(u.shape[1])
        self._rows, self._start, self._period = rows, start, period

    def repeats(self, which: np.ndarray, shift: np.ndarray | None, most: int = _MANY_PROBES) -> np.ndarray:
        """Whether the rates are the same `shift` later; with None, at all times."""
        holds = np.ones(len(which), bool)
        # A few probes rule out most rows. Many are needed to meet a short season.
        for count in sorted({_FEW_PROBES, most}):
            left = np.flatnonzero(holds)
            for first in range(0, len(left), _PROBES_AT_ONCE // count):
                part = left[first : first + _PROBES_AT_ONCE // count]
                holds[part] = self._compare(which[part], None if shift is None else shift[part], count)
        return holds

    def _compare(self, which: np.ndarray, shift: np.ndarray | None, count: int) -> np.ndarray:
        depth, phase = np.outer(kronecker_steps(2), np.arange(1, count + 1)) % 1
        period = self._period[which, None]
        unknown = (abs(self._start) or 1) * 10 ** (24 * depth - 12)
        times = self._start + np.where(period > 0, period * (np.floor(1e5**depth) - 1 + phase), unknown)
        rates = self._at(which, times)
        if shift is None:
            other, allowed = rates[:, :1], 0
        else:
            other, allowed = (
                self._at(which, times + shift[:, None]),
                1e-7 * np.ptp(rates, axis=1, keepdims=True),
            )
        return ~(np.abs(other - rates) > allowed + 1e-13 * np.abs(rates)).any(axis=(1, 2))

    def _at(self, which: np.ndarray, times: np.ndarray) -> np.ndarray:
        owner = np.repeat(which, times.shape[1])
        rates = self._rows.run(_rates, owner, u=self._u[owner], t=times.ravel())["rates"]
        return rates.reshape(*times.shape, -1)
