"""Follow one stable equilibrium along a parameter, until it vanishes or loses its stability."""

import math

import jax
import numpy as np

from .._core.errors import JaxchainError
from .._core.model import Model, assign
from .._equilibria.find import equilibria
from .._equilibria.implicit import equilibrium
from .._simulation.sweep import sweep

# As shares of the parameter's range: the longest and shortest steps, and how far to look past a branch's end.
_LONGEST, _SHORTEST, _BEYOND = 1 / 32, 1e-9, 1e-4
_LARGEST_MOVE = 0.1  # in one step, as a share of the largest size that the variable has had
_RETURN_TIMES = 100
_ROUNDING = 1e-13

Point = tuple[np.ndarray, np.ndarray]  # a state and its Jacobian


@jax.jit
def _solve(model: Model, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
    state = equilibrium(model, guess)
    return state, model.jacobian(state)


class StableBranch:
    """It starts at `values[0]`, on the stable equilibrium that the initial abundances lead to.

    Attributes:
        points: The point at each value; None where it is not stable, and after the branch has ended.
        end: The value at which it ends; NaN if it reaches them all.
    """

    def __init__(self, model: Model, name: str, values: np.ndarray) -> None:
        self._model, self._name = model, name
        self._range = float(max(np.ptp(values), 1e-5 * np.abs(values).max()))  # so that every step counts
        self._value, self.end = float(values[0]), math.nan
        self._state, self._jacobian = self._first_point()
        self._size = np.abs(self._state)
        self.points = [self._move_to(value) if math.isnan(self.end) else None for value in values]

    def _at(self, value: float) -> Model:
        return assign(self._model, {self._name: np.float64(value)})

    def _first_point(self) -> Point:
        model, place = self._at(self._value), f"At {self._name} = {self._value:g}, {self._model.name!r}"
        stable = equilibria(model).stable
        if not stable:
            raise JaxchainError(f"{place} has no stable equilibrium. Begin with a value at which it has one.")
        if len(stable) == 1:
            return stable[0].state, stable[0].jacobian
        t1, states = _RETURN_TIMES * max(p.return_time for p in stable), np.array([p.state for p in stable])
        final = sweep(model, {self._name: [self._value]}, t1, progress=False)["final"].values
        size = np.abs(states).max(axis=0)
        distances = (np.abs(states - final) / np.where(size > 0, size, np.inf)).max(axis=1)
        if not distances.min() < 0.01:
            raise JaxchainError(
                f"{place} has {len(stable)} stable equilibria, and its initial abundances lead to none of "
                "them. Start it near the one to follow, with with_initial."
            )
        return stable[np.argmin(distances)].state, stable[np.argmin(distances)].jacobian

    def _stable_point(self, value: float, guess: np.ndarray) -> Point | None:
        state, jacobian = map(np.asarray, _solve(self._at(value), guess))
        if not (np.isfinite(state).all() and np.isfinite(jacobian).all()):
            return None
        spectrum = np.linalg.eigvals(jacobian)
        return (state, jacobian) if spectrum.real.max() < -_ROUNDING * np.abs(spectrum).max() else None

    def _move_to(self, target: float) -> Point | None:
        """In steps so short that Newton's method cannot land on another branch."""
        step = _LONGEST * self._range
        while self._value != target:
            way = target - self._value
            value = target if abs(way) <= step else self._value + math.copysign(step, way)
            point = self._stable_point(value, self._state)
            if point and np.all(
                (np.abs(point[0] - self._state) <= _LARGEST_MOVE * self._size) | (self._size == 0)
            ):
                self._accept(value, point)
                step = min(2 * step, _LONGEST * self._range)
            elif step > _SHORTEST * self._range:
                step /= 2
            elif not self._hand_over(math.copysign(_BEYOND * self._range, way)):
                self.end = value
                return None
            elif (target - self._value) * way < 0:  # it was passed, so it lies at or just after the crossing
                return self._stable_point(target, self._state)
        return self._state, self._jacobian

    def _accept(self, value: float, point: Point) -> None:
        self._value, (self._state, self._jacobian) = value, point
        self._size = np.maximum(self._size, np.abs(self._state))

    def _hand_over(self, offset: float) -> bool:
        """Pass to a stable branch that crosses this one, as when a species can just invade."""
        for far in equilibria(self._at(self._value + offset)).stable:
            near = self._stable_point(self._value + offset / 100, far.state)
            # Nearer the crossing it comes nearer this branch, unlike a state that the system would jump to.
            allowed = np.abs(far.state - self._state) / 2 + _BEYOND * self._size
            if near and np.all(np.abs(near[0] - self._state) <= allowed):
                self._accept(self._value + offset, (far.state, far.jacobian))
                return True
        return False
