"""What SciPy says about a community, in plain coordinates. It shares no code with jaxchain.

Paths come from LSODA, equilibria from MINPACK on every face, and Jacobians from complex steps. Whatever it
cannot settle is None.
"""

import ast
import cmath
import functools
import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.interpolate import CubicSpline
from scipy.optimize import linprog, root

_BOTH = {"where": lambda test, a, b: a if test else b}
REAL = {name: getattr(math, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh", "sin", "cos")}
REAL |= _BOTH | {"minimum": min, "maximum": max}
COMPLEX = {name: getattr(cmath, name) for name in ("exp", "log", "sqrt", "tanh", "sin", "cos")} | _BOTH
COMPLEX |= {
    "expm1": lambda z: complex(math.expm1(z.real), math.exp(z.real) * z.imag),
    "log1p": lambda z: complex(math.log1p(z.real), z.imag / (1 + z.real)),
    "minimum": lambda *z: min(z, key=lambda x: x.real),
    "maximum": lambda *z: max(z, key=lambda x: x.real),
}

CLEAR = 1e-4  # a smaller rate has no sign that the oracle vouches for
_NOTHING, _ATOL, _TOO_DEEP, _RARE = 1e-250, 1e-200, 1e-180, 1e-9
_WINDOW, _WINDOWS, _STARTS, _MOST_CALLS = 400.0, 8, 12, 60_000


class Rest(NamedTuple):
    """An equilibrium or a cycle."""

    state: np.ndarray
    rates: dict | None  # of each absent population; None at a singular point
    eigenvalues: np.ndarray | None = None


class _RealParts(ast.NodeTransformer):
    def visit_Compare(self, node):
        left, right = (ast.Attribute(self.visit(side), "real") for side in (node.left, *node.comparators))
        return ast.Compare(left, node.ops, [right])


class Oracle:
    def __init__(self, community, draw):
        self.c, self.names = community, list(community.terms)
        self.initial = np.array([draw.initial[name] for name in self.names])
        source = f"lambda t, {', '.join(self.names)}: [{', '.join(community.rates().values())}]"
        by_real_parts = ast.unparse(_RealParts().visit(ast.parse(source)))
        self.f, self.complex_f = eval(source, REAL | draw.params), eval(by_real_parts, COMPLEX | draw.params)
        self.weights = np.array([eval(community.content.get(n, "0"), {}, draw.params) for n in self.names])
        self.judged, self.drain = ~self.flags(community.counters), self.flags(community.drains)
        self.litter = self.flags({community.sink} - {self.names[0]})  # it is gone once all life is

    def flags(self, names):
        return np.array([name in names for name in self.names])

    def whole(self, population):
        return self.flags(population.members + population.followers)

    def absent(self, u):
        return [each for each in self.c.populations if not u[self.flags(each.members)].any()]

    def path(self, start, times, rtol=1e-11):
        """A drain that has passed 0 counts as 0. What is absent is left out, so that it stays so."""
        moving = ~np.any([0 * start, *(self.whole(each) for each in self.absent(start))], axis=0)
        index, count, calls = np.flatnonzero(moving).tolist(), len(start), itertools.count()

        def rates(v, t):
            if next(calls) > _MOST_CALLS:
                raise ArithmeticError
            u = [_NOTHING] * count
            for i, value in zip(index, v.tolist(), strict=True):
                u[i] = value if value > _NOTHING else _NOTHING
            f = self.f(t, *u)
            return [f[i] for i in index]

        states = np.zeros((len(times), count))
        atol = np.where(self.drain | ~self.judged, 1e-14, np.where(start == 0, 1e-40, _ATOL))[moving]
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                states[:, moving] = odeint(rates, start[moving], times, rtol=rtol, atol=atol, mxstep=20_000)
            except (ODEintWarning, ArithmeticError):
                return None
        return np.maximum(states, 0)

    def jacobian(self, u):
        steps = np.maximum(u, 1e-90) + 1e-120j * np.eye(len(u))
        return np.array([self.complex_f(0.0, *row) for row in steps.tolist()]).imag.T / 1e-120

    def at_rest(self, u):
        if any(not u[self.flags(names)].any() for names in self.c.singular):
            return Rest(u, None)
        jacobian, kept, rates = self.jacobian(u), self.judged.copy(), {}
        for each in self.absent(u):
            own = self.flags(each.members)
            rates[each] = np.linalg.eigvals(jacobian[np.ix_(own, own)]).real.max()
        if self.weights.any():  # the first variable is what the others leave of the total
            jacobian, kept[0] = jacobian - np.outer(jacobian[:, 0], self.weights), False
        return Rest(u, rates, np.linalg.eigvals(jacobian[np.ix_(kept, kept)]))

    def solve(self, guess):
        """The equilibrium that MINPACK reaches from a guess, with the same variables present."""
        present = (guess > 0) & self.judged
        u, total = np.full(len(guess), _NOTHING), self.weights @ self.initial

        def residual(logs):
            u[present] = np.exp(np.minimum(np.maximum(logs, -60), 30))
            f = np.array(self.f(0.0, *u.tolist())) / u
            if total:
                f[0] = self.weights @ u / total - 1
            return f[present]

        if present.any():
            logs = root(residual, np.log(guess[present]), options={"xtol": 1e-13, "maxfev": 150}).x
            if not np.abs(residual(logs)).max() < 1e-10 or not -30 < logs.min() <= logs.max() < 25:
                return None
        inflow = np.array(self.f(0.0, *u.tolist()))[~present & self.judged]
        held = abs(self.weights @ u - total) <= 1e-9 * total
        return np.where(present, u, 0) if held and (np.abs(inflow) < 1e-100).all() else None

    def faces(self):
        for kept in itertools.product((False, True), repeat=len(self.c.populations)):
            gone = [self.whole(each) for each, on in zip(self.c.populations, kept, strict=True) if not on]
            yield ~np.any([~self.judged, *gone, self.litter & (not any(kept))], axis=0)

    @functools.cached_property
    def equilibria(self):
        rng, found = np.random.default_rng(0), []
        for face in self.faces():
            for _ in range(_STARTS):
                u = self.solve(face * self.c.usual * 10 ** rng.uniform(-1.7, 0.7, len(face)))
                if u is not None and not any(np.allclose(u, v, rtol=1e-5, atol=0) for v in found):
                    found.append(u)
        return [self.at_rest(u) for u in found]

    def settle(self, start):
        """The equilibrium or cycle on which a run ends, if nothing that it lost can return there."""
        times, u, deep = np.linspace(0, _WINDOW, 4001), start, np.zeros(len(start), bool)
        for number in range(_WINDOWS):
            if (states := self.path(u, times + number * _WINDOW, 1e-9)) is None:
                return None
            u, late = states[-1], states[len(times) // 2 :]
            deep |= states[1:].min(axis=0) < _TOO_DEEP
            lost = [each for each in self.c.populations if late[:, self.whole(each)].max() < _RARE]
            live = ~np.any([~self.judged, *map(self.whole, lost)], axis=0)
            live &= ~self.litter | (len(lost) < len(self.c.populations))
            if (deep & live).any() or not late[:, live].all():
                continue
            if (np.ptp(late[-1000:, live], axis=0) <= 1e-5 * u[live]).all():
                end = self.at_rest(u * live)
            elif period := _period(times[1:], np.log(states[1:, live])):
                end = self._on_cycle(u * live, period, times[-1] * (number + 1))
            else:
                continue
            came = [each for each in lost if start[self.whole(each)].any() and u[self.whole(each)].any()]
            if end.rates is None:  # there, only a long and steady fall is evidence
                if all(late[:, self.whole(each)].max() < 1e-40 for each in came):
                    return end
            elif all(
                end.rates[each] < -CLEAR or (self.drain & self.whole(each)).any()
                for each in lost
                if start[self.whole(each)].any()
            ):
                return end
        return None

    def _on_cycle(self, u, period, t):
        if any(not u[self.flags(names)].any() for names in self.c.singular):
            return Rest(u, None)
        rates, span = {}, period * math.ceil(40 / period)
        for each in self.absent(u):
            own = self.flags(each.members)
            states = self.path(u + 1e-100 * own, t + span * np.arange(3), 1e-9)
            sizes = [0, 0] if states is None else states[1:, own].sum(axis=1)
            if not _TOO_DEEP < sizes[1] < _RARE:
                return Rest(u, None)
            rates[each] = math.log(sizes[1] / sizes[0]) / span
        return Rest(u, rates)

    @functools.cached_property
    def end(self):
        return self.settle(self.initial)

    @functools.cached_property
    def permanent(self):
        """False if the boundary draws in a run. True if an average Lyapunov function suits all its sets."""
        if self.drain.any() or (self.end and self.absent(self.end.state)):
            return False
        if self.c.forced:
            return None
        sets = [each for each in self.equilibria if self.absent(each.state)]
        for each in list(sets):
            present = np.flatnonzero(each.state)
            if len(present) > 1 and not _uninvaded(each):
                within = np.linalg.eigvals(self.jacobian(each.state)[np.ix_(present, present)])
                if within.real.max() > 1e-9:
                    start = each.state * (1 + 0.05 * np.cos(np.arange(len(self.names))))
                    if self.weights.any():
                        start *= (self.weights @ self.initial) / (self.weights @ start)
                    sets.append(self.settle(start))
        if any(each and _uninvaded(each) for each in sets):
            return False
        if any(each is None or each.rates is None for each in sets):
            return None
        if not sets:
            return True
        rates = np.array([[each.rates.get(p, 0.0) for p in self.c.populations] for each in sets])
        rates = np.where(np.abs(rates) > CLEAR, rates, np.where(rates == 0, 0, -CLEAR))
        best = linprog(np.ones(rates.shape[1]), A_ub=-rates, b_ub=-np.ones(len(sets)), bounds=(1, None))
        return True if best.status == 0 else None


def _uninvaded(rest):
    return bool(rest.rates) and max(rest.rates.values()) < -CLEAR


def _period(times, logs):
    """The time since the path last passed through its final point."""
    side = (logs - logs[-1]) @ (logs[-1] - logs[-2])
    for i in np.flatnonzero((side[:-3] < 0) & (side[1:-2] >= 0))[::-1][:8]:
        near = slice(max(i - 3, 0), i + 5)
        t = CubicSpline(times[near], side[near]).roots(extrapolate=False)[0]
        period = times[-1] - t
        if np.abs(CubicSpline(times[near], logs[near])(t) - logs[-1]).max() < 2e-6 * period:
            return period
    return None
