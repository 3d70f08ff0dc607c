"""The shape, coordinates and attributes of a batch's Dataset."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from .._core.designs import Design, Grid
from .._core.model import Model
from .._engines.run import Choice
from .job import Job

FORMAT_VERSION = 1


def result_attributes(analysis: str, model: Model, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What every Dataset records about its making. Structured values are JSON text, which NetCDF can hold."""

    def as_json(values: Mapping[str, Any]) -> str:
        return json.dumps(dict(values), default=lambda value: np.asarray(value).tolist())

    return {
        "format_version": FORMAT_VERSION,
        "jaxchain_version": __version__,
        "analysis": analysis,
        "model": model.name,
        "parameters": as_json(model.params),
        "initial": as_json(model.initial),
        "settings": as_json(settings),
    }


class Layout:
    """Where each row of a job's output goes."""

    def __init__(self, job: Job, design: Design, choice: Choice) -> None:
        self.job, self.design = job, design
        taken = {"row", *job.variables, *job.coords}
        # A swept name that the result already uses gets a prefix, and so overwrites nothing.
        self.labels: dict[str, str] = {}
        for name in design.names:
            label = name
            while label in taken or (label != name and label in design.names):
                label = f"swept_{label}"
            self.labels[name] = label
        is_grid = isinstance(design, Grid)
        self.batch_dims = tuple(self.labels[name] if is_grid else name for name in design.sizes)
        self.row_shapes = {
            name: tuple(len(job.coords[dim]) for dim in variable.dims)
            for name, variable in job.variables.items()
        }
        self.attrs = {
            **result_attributes(job.analysis, job.model, job.settings),
            "swept": json.dumps(list(self.labels.values())),
            "engine": choice.engine,
            **({"engine_reason": choice.reason} if choice.reason else {}),
        }

    @property
    def row_bytes(self) -> int:
        """The size of one row's output, with its swept values unless those lie on a grid."""
        variables = self.job.variables.items()
        output = sum(math.prod(self.row_shapes[name]) * np.dtype(v.dtype).itemsize for name, v in variables)
        swept = sum(8 * math.prod(values.shape[1:]) for values in self.design.rows(0, 0).values())
        return output + (0 if isinstance(self.design, Grid) else swept)

    def dataset(self, arrays: Mapping[str, np.ndarray], columns: Mapping[str, np.ndarray]) -> xr.Dataset:
        """From each variable and, unless the design is a grid, each swept column, all with rows first."""
        shape = tuple(self.design.sizes.values())
        variables = {
            name: (
                (*self.batch_dims, *v.dims),
                arrays[name].reshape(shape + self.row_shapes[name]),
                dict(v.attrs),
            )
            for name, v in self.job.variables.items()
        }
        coords: dict[str, Any] = {dim: np.asarray(labels) for dim, labels in self.job.coords.items()}
        for name, label in self.labels.items():
            if isinstance(self.design, Grid):
                coords[label] = self.design.axes[name]
            else:
                inner = (f"{label}_{axis}" for axis in range(columns[name].ndim - 1))
                coords[label] = (("row", *inner), columns[name])
        return xr.Dataset(variables, coords, self.attrs)
