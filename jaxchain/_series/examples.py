"""The series that ship with jaxchain."""

from importlib import resources

import pandas as pd

from .._core.errors import unknown_name
from .read import read_series

EXAMPLES = ("lynx_hare",)


def example_series(name: str = "lynx_hare") -> pd.DataFrame:
    """A published series to try a fit on, in the form that `read_series` returns.

    "lynx_hare" holds the Hudson's Bay Company's pelts of hare and lynx, in thousands, for 1900 to 1920.
    The records were discussed by C. G. Hewitt (1921). This table is P. Howard's (2009), by way of
    B. Carpenter's Stan case study (2018), under the BSD 3-Clause licence; `NOTICE` beside the data has more.

    Args:
        name: The series. There is one, "lynx_hare".

    >>> example_series("lynx_hare").loc[1900].to_dict()
    {'hare': 30.0, 'lynx': 4.0}
    """
    if name not in EXAMPLES:
        raise unknown_name("example series", name, EXAMPLES)
    with resources.as_file(resources.files(__package__) / "data" / f"{name}.csv") as path:
        return read_series(path)
