"""The posterior of a fit, as draws."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._core.errors import JaxchainError, warn
from ..._core.result import Result
from ..._core.tables import Table
from .bands import band, tails
from .convergence import effective_size, r_hat
from .density import posterior_density
from .nuts import Sampler, sample
from .objective import listed
from .uncertainty import Estimate

# The limits that Vehtari and others advise (Bayesian Analysis 16, 2021).
_MIXED, _ENOUGH_A_CHAIN = 1.01, 100
_BAND_DRAWS = 1000
# A minimum with a deviance this much higher has about a thousandth of the density.
_RIVALLING = 14.0
_UNLIMITED = 20.0  # factors of e between the ends of an interval


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Result):
    """Draws from the posterior of a fit's free values and of its noise.

    Attributes:
        samples: A variable for each free value and each number of the noise, over `chain` and `draw`.
        statistics: The sampler's own, likewise: `diverging`, `energy`, `lp`, `n_steps` and `acceptance_rate`.
        notes: What was assumed, and reasons for care.
        settings: How the draws were obtained.
    """

    samples: xr.Dataset
    statistics: xr.Dataset
    notes: tuple[str, ...]
    settings: Mapping[str, Any]
    _fit: Any

    @property
    def divergences(self) -> int:
        """How many draws ended a trajectory that the sampler could not follow."""
        return int(self.statistics["diverging"].sum())

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each value: its `mean`, `sd` and `median`; the ends `lo` and `hi` of its central
        interval; its `r_hat` and effective size `ess`; and the `divergences` of the whole run."""
        rows = {}
        for name, variable in self.samples.items():
            x = variable.to_numpy()
            limits = np.quantile(x, tails(level))
            rows[name] = (x.mean(), x.std(ddof=1), np.median(x), *limits, r_hat(x), effective_size(x))
        columns = ["mean", "sd", "median", "lo", "hi", "r_hat", "ess"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).assign(
            divergences=self.divergences
        )

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The central credible interval of each value, as the columns "lo" and "hi"."""
        return self.summary(level)[["lo", "hi"]]

    def band(
        self, ts: Any, level: float = 0.95, *, prediction: bool = False, experiment: Any = None
    ) -> pd.DataFrame:
        """The limits of each curve at each time, from up to 1,000 draws, under `["lo"]` and `["hi"]`.

        Args:
            ts: The times; for a fit to steady states, a table of communities.
            level: The share that lies between the limits, at any one time.
            prediction: Give the limits of a new observation, with its noise, for the observed series only.
            experiment: The experiment's name. By default, the first.
        """
        objective = self._fit._estimate.objective
        loss, free = objective.loss, objective.study.free
        draws = np.column_stack([variable.to_numpy().ravel() for variable in self.samples.values()])
        draws = draws[:: -(-len(draws) // _BAND_DRAWS)]
        noise = np.tile(loss.noise, (len(draws), 1))
        for group, values in zip(loss.groups, draws[:, len(free) :].T, strict=True):
            noise[:, group] = values[:, None]

        def observe(eta: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            each = dataclasses.replace(loss, noise=noise[rows].ravel())
            return each.draw(eta, np.arange(eta.size).reshape(eta.shape), 1.0, rng)

        z = free.to_coordinates(draws[:, : len(free)])
        return band(
            objective, z, ts, experiment, level, observe if prediction else None, self.settings["seed"]
        )

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics for ArviZ, which has to be installed."""
        try:
            import arviz
        except ImportError:
            raise JaxchainError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
        groups: dict[str, Any] = {"posterior": self.samples.copy(), "sample_stats": self.statistics.copy()}
        # From version 1 on, ArviZ works on xarray's own trees.
        return (
            arviz.InferenceData(**groups)
            if arviz.__version__.startswith("0.")
            else xr.DataTree.from_dict(groups)
        )

    def _for_saving(self, *, band: bool) -> "Posterior":
        return dataclasses.replace(self, _fit=self._fit._with_bands(self if band else None))

    def _data(self) -> dict[str, Any]:
        summary = self.summary().drop(columns="divergences").to_dict("index")
        return {
            "summary": summary,
            "divergences": self.divergences,
            "notes": self.notes,
            "settings": self.settings,
        }

    def _tables(self) -> list[Table]:
        rows = [
            (
                name,
                f"{row['mean']:.5g}",
                f"{row.sd:.3g}",
                f"{row.lo:.4g} to {row.hi:.4g}",
                f"{row.r_hat:.3f}",
                f"{row.ess:.0f}",
            )
            for name, row in self.summary().iterrows()
        ]
        title = f"Posterior from {self.samples.sizes['chain']} chains of {self.samples.sizes['draw']:,} draws"
        columns = ("name", "mean", "sd", "95% interval", "R-hat", "effective size")
        return [Table(title, columns, rows, [f"Divergences: {self.divergences}.", *self.notes])]


def draw_posterior(fit: Any, sampler: Sampler) -> Posterior:
    estimate, aliased = fit._estimate, getattr(fit, "alias", None) is not None
    objective = estimate.objective
    density = posterior_density(estimate)
    w, statistics = sample(density, sampler)
    values, dims = density.values_at(w), ("chain", "draw")
    names = [*objective.study.free.names, *objective.noise_names]
    coords = {dim: np.arange(size) for dim, size in zip(dims, w.shape, strict=False)}
    samples = xr.Dataset(
        {f"{name}_" if name in dims else name: (dims, values[..., i]) for i, name in enumerate(names)}, coords
    )
    kept = xr.Dataset({name: (dims, array) for name, array in statistics.items()}, coords)
    settings = {name: value for name, value in dataclasses.asdict(sampler).items() if name != "progress"}
    posterior = Posterior(samples, kept, (), {"sampler": "nuts", **settings}, fit)
    z = objective.study.free.to_coordinates(values[..., : len(estimate.z)]).reshape(-1, len(estimate.z))
    cautions = [*_sampling_cautions(posterior), *_shape_cautions(estimate, z, aliased)]
    if cautions:
        warn(" ".join(cautions))
    return dataclasses.replace(posterior, notes=(*cautions, *objective.prior_notes()))


def _sampling_cautions(posterior: Posterior) -> Iterator[str]:
    summary, (chains, draws) = posterior.summary(), posterior.statistics["diverging"].shape
    if posterior.divergences:
        yield (
            f"{posterior.divergences} of {chains * draws:,} draws were divergent, so part of the "
            "posterior may "
            "be missing. Raise target_accept, or give firmer priors."
        )
    if len(unmixed := summary[~(summary["r_hat"] <= _MIXED)]):
        yield (
            f"The chains disagree on {listed(unmixed.index)} (R-hat up to {unmixed['r_hat'].max():.3f}). "
            "Take more draws, or give firmer priors."
        )
    elif len(few := summary[~(summary["ess"] >= _ENOUGH_A_CHAIN * chains)]):
        yield f"The effective size is only {few['ess'].min():.0f} for {few['ess'].idxmin()}. Take more draws."


def _shape_cautions(estimate: Estimate, z: np.ndarray, aliased: bool) -> Iterator[str]:
    objective = estimate.objective
    free, names = objective.study.free, np.array(objective.study.free.names)
    flat = ~objective.priors.covers(len(free))
    unbounded = np.isinf(free.upper - free.lower) | (
        (free.sign != 0) & ((free.lower == 0) | (free.upper == 0))
    )
    if (loose := flat & unbounded & (estimate.unidentifiable | (np.ptp(z, axis=0) > _UNLIMITED))).any():
        yield f"The data do not limit {listed(names[loose])}, so the posterior means little without a prior."
    if len(others := estimate.others):
        rise = (objective.evaluate(others).loss - estimate.deviance) / estimate.dispersion[0]
        margin = z.std(axis=0)
        outside = (others < z.min(axis=0) - margin) | (others > z.max(axis=0) + margin)
        if (apart := outside[rise < _RIVALLING].any(axis=0) & ~loose).any():
            yield (
                "The fit met other minima that are about as good, with other values of "
                f"{listed(names[apart])}. "
                "The chains did not visit them, so this is the posterior around the best fit alone."
            )
    if aliased:
        yield "Faster rates fit as well (an alias). The chains did not visit that other minimum."
