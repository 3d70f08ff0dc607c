"""A job that needs no compiling, for tests of the runner and the store, and a model for real sweeps."""

import numpy as np

import jaxchain as jc
from jaxchain._batch.job import Job, Variable, status_variable
from jaxchain._core.status import flag_attributes
from jaxchain._engines.run import Choice


@jc.model(species={"x": 0.1}, params={"r": 1.0, "K": 2.0})
def logistic(t, u, p):
    return p.r * u * (1 - u / p.K)


def logistic_at(t, r, K=2.0, x=0.1):
    return K / (1 + (K / x - 1) * np.exp(-r * t))


class Toy(Job):
    """Doubles the sum of the swept values, and notes which rows it ran."""

    analysis, chunk_rows = "toy", 1

    def __init__(self, model=logistic, fail_at=None, **settings):
        self.model, self.settings, self.fail_at, self.ran = model, settings, fail_at, []
        self.coords = {"species": list(model.species)}
        self.variables = {
            "double": Variable(("species",)),
            "parity": Variable((), np.int64, flag_attributes(["even", "odd"], np.int64)),
            "status": status_variable(),
        }

    def prepare(self, values):
        return Choice("simd")

    def run(self, values, rows):
        if self.fail_at in rows:
            raise KeyboardInterrupt
        self.ran += rows
        total = sum((column.reshape(len(rows), -1).sum(1) for column in values.values()), np.zeros(len(rows)))
        return {
            "double": np.outer(2 * total, np.ones(len(self.model.species))),
            "parity": np.asarray(rows) % 2,
            "status": np.zeros(len(rows), np.int8),
        }


def snapshot(folder):
    """The content and time of change of every file."""
    files = filter(lambda path: path.is_file(), folder.rglob("*"))
    return {str(file.relative_to(folder)): (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


def contents(folder):
    return {name: content for name, (content, _) in snapshot(folder).items() if name != ".lock"}
