"""Names for the species of a built model."""

from collections.abc import Iterable

from .._core.errors import InputError


def species_names(given: Iterable[str] | None, count: int) -> tuple[str, ...]:
    """`count` distinct names: those given, or x1, x2, ..."""
    if given is None:
        return tuple(f"x{number}" for number in range(1, count + 1))
    ordered = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset)
    names = tuple(given) if ordered else ()
    if not all(isinstance(name, str) for name in names) or not len(names) == len(set(names)) == count:
        raise InputError(f"species must be a list of {count} different names, not {given!r:.80}.")
    return tuple(map(str, names))
