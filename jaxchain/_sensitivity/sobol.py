"""Global sensitivity: the share of an outcome's variance that is due to each uncertain value.

The first-order index of value i is Var(E[Y | X_i]) / Var(Y), and its total index is E[Var(Y | all but X_i)] /
Var(Y). Both are estimated on a pick-and-freeze design (Saltelli and others, Computer Physics Communications
181, 2010).
"""

import json
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import numpy as np
import psutil
import xarray as xr
from numpy.typing import ArrayLike

from .._batch.layout import result_attributes
from .._core.checks import confidence_level, interval, whole_number
from .._core.errors import InputError, JaxchainError, unknown_name, warn
from .._core.model import Model, require_model
from .._core.status import Status
from .._core.values import locate, value_of
from .._integrators.integrate import MAX_STEPS
from .._simulation.sweep import KEEP, sweep


class Indices(NamedTuple):
    """Each has the axes (estimate, low end, high end), input, and then those of the output."""

    first_order: np.ndarray
    total: np.ndarray


def pick_and_freeze(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The blocks A, B, and for each input A with that one's column from B, as (block, sample, input)."""
    swapped = np.eye(a.shape[1], dtype=bool)[:, None, :]
    return np.concatenate([a[None], b[None], np.where(swapped, b, a)])


def estimate(values: np.ndarray, confidence: float) -> Indices:
    """Saltelli's estimator of first-order indices and Jansen's of total ones, from (block, sample, ...).

    Each index is a ratio of two means over the samples, so the delta method gives its interval.
    """
    a, b, *mixed = values - values[:2].mean(axis=(0, 1))
    spread = (a**2 + b**2) / 2
    variance = spread.mean(axis=0)
    variance = np.where(variance > 0, variance, np.nan)
    reach = NormalDist().inv_cdf((1 + confidence) / 2) / np.sqrt(len(a))

    def share(terms: np.ndarray) -> np.ndarray:
        index = terms.mean(axis=0) / variance
        half = reach * (terms - index * spread).std(axis=0, ddof=1) / variance
        return np.stack([index, index - half, index + half])

    return Indices(
        np.stack([share(b * (m - a)) for m in mixed], axis=1),
        np.stack([share((m - a) ** 2 / 2) for m in mixed], axis=1),
    )


def effective_samples(values: np.ndarray) -> np.ndarray:
    """About how many samples the variance of each output rests on. Few, if it has rare outliers."""
    spread = ((values[:2] - values[:2].mean(axis=(0, 1))) ** 2).sum(axis=0)
    squares = (spread**2).sum(axis=0)
    return spread.sum(axis=0) ** 2 / np.where(squares > 0, squares, np.nan)


_FEWEST_SAMPLES = 64
_FEWEST_EFFECTIVE = 20
# Leaving samples out makes the inputs dependent, which the estimators do not allow for.
_MOST_FAILED = 0.05
# An outcome that varies by less than this many times rtol shows only the solver's errors.
_SOLVER_NOISE = 10


def sobol(
    model: Model,
    ranges: Mapping[str, Any],
    t1: float,
    *,
    of: Literal["final", "minimum", "maximum", "average", "trajectory"] = "final",
    log: bool = False,
    samples: int = 4096,
    level: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    t0: float = 0.0,
    ts: ArrayLike | None = None,
    transient: float = 0.0,
    rtol: float = 1e-6,
    max_steps: int = MAX_STEPS,
    engine: str = "auto",
    threads: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Estimate first-order and total Sobol indices, with confidence intervals.

    A first-order index is the share of an outcome's variance that one value explains alone. A total index
    adds all its interactions with the others. This takes `samples * (len(ranges) + 2)` runs of `sweep`.

    Args:
        model: The model, with the values that stay fixed.
        ranges: For each uncertain parameter or initial abundance, `(lo, hi)` for a uniform distribution, or
            a frozen `scipy.stats` distribution. They vary independently.
        t1: The end of each run.
        of: The outcome, as in `sweep`'s `keep`.
        log: Analyse the outcome's logarithm, which suits abundances that span orders of magnitude.
        samples: The size of the base sample. It is rounded up to a power of 2.
        level: The level of the intervals; by default 0.95.
        confidence: Another name for `level`.
        seed: Seeds the scrambling of the sample.
        t0: The start of each run.
        ts: The times of the trajectory, which is then the outcome.
        transient: How long after `t0` minima, maxima and averages begin to count.
        rtol: The relative error allowed in each step.
        max_steps: The most steps that a run may take.
        engine: "simd", "xla" or "auto".
        threads: How many threads to use. By default, one for each core.
        progress: Whether to show progress on standard error.

    Returns:
        A Dataset with `first_order` and `total` along (`parameter`, `species`), the ends of their intervals
        (`first_order_low`, `first_order_high`, `total_low`, `total_high`), and the outcome's `mean` and
        `variance`. A trajectory has `time` first. An outcome that does not vary has NaN indices. The
        attributes `samples_used` and `samples_failed` count the base samples.

    Raises:
        JaxchainError: If more than 5% of the base samples have a failed run. Fewer are left out, with a
            warning.

    >>> import jaxchain as jc
    >>> result = jc.sobol(jc.models.rosenzweig_macarthur, {"r": (0.5, 2), "d": (0.24, 0.28)}, 500)
    >>> result["total"].sel(species="x").values.round(2).tolist()
    [0.0, 1.0]
    """
    _check_ranges(require_model(model), ranges)
    if of not in KEEP:
        raise unknown_name("outcome", of, KEEP)
    if ts is not None and of not in ("final", "trajectory"):
        raise InputError(f"ts makes the trajectory the outcome. Leave out ts, or of={of!r}.")
    outcome = of if ts is None else "trajectory"
    confidence = confidence_level(confidence, "confidence") if level is None else confidence_level(level)
    count = 1 << (whole_number("samples", samples, least=_FEWEST_SAMPLES) - 1).bit_length()
    over = _design(ranges, count, whole_number("seed", seed, least=0))
    runs = sweep(
        *(model, over, t1),
        keep=outcome,
        t0=t0,
        ts=ts,
        transient=transient,
        rtol=rtol,
        max_steps=max_steps,
        engine=engine,
        threads=threads,
        progress=progress,
    )
    good = _complete_samples(runs["status"].values.reshape(-1, count))
    values = runs[outcome].values.reshape(-1, count, *runs[outcome].shape[1:])[:, good]
    coords = {str(dim): runs[dim].values for dim in runs[outcome].dims[1:]}
    result = _dataset(values, coords, list(ranges), log, rtol, confidence)

    settings = {key: value for key, value in json.loads(runs.attrs["settings"]).items() if key != "keep"}
    settings |= {"of": outcome, "log": log, "samples": count, "confidence": confidence, "seed": seed}
    settings["ranges"] = {name: _describe(given) for name, given in ranges.items()}
    counts = {"samples_used": int(good.sum()), "samples_failed": int((~good).sum())}
    return result.assign_attrs(
        result_attributes("sobol", model, settings), engine=runs.attrs["engine"], **counts
    )


def _check_ranges(model: Model, ranges: Any) -> None:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError('ranges must map names to (lo, hi), such as {"K": (1, 5), "d": (0.1, 0.4)}.')
    for name in ranges:
        if shape := np.shape(value_of(model, name)):
            entry = f"{name}[{','.join('0' * len(shape))}]"
            raise InputError(
                f"{name!r} is an array. Give a range for each entry that varies, such as {entry!r}."
            )
    if len({locate(model, name) for name in ranges}) < len(ranges):
        raise InputError("ranges names one entry twice. Keep one.")


def _design(ranges: Mapping[str, Any], count: int, seed: int) -> dict[str, np.ndarray]:
    width = len(ranges)
    if 3 * 8 * count * width * (width + 2) > psutil.virtual_memory().available or count > 2**30:
        raise InputError(
            f"{count * (width + 2):,} runs do not fit in memory. Lower samples, or vary fewer names."
        )
    from scipy.stats import qmc

    # Half a cell keeps each point off 0, where a quantile may be infinite.
    unit = qmc.Sobol(2 * width, bits=30, rng=seed).random(count).reshape(count, 2, width) + 2.0**-31
    drawn = np.stack([_quantiles(name, ranges[name], unit[..., i]) for i, name in enumerate(ranges)], axis=-1)
    rows = pick_and_freeze(drawn[:, 0], drawn[:, 1]).reshape(-1, width)
    return dict(zip(ranges, rows.T, strict=True))


def _quantiles(name: str, given: Any, levels: np.ndarray) -> np.ndarray:
    if quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        return quantile(levels)
    lo, hi = interval(f"The range of {name!r}", given)
    return lo + (hi - lo) * levels


def _describe(given: Any) -> Any:
    if hasattr(given, "dist"):
        return {"distribution": given.dist.name, "args": given.args, **given.kwds}
    return type(given).__name__ if hasattr(given, "ppf") or hasattr(given, "icdf") else given


def _complete_samples(status: np.ndarray) -> np.ndarray:
    """Which base samples have no failed run, from the status as (block, sample)."""
    good = (status == Status.OK).all(axis=0)
    found = f"{(~good).sum():,} of {good.size:,} samples have a failed run"
    if (~good).mean() > _MOST_FAILED:
        cause = Status(int(np.bincount(status[status != Status.OK]).argmax()))
        raise JaxchainError(
            f"{found}, too many for Sobol indices. Narrow the ranges. Most {cause.explanation}."
        )
    if not good.all():
        warn(f"sobol: {found} and were left out. The indices are approximate, and cover the rest only.")
    return good


def _dataset(
    values: np.ndarray, coords: dict[str, Any], names: list[str], log: bool, rtol: float, confidence: float
) -> xr.Dataset:
    species = np.broadcast_to(coords["species"], values.shape[2:])
    # At the start of a trajectory nothing varies yet, which deserves no warning.
    start = (values == values[0, 0]).all(axis=(0, 1)) & ("time" in coords)
    undefined = (values <= 0).any(axis=(0, 1)) & log
    if log:
        values = np.log(np.where(undefined, 1, values))
    mean, peak = values[:2].mean(axis=(0, 1)), np.abs(values).max(axis=(0, 1))
    # Scaling keeps the squares of abundances near 1e-200 from underflowing.
    size = np.where(peak > 0, peak, 1)
    values = values / size
    deviation = values[:2].std(axis=(0, 1))
    steady = np.ptp(values, axis=(0, 1)) * size <= _SOLVER_NOISE * rtol * (1 if log else size)
    values[:, :, steady] = 0
    for flags, problem in (
        (undefined, "is not above 0 in some runs, so with log=True its indices are NaN"),
        (steady & ~undefined & ~start, "varies no more than the solver's error, so its indices are NaN"),
        (
            effective_samples(values) < _FEWEST_EFFECTIVE,
            "owes its variance to a few runs, so its indices and their intervals are unreliable. "
            "Raise samples, or pass log=True",
        ),
    ):
        if flags.any():
            when = " at some times" * ("time" in coords)
            warn(f"sobol: the outcome for {', '.join(dict.fromkeys(species[flags]))}{when} {problem}.")

    dims = ("parameter", *coords)
    variables = {
        f"{kind}{end}": (dims, array)
        for kind, arrays in estimate(values, confidence)._asdict().items()
        for end, array in zip(("", "_low", "_high"), arrays, strict=True)
    }
    for name, moment in (("mean", mean), ("variance", (deviation * size) ** 2)):
        variables[name] = (tuple(coords), np.where(undefined, np.nan, moment))
    return xr.Dataset(variables, {"parameter": names, **coords}).transpose(..., "parameter", "species")
