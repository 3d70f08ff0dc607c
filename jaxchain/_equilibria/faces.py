"""The faces to search: each is a set of present species, as an integer with bit i for species i."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from .._core.checks import species_index
from .._core.errors import InputError
from .._core.model import Model
from .._engines.model_batch import as_bits

MAX_SPECIES = 40
MAX_FACES = 4096


def check_size(model: Model) -> None:
    if len(model.species) > MAX_SPECIES:
        raise InputError(
            f"The search for equilibria takes up to {MAX_SPECIES} variables, but {model.name!r} has "
            f"{len(model.species)}. Use jaxchain.equilibrium to solve for one from a guess."
        )


def named_faces(model: Model, faces: Iterable[str | Sequence[str]] | None) -> np.ndarray | None:
    """The user's faces. Each is a list of species, or their names joined by "+"."""
    if faces is None:
        return None
    if isinstance(faces, str) or not isinstance(faces, Iterable) or not (faces := list(faces)):
        raise InputError('faces must be a list of communities, such as [("hare", "lynx"), ("hare",)].')
    flags = []
    for face in faces:
        if isinstance(face, str):
            face = [face] if face in model.species else [name.strip() for name in face.split("+") if name]
        names = list(face) if isinstance(face, Iterable) else [face]
        for name in names:
            species_index(name, model.species)
        flags.append([name in names for name in model.species])
    return np.unique(as_bits(np.array(flags) | model._definition.structure.signed))


def possible_faces(needs: np.ndarray, always: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (row, face) in which each species that needs food has some. All hold `always`."""
    if (needs == needs[0]).all():
        webs, which = needs[:1], np.zeros(len(needs), int)
    else:
        keys = np.ascontiguousarray(needs).view(f"V{needs[0].nbytes}").ravel()
        _, examples, which = np.unique(keys, return_index=True, return_inverse=True)
        webs = needs[examples]
    owners, faces = [], []
    for index, web in enumerate(webs.tolist()):
        members, allowed = np.flatnonzero(which == index), _fed_faces(tuple(web), always)
        owners.append(np.repeat(members, len(allowed)))
        faces.append(np.tile(allowed, len(members)))
    return np.concatenate(owners), np.concatenate(faces)


@functools.lru_cache(maxsize=256)
def _fed_faces(needs: tuple[int, ...], always: int) -> np.ndarray:
    # Each face starts out full and loses species one by one. What starves then stays starved.
    faces = np.array([(1 << len(needs)) - 1])
    for last in range(len(needs)):
        if not always >> last & 1:
            faces = np.concatenate([faces & ~(1 << last), faces])
        for species, food in enumerate(needs[: last + 1]):
            faces = faces[(faces >> species & 1 == 0) | (faces & food != 0)]
        if len(faces) > 16 * MAX_FACES:
            break
    if len(faces) > MAX_FACES:
        raise InputError(
            f"More than {MAX_FACES} sets of species could hold an equilibrium of this model, which is "
            "the most that are searched. Name those that matter, as in faces=[model.species]."
        )
    return faces
