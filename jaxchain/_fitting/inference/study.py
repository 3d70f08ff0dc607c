"""What is fitted to what: the observed values, and the free values that are to explain them."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.definition import Definition, Parameters
from ..._core.errors import InputError, warn
from ..._core.extend import extended, function_key
from ..._core.free import Free
from ..._core.model import Model
from ..._core.outputs import output_value
from ..._core.structure.trace import Trace
from ..._core.validation import as_param

Source = int | str | Callable[..., Any]  # the number of a species, an output, or a function (t, u, p)

MOST_FREE = 300
# The logarithm that stands for a prediction of 0 or less.
LOG_OF_NOTHING = float(np.log(np.finfo(float).tiny))


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """The usable values of all experiments, as flat arrays in order of experiment and time.

    Communities at rest count as one experiment, with the numbers of their rows as its times.

    Attributes:
        series: The name of each observed quantity: a species, an output, or a key of `observe`, with
            "observed" in front if a species has that name too.
        sources: How the model gives each.
        experiments: Their names. A lone table is the experiment "".
        times: For each experiment its distinct times, beginning with the one at which the model starts.
        experiment: For each value, the number of its experiment.
        slot: For each value, the number of its time in that experiment.
        column: For each value, the number of its series.
        errors: For each value, its standard deviation, if the user gave a table of them.
        limits: For each value, its detection limit or minus infinity, if the user gave any.
        left_out: How many values were "missing", "zero" and "negative", and so not used.
        unused: The columns that match nothing.
        notes: What else was made of the table.
    """

    series: tuple[str, ...]
    sources: tuple[Source, ...]
    experiments: tuple[str, ...]
    times: tuple[np.ndarray, ...]
    experiment: np.ndarray
    slot: np.ndarray
    column: np.ndarray
    values: np.ndarray
    errors: np.ndarray | None
    limits: np.ndarray | None
    left_out: Mapping[str, int]
    unused: tuple[str, ...]
    time_name: str
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def time(self) -> np.ndarray:
        """The time of each value."""
        return np.concatenate([times[self.slot[self.experiment == i]] for i, times in enumerate(self.times)])

    @property
    def censored(self) -> np.ndarray:
        return np.zeros(len(self), bool) if self.limits is None else self.values < self.limits

    def of_species(self, experiment: int, count: int) -> np.ndarray:
        """The mean abundance as (time, species), with NaN where none was measured."""
        total, number = np.zeros((2, len(self.times[experiment]), count))
        for column, source in enumerate(self.sources):
            if isinstance(source, int):
                chosen = (self.experiment == experiment) & (self.column == column) & ~self.censored
                np.add.at(total[:, source], self.slot[chosen], self.values[chosen])
                np.add.at(number[:, source], self.slot[chosen], 1)
        return total / np.where(number, number, np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class Study(abc.ABC):
    """`owners` has the model's own name for each free value: "r" for "r@north"."""

    observations: Observations
    free: Free
    owners: tuple[str, ...]

    in_time: ClassVar[bool] = True  # whether the observations follow each other

    def __post_init__(self) -> None:
        if not 0 < len(self.free) <= MOST_FREE:
            remedy = (
                "For more, use jaxchain.simulate in your own optax loop."
                if self.free
                else "Name some in free."
            )
            raise InputError(f"A fit takes 1 to {MOST_FREE} free values, not {len(self.free):,}. {remedy}")

    @property
    @abc.abstractmethod
    def model(self) -> Model: ...

    @property
    def names(self) -> tuple[str, ...]:
        """The model's own names for all that is fitted."""
        return tuple(dict.fromkeys(self.owners))

    @property
    def curves(self) -> dict[str, Source]:
        """All that a fit predicts: the species, the outputs, and the series that a function observes."""
        own: dict[str, Source] = {name: i for i, name in enumerate(self.model.species)}
        own |= {name: name for name in self.model.outputs}
        return own | dict(zip(self.observations.series, self.observations.sources, strict=True))

    @property
    def curve_names(self) -> tuple[str, ...]:
        return tuple(self.curves)


@functools.lru_cache(maxsize=256)
def _observation_trace(definition: Definition, function: Callable[..., Any]) -> Trace:
    """Compiled code is kept by function, so what the function reads by name is fixed at its first use."""
    return definition.new_trace(function, f"observe {function_key(function)}")


def reading(model: Model, source: Source, t: Any, u: jax.Array, *, logarithmic: bool) -> jax.Array:
    """What a source predicts at the state `u`, or its logarithm."""
    if isinstance(source, int):
        value = u[source]
    elif isinstance(source, str):
        value = output_value(model, source, t, u)
    else:
        value = _observation_trace(model._definition, source)(t, jnp.asarray(u, float), model._params)
    value = jnp.asarray(value, float).reshape(())
    if not logarithmic:
        return value
    return jnp.where(value <= 0, LOG_OF_NOTHING, jnp.log(jnp.where(value <= 0, 1, value)))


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
        if changed := _observation_trace(model._definition, function).changed_names():
            warn(
                f"{', '.join(changed)} changed since the first use of observe[{name!r}], which keeps what it "
                "read then. Put what changes in observe_params, or define the function again."
            )
    return model
