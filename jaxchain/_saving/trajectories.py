"""One trajectory as a Dataset, which other programs can read, and back again for the plots."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._core.result import fields_of
from .._core.status import status_attributes
from .._simulation.trajectory import Trajectory
from .decode import Decoder
from .encode import Encoder

_ARRAYS = {
    "states": ("time", "species"),
    "log_states": ("time", "species"),
    "final": ("species",),
    "steps": (),
}
_SPELT_OUT = (*_ARRAYS, "ts", "status", "species", "method", "_settings", "_output_names", "_output_series")
# A CSV file has a line for each time, with the abundances and outputs.
NOT_IN_A_TABLE = ("log_states", "final", "steps")


def trajectory_dataset(trajectory: Trajectory) -> xr.Dataset:
    variables: dict[str, Any] = {
        name: (dims, np.asarray(getattr(trajectory, name))) for name, dims in _ARRAYS.items()
    }
    coords = {"time": np.asarray(trajectory.ts), "species": list(trajectory.species)}
    if outputs := trajectory.outputs:
        variables["outputs"] = (("time", "output"), np.column_stack(list(outputs.values())))
        coords["output"] = list(outputs)
    variables["status"] = ((), np.int8(trajectory.status), status_attributes())
    settings = json.dumps(trajectory.settings, default=lambda value: np.asarray(value).tolist())
    attrs = {"analysis": "simulate", "method": trajectory.method, "settings": settings}
    defaults = {field.name: field.default for field in dataclasses.fields(trajectory)}
    rest = {
        name: value
        for name, value in fields_of(trajectory).items()
        if name not in _SPELT_OUT and value is not defaults[name]
    }
    if rest:
        attrs["trajectory"] = json.dumps(Encoder().document(rest))
    return xr.Dataset(variables, coords, attrs)


def plain_dataset(content: Mapping[str, Any]) -> xr.Dataset:
    """From the JSON that `jaxchain simulate` writes."""
    variables: dict[str, Any] = {
        name: (_ARRAYS[name], np.array(content[name], float)) for name in ("states", "final")
    }
    coords = {"time": np.array(content["ts"], float), "species": content["species"]}
    if outputs := content.get("outputs"):
        variables["outputs"] = (("time", "output"), np.array(list(outputs.values()), float).T)
        coords["output"] = list(outputs)
    variables["status"] = ((), np.int8(content["status"]), status_attributes())
    keys = {"parameters": "params", "initial": "initial", "settings": "settings"}
    texts = {name: json.dumps(content.get(key, {})) for name, key in keys.items()}
    words = {name: content[name] for name in ("format_version", "model", "method")}
    return xr.Dataset(variables, coords, {"analysis": "simulate", **words, **texts})


def as_trajectory(result: Any) -> Any:
    """The `Trajectory` of a Dataset that `load` gave for one. Anything else is returned as it is."""
    if not isinstance(result, xr.Dataset) or result.attrs.get("analysis") != "simulate":
        return result
    states = result["states"].transpose(..., "time", "species").values
    with np.errstate(divide="ignore", invalid="ignore"):
        # Not every file has these.
        arrays = {
            "log_states": np.log(states),
            "final": np.full(states.shape[-1], np.nan),
            "steps": np.int64(-1),
        }
    fields: dict[str, Any] = {
        name: result[name].values if name in result else arrays[name] for name in arrays
    }
    if "outputs" in result:
        fields["_output_names"] = tuple(result["output"].values.tolist())
        fields["_output_series"] = tuple(result["outputs"].transpose("output", "time").values)
    if "trajectory" in result.attrs:
        rest = json.loads(result.attrs["trajectory"])
        known = {field.name for field in dataclasses.fields(Trajectory)}
        fields |= {
            k: v for k, v in Decoder(rest["definitions"], {}).value(rest["result"]).items() if k in known
        }
    fields |= {"ts": result["time"].values, "states": states, "status": result["status"].values}
    settings = tuple(json.loads(result.attrs.get("settings", "{}")).items())
    species = tuple(result["species"].values.tolist())
    return Trajectory(species=species, method=result.attrs["method"], _settings=settings, **fields)
