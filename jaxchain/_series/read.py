"""Read a table of observed abundances."""

import os

import pandas as pd


def read_series(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file with one header row and time in its first column."""
    table = pd.read_csv(path).astype(float)
    return table.set_index(table.columns[0])
