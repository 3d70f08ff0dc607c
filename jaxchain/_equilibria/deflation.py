"""The search for all roots on one face: Newton runs from many starts, and from beside each root found.

Deflation multiplies the rates by a factor with a pole at each known root, so that Newton's method cannot
return to it (Farrell, Birkisson and Funke, SIAM Journal on Scientific Computing 37, 2015).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import TRACE
from .._core.model import Model
from .._core.values import assign
from .._engines.model_batch import kronecker_steps
from .._engines.program import Program, choose
from .faces import on_every_face
from .newton import NewtonStep, advance, newton_step

_TWIN_DISTANCE = 0.1
# A root's radius is about 1e-13 over the distance to its twin. This starts some twenty times as far.
_NEAR = 2e-12
_MAX_SETBACKS = 8
_MAX_STEPS = 50
# Newton's method closes in on a multiple root only by a constant factor a step.
_MAX_SLOW_STEPS = 250


class _Run(NamedTuple):
    u: Any
    last_change: Any
    steps: Any
    setbacks: Any
    deflated: Any
    parent: Any  # the slot of the root beside which the run began, or -1


class _Roots(NamedTuple):
    count: Any
    state: Any
    null_vector: Any
    radius: Any  # a point this close, relatively, is the same root
    singular: Any
    continuum: Any


class _Search(NamedTuple):
    run: _Run
    roots: _Roots
    starts: Any
    twins: Any
    cube: Any
    sloped: Any


@dataclasses.dataclass(frozen=True)
class FaceSearch(Program):
    """Finds up to `slots` roots.

    A row holds the face (`present`), each variable's range (`low`, `high`), a first guess (`hint`), the
    number of `starts`, and whether signed variables also start `negative`. A model with totals
    has their `level` too.
    """

    slots: int

    def start(self, row: Any, shared: Model) -> _Search:
        species = len(shared.species)
        numbers, flags = np.zeros(self.slots), np.zeros(self.slots, bool)
        points = np.ones((self.slots, species))
        run = _begin(jnp.where(row["present"], row["hint"], TRACE), False, -1.0)
        return _Search(
            run, _Roots(0.0, points, points, numbers, flags, flags), 1.0, 0.0, np.full(species, 0.5), False
        )

    def step(self, state: _Search, row: Any, shared: Model) -> tuple[_Search, jax.Array]:
        model, run, present = assign(shared, row["values"]), state.run, row["present"]
        size = _size(model, run.u, row)
        newton = newton_step(model, run.u, present, size, row.get("level"), run.deflated)
        per_size = 1 / _size(model, state.roots.state, row)
        offsets = jnp.where(present, (run.u - state.roots.state) * per_size, 0)
        known = np.arange(float(self.slots)) < state.roots.count

        # Dividing the rates by the distance to each known root only stretches the Newton step.
        pull = jnp.sum(offsets * per_size * (newton.change * size), axis=1) / jnp.sum(offsets**2, axis=1)
        change = newton.change * (1 / (1 + jnp.sum(jnp.where(known & run.deflated, pull, 0))))
        onward, lost = _continue(run, change, size, row)
        # A rate that is flat on the whole face is so from the first step on. Any other has lost its digits.
        sloped = state.sloped | ~newton.flat
        valid = _stays_on_face(model, run.u, present) & ~(newton.flat & sloped)
        ended = newton.at_root | lost | ~valid
        distances = jnp.where(known, jnp.max(jnp.abs(offsets), axis=1), jnp.inf)
        roots = self._keep(state.roots, newton._replace(at_root=newton.at_root & valid), run, size, distances)

        twin_due = state.twins < 4 * roots.count
        cube = state.cube + kronecker_steps(len(size))
        cube = cube - jnp.floor(cube)
        fresh = choose(
            twin_due,
            self._beside_root(model, roots, state.twins, row),
            _begin(_scattered(model, cube, state.starts, row), _is_odd(state.starts), -1.0),
        )
        fresh = fresh._replace(u=jnp.where(present, fresh.u, TRACE))
        restart = ended & ~twin_due
        following = _Search(
            choose(ended, fresh, onward),
            roots,
            jnp.where(restart, state.starts + 1, state.starts),
            jnp.where(ended & twin_due, state.twins + 1, state.twins),
            jnp.where(restart, cube, state.cube),
            sloped,
        )
        spent = restart & (state.starts >= row["starts"])
        return following, spent | (roots.count >= self.slots) | ~jnp.any(present)

    def finish(self, state: _Search, row: Any, shared: Model) -> dict[str, Any]:
        roots = state.roots
        blur = roots.radius[:, None] * _size(shared, roots.state, row)
        zero = ~row["present"] | (_signed(shared) & (jnp.abs(roots.state) <= blur))
        return {
            "count": roots.count,
            "state": jnp.where(zero, 0, roots.state),
            "forward_error": jnp.where(row["present"], blur * roots.null_vector, 0),
            "continuum": roots.continuum,
        }

    def _keep(self, roots: _Roots, newton: NewtonStep, run: _Run, size: Any, distances: Any) -> _Roots:
        """Store the run's point if it is a new root. A continuum is stored once, and marked."""
        slots, radius = np.arange(float(self.slots)), 16 * newton.forward_error + 1e-12
        new = newton.at_root & jnp.all(distances > jnp.maximum(radius, roots.radius))
        # A run that began beside a singular root has come to rest about where it began.
        stayed = (slots == run.parent) & (distances > 0.1 * _TWIN_DISTANCE) & (distances < 5 * _TWIN_DISTANCE)
        continuum = roots.continuum | (new & newton.singular & roots.singular & stayed)
        new &= ~(newton.singular & jnp.any(continuum))
        here = new & (slots == roots.count)
        return _Roots(
            jnp.where(new, roots.count + 1, roots.count),
            jnp.where(here[:, None], newton.polish(run.u, size), roots.state),
            jnp.where(here[:, None], newton.null_vector, roots.null_vector),
            jnp.where(here, radius, roots.radius),
            roots.singular | (here & newton.singular),
            continuum,
        )

    def _beside_root(self, model: Model, roots: _Roots, twins: Any, row: Any) -> _Run:
        """Roots are born in pairs along their weakest direction, so look there, on both sides.

        Two runs are deflated. Two are plain and start nearer, the more nearly singular the root is.
        """
        parent = jnp.floor(0.25 * twins)
        chosen = np.arange(float(self.slots)) == parent
        root = jnp.sum(jnp.where(chosen[:, None], roots.state, 0), axis=0)
        null_vector = jnp.sum(jnp.where(chosen[:, None], roots.null_vector, 0), axis=0)
        near = _is_odd(jnp.floor(0.5 * twins))
        radius = jnp.sum(jnp.where(chosen, roots.radius, 0))
        distance = jnp.where(near, jnp.minimum(_NEAR / radius, 3 * _TWIN_DISTANCE), _TWIN_DISTANCE)
        distance = jnp.where(_is_odd(twins), -distance, distance)
        deflated = ~near & ~jnp.any(chosen & roots.singular)
        return _begin(root + distance * null_vector * _size(model, root, row), deflated, parent)


def _signed(model: Model) -> np.ndarray:
    return np.array(model._definition.structure.signed)


def _size(model: Model, u: Any, row: Any) -> Any:
    """What a change is relative to. A signed variable passes through 0, so there its scale counts."""
    return jnp.abs(u) + jnp.where(_signed(model), row["low"], 0) if _signed(model).any() else u


def _is_odd(number: Any) -> Any:
    return number > 2 * jnp.floor(0.5 * number)


def _begin(u: Any, deflated: Any, parent: Any) -> _Run:
    return _Run(u, np.full(len(u), np.inf), 0.0, 0.0, deflated, parent)


def _scattered(model: Model, cube: Any, number: Any, row: Any) -> Any:
    """A start for a point of the unit cube: mostly within the surveyed range, sometimes far outside."""
    low, high, place = jnp.log(row["low"]), jnp.log(row["high"]), 2 * cube - 1
    u = jnp.exp(0.5 * (low + high) + place * (0.5 * (high - low) + 0.5 + 5 * place**6))
    flipped = row["negative"] & _signed(model) & _is_odd(jnp.floor(64 * cube + number / 3))
    return jnp.where(flipped, -u, u)


def _continue(run: _Run, change: Any, size: Any, row: Any) -> tuple[_Run, Any]:
    """The run after its step, and whether it leads nowhere."""
    u, length = advance(run.u, change, size), jnp.abs(change)
    longest = jnp.max(length)
    setbacks = jnp.where(longest > 1.0001 * jnp.max(run.last_change), run.setbacks + 1, run.setbacks)
    # Newton aims outside the face or at infinity, and the other variables have nothing left to do.
    receding = (length > 100) & (length >= 0.9 * run.last_change)
    escaped = jnp.any(receding) & jnp.all(receding | (length < 0.01))
    in_range = ~row["present"] | ((size > 1e-20 * row["low"]) & (size < 1e20 * row["high"]))
    tired = run.steps >= jnp.where(longest < 1e-3, _MAX_SLOW_STEPS, _MAX_STEPS)
    lost = escaped | tired | (setbacks > _MAX_SETBACKS) | ~jnp.all(in_range & (length < jnp.inf))
    return run._replace(u=u, last_change=length, steps=run.steps + 1, setbacks=setbacks), lost


def _stays_on_face(model: Model, u: Any, present: Any) -> Any:
    """Whether nothing flows into an absent variable, as it does into a nutrient."""
    structure = model._definition.structure
    fed = ~(on_every_face(model) | structure.log | structure.counter)
    if not fed.any():
        return jnp.bool_(True)
    inflow = jnp.abs(model.rhs(jnp.where(present, u, 0)))
    if structure.singular:  # a 0/0 in the same rate must not hide an inflow
        inflow = jnp.where(jnp.isnan(inflow), jnp.abs(model.rhs(u)) - TRACE**0.4, inflow)
    return ~jnp.any(fed & ~present & (inflow > 0))
