"""What is fitted to what: the experiments, and which free value belongs where in each."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..._core.definition import Parameters
from ..._core.errors import InputError, unknown_name
from ..._core.extend import extended
from ..._core.free import Free, FreeSpec, parse_free
from ..._core.model import Model
from ..._core.validation import as_param
from ..._core.values import assign, entries, value_of, with_values
from ..._integrators.path import checked_span
from .observations import Observations
from .shooting import Timetable, timetable

MOST_FREE = 300


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """One run of the model.

    Attributes:
        model: The model under this experiment's conditions.
        places: For each of the model's names that is fitted here, its place among the free values.
        observed: The abundances as (time, species), with NaN where there is none.
        part: This experiment's share of the observations.
    """

    model: Model
    places: Mapping[str, int]
    times: np.ndarray
    observed: np.ndarray
    timetable: Timetable
    part: slice

    def with_values(self, values: Any) -> Model:
        """The model, given a vector of all the free values. JAX can trace it."""
        return assign(self.model, {name: values[place] for name, place in self.places.items()})


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """`free` has the shared parameters, then each experiment's initial abundances, named like "hare@north".

    `names` are the model's own names for all that is fitted in any experiment.
    """

    observations: Observations
    experiments: tuple[Experiment, ...]
    free: Free
    names: tuple[str, ...]

    @property
    def model(self) -> Model:
        return self.experiments[0].model

    @property
    def directions(self) -> tuple[tuple[str, int], ...]:
        """`names` as `TangentPath` takes them."""
        return tuple(place for name in self.names for place in entries(self.model, name).values())

    @property
    def curve_names(self) -> tuple[str, ...]:
        """The species, then the series that a function observes."""
        return tuple(dict.fromkeys([*self.model.species, *self.observations.series]))

    def experiment(self, name: Any) -> Experiment:
        """The experiment of this name or number; the first, for None."""
        titles = self.observations.experiments
        if name is not None and str(name) not in titles:
            raise unknown_name("experiment", name, filter(None, titles))
        return self.experiments[0 if name is None else titles.index(str(name))]

    def own_values(self) -> np.ndarray:
        """The free values as the model has them."""
        values = np.empty(len(self.free))
        for experiment in self.experiments:
            for name, place in experiment.places.items():
                values[place] = value_of(experiment.model, name)
        return values


def with_observation(model: Model, observe: Any, params: Any) -> Model:
    """The model with the parameters that only `observe` reads, once each function in it is checked."""
    if not isinstance(observe, Mapping) or not all(map(callable, observe.values())):
        raise InputError(
            'observe must map columns to functions, as in {"catch": lambda t, u, p: p.q * u[0]}, '
            f"not {observe!r:.60}."
        )
    if not isinstance(params, Mapping):
        raise InputError(f'observe_params must map names to values, as in {{"q": 1.0}}, not {params!r:.60}.')
    if params:
        added = {name: as_param(name, spec) for name, spec in params.items()}
        model = extended(model, "observed", added)
    for name, function in observe.items():
        try:
            value = jax.eval_shape(
                lambda t, u, p, f=function: jax.numpy.asarray(
                    f(t, u, Parameters(p, model._definition.params))
                ),
                *(0.0, np.ones(len(model.species)), dict(model._params)),
            )
        except Exception as error:
            raise InputError(
                f"observe[{name!r}] must be a function (t, u, p) written with jax.numpy, "
                f"but it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
            ) from error
        if value.size != 1:
            raise InputError(
                f"observe[{name!r}] must return one number, not an array of shape {value.shape}."
            )
    return model


def make_study(
    model: Model, observations: Observations, free: FreeSpec, conditions: Any, *, fit_initial: bool
) -> Study:
    named, settings = parse_free(model, free), _conditions(conditions, observations.experiments)
    optional = parse_free(model, [name for name in model.species if fit_initial and name not in named.names])
    specs = {
        name: (each.lower[i], each.upper[i], each.scale[i])
        for each in (named, optional)
        for i, name in enumerate(each.names)
    }
    shared = [entry for name in model._params for entry in entries(model, name) if entry in specs]
    labels = {name: name for name in shared}
    experiments = []
    for number, (title, times) in enumerate(zip(observations.experiments, observations.times, strict=True)):
        own = with_values(model, settings.get(title, {}))
        checked_span(own, times[0], times[-1])
        fixed = {entry for name in settings.get(title, {}) for entry in entries(model, name)}
        observed, places = observations.of_species(number, len(model.species)), {}
        # A species that starts at 0 and is never seen stays at 0, unless the user frees it by name.
        unseen = [name for name, u in zip(model.species, observed.T, strict=True) if not np.nansum(abs(u))]
        fixed |= {name for name in unseen if own.initial[name] == 0 and name in optional.names}
        for name in [*shared, *model.species]:
            if name in specs and name not in fixed:
                label = f"{name}@{title}" if name in model.species and len(observations.times) > 1 else name
                labels.setdefault(label, name)
                places[name] = list(labels).index(label)
        part = slice(*np.searchsorted(observations.experiment, [number, number + 1]))
        experiments.append(Experiment(own, places, times, observed, timetable(own, times, observed), part))
    names = tuple(dict.fromkeys(labels.values()))
    for name in named.names:
        if not any(name in experiment.places for experiment in experiments):
            raise InputError(
                f"{name!r} is free, but conditions fix it in every experiment. Drop one of them."
            )
    if not 0 < len(labels) <= MOST_FREE:
        raise InputError(
            f"fit takes 1 to {MOST_FREE} free values, not {len(labels):,}. "
            + ("For more, use jaxchain.simulate in your own optax loop." if labels else "Name some in free.")
        )
    lower, upper, scale = np.array([specs[name] for name in labels.values()]).T
    return Study(observations, tuple(experiments), Free(tuple(labels), lower, upper, scale), names)


def _conditions(conditions: Any, experiments: tuple[str, ...]) -> dict[str, Mapping[str, Any]]:
    if conditions is None:
        return {}
    if isinstance(conditions, list | tuple) and len(conditions) == len(experiments):
        conditions = dict(zip(experiments, conditions, strict=True))
    if not isinstance(conditions, Mapping) or not all(isinstance(c, Mapping) for c in conditions.values()):
        raise InputError(
            'conditions must give each experiment its fixed values, as in {"alone": {"predator": 0}}, '
            f"not {conditions!r:.60}."
        )
    for name in conditions:
        if str(name) not in experiments:
            raise unknown_name("experiment", name, filter(None, experiments))
    return {str(name): values for name, values in conditions.items()}
