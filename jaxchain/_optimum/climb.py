"""A local maximum under constraints, in any units.

Sequential quadratic programming (Kraft, A Software Package for Sequential Quadratic Programming, 1988), or
L-BFGS-B where there are only bounds, is run in rounds. Each round measures every variable by its own size and
keeps it within a few times that, so the search can cross many decades without leaping to where the model
fails.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

# A round may move each variable by this many times its size. After a failed round, by a quarter as much.
_REACH = 3.0
# Rounds fail again and again only at a jump, which gradients cannot locate.
_MOST_ROUNDS, _MOST_FAILURES = 60, 5
# A quasi-Newton method needs a few iterations for each variable. More are spent only on a corner.
_ITERATIONS_EACH, _MOST_ITERATIONS = 12, 500
# The optimiser stops at a gain this small beside that of a unit step: near the rounding of a sum.
_GAIN = 1e-13
# A constraint is met if a step of this share of the variables' sizes would meet it.
MET = 1e-9
# A variable that has grown so many fold is on its way to infinity.
_RUNAWAY = 1e12
# An objective that has grown so many fold on that way has no limit.
DIVERGED = 1e4


class Local(NamedTuple):
    """The objective, what must be 0, and what may not be negative. Each row is a value, then its gradient."""

    objective: np.ndarray
    equal: np.ndarray
    positive: np.ndarray


class Summit(NamedTuple):
    """Where a climb ended. `runaway` is the index of a variable that grew without bound, if any did."""

    point: np.ndarray
    value: float
    feasible: bool
    runaway: int | None = None


class Box(NamedTuple):
    """The bounds of the variables, and the least size by which each is measured."""

    lower: np.ndarray
    upper: np.ndarray
    least_size: np.ndarray

    def sizes(self, point: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(np.abs(point), self.least_size), self.upper - self.lower)


def norms(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """How much each row of a `Local` changes at most, as one variable changes by its size."""
    changes = np.abs(rows[..., 1:] * sizes).max(axis=-1, initial=0)
    return np.where(changes > 0, changes, np.where(rows[..., 0] != 0, np.abs(rows[..., 0]), 1))


def climb(
    evaluate: Callable[[np.ndarray], Local],
    start: np.ndarray,
    box: Box,
    inset: float = 0.0,
    escaped: Callable[[np.ndarray], int | None] = lambda _: None,
) -> Summit:
    """The maximum next to `start`, which need not be feasible. It keeps `inset` inside each inequality.

    `escaped` names a variable that is known to be on its way to infinity at a point.
    """

    def violation(local: Local, sizes: np.ndarray) -> float:
        if not all(np.isfinite(part).all() for part in local):
            return np.inf
        off = np.abs(local.equal[:, 0]) / norms(local.equal, sizes)
        short = inset / 2 - local.positive[:, 0] / norms(local.positive, sizes)
        return float(np.append(off, short).max(initial=0))

    point, reach, first_sizes = start, _REACH, box.sizes(start)
    here, failures = evaluate(point), 0
    for _ in range(_MOST_ROUNDS):
        sizes = box.sizes(point)
        if (before := violation(here, sizes)) == np.inf or failures == _MOST_FAILURES:
            break
        new = _round(evaluate, point, here, box, reach, inset)
        there = evaluate(new)
        after, gain = violation(there, sizes), there.objective[0] - here.objective[0]
        slight = np.abs(gain) <= 10 * _GAIN * max(norms(here.objective, sizes), abs(here.objective[0]))
        better = after < 0.9 * before if before > MET else after <= MET and (gain > 0 or slight)
        if not better:
            reach, failures = reach / 4, failures + 1
            continue
        point, here, reach = new, there, min(2 * reach, _REACH)
        if after <= MET and (np.abs(point) > _RUNAWAY * first_sizes).any():
            return Summit(point, here.objective[0], True, int(np.argmax(np.abs(point) / first_sizes)))
        if after <= MET and not slight and (runaway := escaped(point)) is not None:
            return Summit(point, here.objective[0], True, runaway)
        if before <= MET and slight:
            break
    return Summit(point, here.objective[0], violation(here, box.sizes(point)) <= MET)


def _round(
    evaluate: Callable[[np.ndarray], Local],
    start: np.ndarray,
    here: Local,
    box: Box,
    reach: float,
    inset: float,
) -> np.ndarray:
    sizes = box.sizes(start)
    units = [np.asarray(norms(part, sizes))[..., None] for part in here]
    # At a maximum the gradient vanishes, and is no unit for the objective.
    units[0] = np.maximum(units[0], 1e-3 * abs(here.objective[0]) / len(start))
    lower, upper = (box.lower - start) / sizes, (box.upper - start) / sizes

    def point_at(z: np.ndarray) -> np.ndarray:
        # A bound that is reached is returned to the last digit.
        return np.select([z <= lower + 1e-13, z >= upper - 1e-13], [box.lower, box.upper], start + sizes * z)

    @functools.lru_cache(maxsize=2)
    def scaled(key: bytes) -> Local:
        parts = evaluate(point_at(np.frombuffer(key)))
        if not all(np.isfinite(part).all() for part in parts):
            # Far worse than the start, so that the line search turns back.
            parts = here._replace(
                objective=here.objective - 1e3 * units[0] * (np.arange(len(start) + 1) == 0)
            )
        return Local(*(part * np.append(1, sizes) / unit for part, unit in zip(parts, units, strict=True)))

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        row = scaled(z.tobytes()).objective
        return here.objective[0] / units[0][0] - row[0], -row[1:]

    constraints = [
        {
            "type": kind,
            "fun": lambda z, part=part, offset=offset: scaled(z.tobytes())[part][:, 0] - offset,
            "jac": lambda z, part=part: np.ascontiguousarray(scaled(z.tobytes())[part][:, 1:]),
        }
        for kind, part, offset in (("eq", 1, 0.0), ("ineq", 2, inset))
        if len(here[part])
    ]
    options = {"maxiter": min(_ITERATIONS_EACH * (len(start) + 1), _MOST_ITERATIONS), "ftol": _GAIN} | (
        {} if constraints else {"gtol": 1e-9, "maxcor": 50}
    )
    found = minimize(
        loss,
        np.zeros(len(start)),
        jac=True,
        method="SLSQP" if constraints else "L-BFGS-B",
        bounds=np.column_stack([np.maximum(lower, -reach), np.minimum(upper, reach)]),
        constraints=constraints,
        options=options,
    )
    return point_at(np.nan_to_num(found.x))
