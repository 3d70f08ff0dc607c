"""How large a table may be."""

from .._core.errors import InputError

MAX_BYTES = 20_000_000
MAX_UNPACKED_BYTES = 50_000_000
MAX_CELLS = 1_000_000
# A header is looked for among this many rows. header= reaches any.
SEARCHED_ROWS = 1000


def require_within(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"The table passes the limit of {limit:,} {unit}. "
            "Save just the rows and columns that you need, or load it with pandas."
        )
