"""Codes for sets of stable communities. A code depends on its own row alone, and can be read back.

A community is an integer with bit i for species i. With up to 5 species, a code has bit c set for each stable
community c. With more, its digits in base 2^(n+1) are c + 1, in rising order from the lowest digit.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

FAILED = -1
_MANY = -2
_BITS = 63
_MOST_FOR_BITS = 5
# With up to this many species, every possible regime is named in advance.
MOST_FOR_TABLE = 3


def regime_codes(owner: np.ndarray, community: np.ndarray, rows: int, species: int) -> np.ndarray:
    """The code of each row, from the row and the community of each stable equilibrium."""
    codes = np.zeros(rows, np.int64)
    if species <= _MOST_FOR_BITS:
        np.bitwise_or.at(codes, owner, 1 << community)
        return codes
    owner, community = np.divmod(np.unique(owner << species | community), 1 << species)
    digit = np.arange(len(owner)) - np.searchsorted(owner, owner)
    fits = (digit + 1) * (species + 1) <= _BITS
    np.bitwise_or.at(codes, owner[fits], (community[fits] + 1) << (digit[fits] * (species + 1)))
    codes[owner[~fits]] = _MANY
    return codes


def regime_name(code: int, species: Sequence[str]) -> str:
    """One word, as the CF convention asks: "x|x+y+z", "extinct" for the empty community, or "none"."""
    if code <= 0:
        return {0: "none", FAILED: "failed", _MANY: "many"}[code]
    count = len(species)
    if count <= _MOST_FOR_BITS:
        communities = [c for c in range(1 << count) if code >> c & 1]
    else:
        communities = [(code >> at) % (2 << count) - 1 for at in range(0, code.bit_length(), count + 1)]
    words = [re.sub(r"[\s|+]", "_", name) for name in species]
    members = sorted(
        ([i for i in range(count) if c >> i & 1] for c in communities), key=lambda m: (len(m), m)
    )
    return "|".join("+".join(words[i] for i in present) or "extinct" for present in members)


def regime_label(name: str, n_stable: float) -> str:
    """For a reader, who should also learn that one community has several stable states."""
    label = name.replace("|", " | ")
    return f"{label} ({n_stable:.0f} states)" if n_stable > name.count("|") + 1 else label


def regime_attributes(species: Sequence[str], codes: Iterable[int] = ()) -> dict[str, Any]:
    """CF attributes that name `codes`, and every other code too if there are few species."""
    listed = range(1 << (1 << len(species))) if len(species) <= MOST_FOR_TABLE else codes
    values = sorted({FAILED, 0, *listed})
    return {
        "flag_values": np.array(values, np.int64),
        "flag_meanings": " ".join(regime_name(code, species) for code in values),
    }
