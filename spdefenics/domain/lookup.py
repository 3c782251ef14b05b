"""Find a region or a boundary by the name or number that a user gives."""

import re
from collections.abc import Sequence
from numbers import Real

import numpy as np

from spdefenics.domain.grid import Grid, Group
from spdefenics.domain.reference import Indices
from spdefenics.runtime.errors import InputError, suggest


def members(grid: Grid, kind: str, key: str | int) -> Indices:
    """Return the cells of the "region", or the sides of the "boundary", that `key` names."""
    by_kind = {"region": grid.regions, "boundary": grid.boundaries}
    groups = by_kind.pop(kind)
    if matches := _matching(key, groups):
        return np.unique(np.concatenate([group.members for group in matches]))
    if not groups:
        hint = "It has none: define physical groups in the mesh file, or pass its tags."
    elif isinstance(key, str) and not key.isdecimal():
        hint = suggest(key, [group.name for group in groups])
    else:
        listed = (g.name if g.name == str(g.number) else f"{g.name} ({g.number})" for g in groups)
        hint = f"Choose from: {', '.join(listed)}."
    for other_kind, others in by_kind.items():
        if any(group.name == key for group in others):
            hint = f"That is the name of a {other_kind}. {hint}"
    raise InputError(f"The domain has no {kind} {key!r}. {hint}")


def _matching(key: str | int, groups: Sequence[Group]) -> list[Group]:
    """Match by the exact name, else by the number, else by the name in any letter case."""
    if not isinstance(key, str):
        is_number = isinstance(key, Real) and not isinstance(key, bool)
        return [group for group in groups if is_number and group.number == key]
    if exact := [group for group in groups if group.name == key]:
        return exact
    if re.fullmatch(r"-?[0-9]{1,18}", key.strip()):
        return _matching(int(key), groups)
    loose = [group for group in groups if group.name.strip().casefold() == key.strip().casefold()]
    if len(names := sorted({group.name for group in loose})) > 1:
        raise InputError(
            f"{key!r} could be {' or '.join(map(repr, names))}. Match the letter case."
        )
    return loose
