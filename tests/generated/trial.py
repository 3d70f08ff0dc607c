"""Put a generated model to jaxchain, and mark each of its answers against the oracle.

A mark is "right", "wrong", "undecided" (jaxchain said so, or warned) or "unchecked" (the oracle cannot say).
"""

import warnings

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxchain as jc

from .idioms import compose
from .oracle import CLEAR, REAL, Oracle

CLAMPS = ("u", "u", "u", "u", "maximum(u, 0)", "clip(u, 0, None)")
_FUNCTIONS = {name: getattr(jnp, name) for name in (*REAL, "clip")}
_TIMES = np.linspace(0, 25, 11)
_MAX_STEPS = 50_000  # a twentieth of the default, so that a run that never settles does not hold up the rest
RIGHT, UNCHECKED = ("right", ""), ("unchecked", "")


class Form:
    """A community as someone typed it. It compiles once, and then takes any values in any units."""

    def __init__(self, seed, wording=0, community=None):
        self.seed, self.wording = seed, wording
        self.community = c = community or compose(seed)
        rng = np.random.default_rng([seed, 1, wording])
        rates, self.order = c.rates(rng), rng.permutation(list(c.terms)).tolist()
        lines = [f"{', '.join(self.order)}, = {CLAMPS[rng.integers(len(CLAMPS))]}"]
        lines += [f"{', '.join(c.ranges)} = {', '.join(f'p.{name}' for name in c.ranges)}"]
        lines += ["return (", *(f"    {rates[name]},  # {name}" for name in self.order), ")"]
        self.source, scope = "\n    ".join([f"def generated_{seed}(t, u, p):", *lines]), dict(_FUNCTIONS)
        exec(self.source, scope)
        params, initial = c.converted(self.draw(0), self.units(0))
        species = {name: initial[name] for name in self.order}
        self.model = jc.model(species=species, params=params)(scope[f"generated_{seed}"])

    def draw(self, number):
        return self.community.draw(number, self.seed)

    def units(self, number, again=0):
        return self.community.units(np.random.default_rng([self.seed, 3, number, self.wording, again]))


class Trial:
    """One draw of a form. `again` gives the same draw in other units."""

    def __init__(self, form, number, again=0, oracle=None, max_steps=_MAX_STEPS):
        self.max_steps = max_steps
        self.c, draw, units = form.community, form.draw(number), form.units(number, again)
        self.oracle = oracle or Oracle(self.c, draw)
        params, initial = self.c.converted(draw, units)
        self.model = form.model.with_params(**params).with_initial(**initial)
        self._back = [form.order.index(name) for name in self.c.terms]
        self._sizes, self._time = np.array([units[name] for name in self.c.terms]), units["t"]
        self._pairs = []  # of jaxchain's equilibria with the oracle's
        self.verdicts = {}  # in terms that depend on neither order nor units

    def plain(self, states):
        return np.asarray(states)[..., self._back] / self._sizes

    def marks(self):
        """For each question, a mark and its reason."""
        marks = {}
        for question in ("path", "survivors") if self.c.forced else QUESTIONS:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", jc.JaxchainWarning)
                try:
                    marks[question] = getattr(self, question)()
                except jc.JaxchainError as error:
                    marks[question] = ("undecided", f"refused: {error}")
                except Exception as error:
                    marks[question] = ("wrong", f"raised {error!r:.200}")
            said = [str(each.message) for each in caught if each.category is jc.JaxchainWarning]
            if said and marks[question][0] == "wrong" and question == "equilibria":
                marks[question] = ("undecided", f"{marks[question][1]}; it warned: {said[0]}")
        return marks

    def path(self):
        expected = self.oracle.path(self.oracle.initial, _TIMES)
        if expected is None:
            return UNCHECKED
        # simulate lets a drain pass 0, so the paths are compared until then.
        count = np.cumprod((expected[:, self.oracle.drain] > 1e-4).all(axis=1)).sum()
        if count < 2:
            return UNCHECKED
        times = np.linspace(0, _TIMES[count - 1], len(_TIMES))
        expected = self.oracle.path(self.oracle.initial, times)
        run = jc.simulate(self.model, times[-1] * self._time, ts=times * self._time, rtol=1e-9)
        if run.status:
            return "undecided", f"status {run.status}"
        error = np.abs(self.plain(run.states) - expected) / (expected + 1e-3 * expected.max(axis=0))
        return RIGHT if error.max() < 1e-5 else ("wrong", f"a relative error of {error.max():.2g}")

    def equilibria(self):
        """The same points. One that the oracle's own search missed must be a root by MINPACK too."""
        found, oracle = jc.equilibria(self.model), self.oracle
        states = [np.where(oracle.judged, self.plain(point.state), 0) for point in found]
        self.verdicts["equilibria"] = sorted((sorted(each.present), str(each.kind)) for each in found)
        for i, (point, u) in enumerate(zip(found, states, strict=True)):
            exact = oracle.solve(u)
            if exact is None or not np.allclose(u, exact, rtol=1e-6, atol=0):
                return "wrong", f"{u} is no equilibrium"
            if any(np.allclose(u, other, rtol=1e-7, atol=0) for other in states[:i]):
                return "wrong", f"{u} is listed twice"
            self._pairs.append((point, oracle.at_rest(exact)))
        for rest in oracle.equilibria:
            if not any(np.allclose(u, rest.state, rtol=1e-5, atol=0) for u in states):
                return "wrong", f"{rest.state} is missing"
        return RIGHT

    def stability(self):
        mark = UNCHECKED
        for point, rest in self._pairs:
            if rest.rates is None:
                continue
            values, real = point.eigenvalues * self._time, rest.eigenvalues.real
            if point.kind == "undecided" or np.isnan(values).any():
                return "undecided", f"at {rest.state}: {point.reason or values}"
            gaps = np.abs(values[:, None] - rest.eigenvalues)
            if len(values) != len(real) or gaps[linear_sum_assignment(gaps)].max() > 1e-5 * (1 + gaps.max()):
                return "wrong", f"at {rest.state}: {values} for {rest.eigenvalues}"
            kind = "stable" if real.max() < 0 else "unstable" if real.min() > 0 else "saddle"
            if np.abs(real).min() > 1e-7 and point.kind != kind:
                return "wrong", f"{rest.state} is {kind}, not {point.kind}"
            mark = RIGHT
        return mark

    def invasion(self):
        marks = [self._rates(point.invasion_rates, rest, 1e-6) for point, rest in self._pairs if rest.rates]
        return next((mark for mark in marks if mark != RIGHT), RIGHT) if marks else UNCHECKED

    def _rates(self, given, rest, tolerance):
        given = {frozenset(name.split("+")): rate * self._time for name, rate in given.items()}
        for population, expected in rest.rates.items():
            rate = given.get(frozenset(population.members))
            if (rate is None and population.fed and expected < CLEAR) or population.members[
                0
            ] in self.c.drains:
                continue
            if rate is None or not abs(rate - expected) <= tolerance * (1 + abs(expected)):
                return "wrong", f"at {rest.state}, {population.members} invades at {expected}, not {rate}"
        return RIGHT

    def survivors(self):
        found, end = jc.attractor(self.model, max_steps=self.max_steps), self.oracle.end
        if found.kind == "undecided":
            return "undecided", found.reason
        names = self.verdicts["survivors"] = sorted(set(found.survivors) - set(self.c.counters))
        if end is None:
            return UNCHECKED
        expected = sorted(name for name, value in zip(self.c.terms, end.state, strict=True) if value)
        if names != expected or found.kind == "unbounded":
            return "wrong", f"{names} for {expected}: {found.reason}"
        return self._rates(found.invasion_rates, end, 1e-3) if end.rates else RIGHT

    def permanence(self):
        found = jc.permanence(self.model, max_steps=self.max_steps)
        if found.permanent is None:
            return "undecided", f"{found.reason} (the oracle: {self.oracle.permanent})"
        self.verdicts["permanence"] = found.permanent
        if self.oracle.permanent is None:
            return UNCHECKED
        return RIGHT if found.permanent == self.oracle.permanent else ("wrong", found.reason)


QUESTIONS = ("path", "equilibria", "stability", "invasion", "survivors", "permanence")


def marks_with_twin(first, twin):
    """The marks of a trial of the same model, and whether its verdicts are those of the first."""
    marks, shared = twin.marks(), first.verdicts.keys() & twin.verdicts.keys()
    differ = [
        f"{first.verdicts[k]} and {twin.verdicts[k]}" for k in shared if first.verdicts[k] != twin.verdicts[k]
    ]
    return marks | {"unchanged": ("wrong", "; ".join(differ)) if differ else RIGHT}
