"""All that decides a run's result, so that a store is resumed only by the call that began it."""

import json
from typing import Any

import numpy as np

from ..._core.files import json_ready
from ..._core.fingerprint import digest, model_fingerprint
from ..designs import Design, Sample
from ..layout import Layout

VARIABLES = "the list of variables"
_MODEL = "the model's function"
_MOST_NAMED = 5


def identity(layout: Layout) -> dict[str, str]:
    """Each thing that matters, in the words that an error would use, with its value as text."""
    job = layout.job
    facts = {
        "the analysis": job.analysis,
        _MODEL: model_fingerprint(job.model._definition),
        "the list of species": job.model.species,
        **{f"the parameter {name!r}": value for name, value in job.model._params.items()},
        **{f"the initial abundance of {name!r}": value for name, value in job.model.initial.items()},
        **_batch_facts(layout.design),
        **{f"the setting {name}": value for name, value in job.settings.items()},
        **{f"the coordinate {name!r}": labels for name, labels in job.coords.items()},
        VARIABLES: list(job.variables),
        "the engine": layout.attrs["engine"],
        "dtype": layout.attrs["dtype"],
    }
    return {what: _as_text(value) for what, value in facts.items()}


def _batch_facts(design: Design) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "the kind of batch": type(design).__name__.lower(),
        "the list of swept names": design.names,
        "the shape of the batch": list(design.sizes.values()),
    }
    if isinstance(design, Sample):
        facts["the sample's seed"] = design.seed
        # Another version of scipy may scramble in another way.
        facts["the sample's start"] = digest(design.rows(0, min(design.count, 64)))
    spread = "range" if isinstance(design, Sample) else "list of values"
    return facts | {f"the {spread} of {name!r}": design.extent(name) for name in design.names}


def _as_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > 6:
        return f"{value.size:,} values with digest {digest(value)}"
    if isinstance(value, float | str):
        return str(value)
    return json.dumps(json_ready(value), sort_keys=True, ensure_ascii=False)


def differences(stored: dict[str, str], wanted: dict[str, str]) -> str:
    """What differs between the two, in a sentence; empty if nothing does."""
    found = [
        f"{what} has changed (or JAX, in another version, traces it differently)"
        if what == _MODEL
        else f"{what} is {stored.get(what, 'absent')} there and {wanted.get(what, 'absent')} here"
        for what in wanted | stored
        if stored.get(what) != wanted.get(what)
    ]
    more = [f"and {len(found) - _MOST_NAMED} more"] * (len(found) > _MOST_NAMED)
    return "; ".join(found[:_MOST_NAMED] + more)
