"""`jaxchain simulate`: one trajectory, or an ensemble of noisy ones."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from .._core.checks import finite_number
from .._core.errors import InputError, JaxchainError
from .._core.files import csv_text, json_text, write_text
from .._core.model import Model
from .._core.status import Status
from . import options, parsing
from .loading import load_model, plotted_species
from .output import check_outputs, note, print_json, save_plot

_POINTS = 1001  # as in `simulate`


def command(
    model: options.ModelName,
    scenario: options.Scenario = None,
    settings: options.Settings = None,
    force: options.Force = None,
    noise: options.Noise = None,
    t1: Annotated[float, typer.Option("--t1", metavar="TIME", help="The end of the run.")] = options.END,
    t0: options.T0 = 0.0,
    points: Annotated[int, typer.Option(metavar="N", help="How many evenly spaced times to keep.")] = _POINTS,
    rtol: options.Rtol = 1e-6,
    jumps: options.Jumps = None,
    extinct_below: options.ExtinctBelow = None,
    max_steps: options.MaxSteps = None,
    replicates: options.Replicates = None,
    seed: options.Seed = 0,
    dt: options.Dt = None,
    out: options.Out = None,
    as_json: options.Json = False,
    plot: options.Plot = None,
    phase: Annotated[bool, typer.Option("--phase", help="Plot a phase portrait, not a time series.")] = False,
    species: options.Species = None,
    log: options.Log = False,
) -> None:
    """Integrate a model through time. --out takes .csv, .json or .nc."""
    check_outputs(out, (".csv", ".json", ".nc"), plot)
    chosen = load_model(model, scenario, settings, force, noise)
    shown = plotted_species(chosen, species)
    if plot is None and (phase or species or log):
        raise InputError("--phase, --species and --log shape the figure. Add --plot FILE.")
    if phase and (log or replicates or len(shown or chosen.species[:3]) not in (2, 3)):
        raise InputError("--phase needs two or three species, and takes neither --log nor --replicates.")
    arguments = parsing.given(
        t0=t0,
        ts=np.linspace(finite_number("--t0", t0), finite_number("--t1", t1), parsing.points(points)),
        rtol=rtol,
        jumps=jumps,
        extinct_below=extinct_below,
        max_steps=max_steps,
        seed=seed,
        dt=dt,
    )
    from .. import plot as plots

    if replicates is not None:
        from .._simulation.sweep import sweep
        from .summary import require_a_good_row, show

        result = sweep(chosen, None, t1, keep="final", replicates=replicates, out=out, **arguments)
        show(result, as_json, out)
        require_a_good_row(result)
        if plot is not None:
            save_plot(plot, lambda: plots.ensemble(result, species=shown, log=log))
        return

    from .._simulation.simulate import simulate

    if points == _POINTS:  # so that a phase portrait may take more
        del arguments["ts"]
    trajectory = simulate(chosen, t1, **arguments)
    made_with = {
        "t0": t0,
        "t1": t1,
        "jumps": jumps or [],
        "extinct_below": extinct_below,
    } | trajectory.settings
    if as_json:
        print_json(_as_dict(chosen, trajectory, made_with))
    if int(trajectory.status) != Status.OK:
        raise JaxchainError("The run failed" + ", so no file was written" * bool(out or plot) + ".")
    if not as_json:
        print(trajectory)
    if out is not None:
        _write(out, chosen, trajectory, made_with)
    if plot is not None and phase:
        save_plot(plot, lambda: plots.phase_portrait(trajectory, species=shown))
    elif plot is not None:
        save_plot(plot, lambda: plots.time_series(trajectory, species=shown, log=log))


def _as_dict(model: Model, trajectory: Any, settings: dict[str, Any]) -> dict[str, Any]:
    fields = ("species", "method", "status", "final", "ts", "states", *["outputs"] * bool(trajectory.outputs))
    made_from = {"format_version": 1, "model": model.name, "params": model._params, "initial": model.initial}
    return made_from | {"settings": settings} | {field: getattr(trajectory, field) for field in fields}


def _write(path: Path, model: Model, trajectory: Any, settings: dict[str, Any]) -> None:
    if path.suffix.lower() == ".json":
        write_text(path, json_text(_as_dict(model, trajectory, settings), indent=None))
    elif path.suffix.lower() == ".csv":
        names = [*model.species, *trajectory.outputs]
        header = ["time_" if "time" in names else "time", *names]
        write_text(
            path, csv_text([header, *np.column_stack([trajectory.ts, trajectory._columns()]).tolist()])
        )
    else:
        from .._batch.layout import result_attributes
        from .._saving.save import save
        from .._saving.trajectories import trajectory_dataset

        save(
            trajectory_dataset(trajectory).assign_attrs(result_attributes("simulate", model, settings)), path
        )
    note(f"Wrote {path}")
