"""The experiments of a fit to series, and which free value belongs where in each."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..._core.free import Free, parse_free
from ..._core.model import Model
from ..._core.values import assign, entries, value_of, with_values
from ..._integrators.path import checked_span
from ..._series.table import as_list
from ..inference.study import Study
from .observations import Matched, warn_of_uncounted
from .shooting import Timetable, timetable
from .tables import known_title, title_of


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
class SeriesStudy(Study):
    """`free` has the shared parameters, then each experiment's own values, named like "hare@north"."""

    experiments: tuple[Experiment, ...]

    @property
    def model(self) -> Model:
        return self.experiments[0].model

    @property
    def directions(self) -> tuple[tuple[str, int], ...]:
        """`names` as `TangentPath` takes them."""
        return tuple(place for name in self.names for place in entries(self.model, name).values())

    def experiment(self, name: Any) -> Experiment:
        """The experiment of this name or number; the first, for None."""
        titles = self.observations.experiments
        return self.experiments[0 if name is None else titles.index(known_title(name, titles))]

    def own_values(self) -> np.ndarray:
        """The free values as the model has them."""
        values = np.empty(len(self.free))
        for experiment in self.experiments:
            for name, place in experiment.places.items():
                values[place] = value_of(experiment.model, name)
        return values


def make_study(
    model: Model,
    matched: Matched,
    named: Free,
    conditions: Mapping[str, Mapping[str, Any]],
    per_experiment: Any,
    *,
    fit_initial: bool,
) -> SeriesStudy:
    observations = matched.observations
    for title in conditions:
        known_title(title, observations.experiments)
    separate = parse_free(model, as_list(per_experiment)).names
    extra = dict.fromkeys([*separate, *(model.species if fit_initial else ())])
    optional = parse_free(model, [name for name in extra if name not in named.names])
    specs = {
        name: (each.lower[i], each.upper[i], each.scale[i])
        for each in (named, optional)
        for i, name in enumerate(each.names)
    }
    parameters = [entry for name in model._params for entry in entries(model, name) if entry in specs]
    separate = (*separate, *model.species) if len(observations.times) > 1 else ()
    labels = {name: name for name in parameters if name not in separate}
    experiments = []
    for number, (title, times) in enumerate(zip(observations.experiments, observations.times, strict=True)):
        settings = dict.fromkeys(matched.absent[title], 0.0) | matched.conditions.get(title, {})
        settings |= conditions.get(title, {})
        own = with_values(model, settings)
        checked_span(own, times[0], times[-1])
        fixed = {entry for name in settings for entry in entries(model, name)}
        observed, places = observations.of_species(number, len(model.species)), {}
        # A species that starts at 0 and is never seen stays at 0, unless the user frees it by name.
        unseen = [name for name, u in zip(model.species, observed.T, strict=True) if not np.nansum(abs(u))]
        fixed |= {name for name in unseen if own.initial[name] == 0 and name in optional.names}
        for name in [*parameters, *model.species]:
            if name in specs and name not in fixed:
                label = f"{name}@{title}" if name in separate else name
                labels.setdefault(label, name)
                places[name] = list(labels).index(label)
        part = slice(*np.searchsorted(observations.experiment, [number, number + 1]))
        experiments.append(Experiment(own, places, times, observed, timetable(own, times, observed), part))
    for name in named.names:
        if not any(name in experiment.places for experiment in experiments):
            raise InputError(
                f"{name!r} is free, but conditions or the data fix it in every experiment. Drop one of them."
            )
    inferred = tuple(label for label, name in labels.items() if name in optional.names)
    warn_of_uncounted(observations, model.species, inferred)
    lower, upper, scale = np.array([specs[name] for name in labels.values()]).reshape(-1, 3).T
    values = Free(tuple(labels), lower, upper, scale)
    return SeriesStudy(observations, values, tuple(labels.values()), tuple(experiments))


def parse_conditions(conditions: Any, data: Any) -> dict[str, Mapping[str, Any]]:
    """The user's `conditions`, by the names of the experiments."""
    if conditions is None:
        return {}
    listed = range(len(data)) if isinstance(data, list | tuple) else [""]
    titles = list(data) if isinstance(data, Mapping) else listed
    if isinstance(conditions, list | tuple) and len(conditions) == len(titles):
        conditions = dict(zip(titles, conditions, strict=True))
    if not isinstance(conditions, Mapping) or not all(isinstance(c, Mapping) for c in conditions.values()):
        raise InputError(
            'conditions must give each experiment its fixed values, as in {"alone": {"predator": 0}}, '
            f"not {conditions!r:.60}."
        )
    spelt = str if isinstance(data, Mapping) else title_of
    return {spelt(name): values for name, values in conditions.items()}
