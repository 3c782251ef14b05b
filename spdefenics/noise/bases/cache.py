"""Eigenbases on disk: each is computed once, and again only if its file is damaged."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from spdefenics.runtime.errors import ComputationError, warn
from spdefenics.runtime.files import cache_folder, read_arrays, write_arrays
from spdefenics.runtime.team import SOLO, Team

_METHOD = 3  # raise this when a change to the solvers alters the bases
_MOST_BYTES = 4e9


def cached(
    inputs: tuple[Any, ...], compute: Callable[[], tuple[Any, ...]], team: Team = SOLO
) -> tuple[Any, ...]:
    """Return the arrays that `compute` makes from `inputs`, from the cache if they are there.

    The ranks of a `team` compute together, so each one's arrays depend on the inputs of all.
    """
    digest = hashlib.sha256(bytes(_METHOD))
    for each in inputs:
        for part in (each.indptr, each.indices, each.data) if sparse.issparse(each) else (each,):
            is_array = isinstance(part, np.ndarray)
            digest.update(np.ascontiguousarray(part).data if is_array else repr(part).encode())
    if team.size > 1:
        digest.update(b"".join(team.everyones(digest.digest())))
    path = cache_folder("bases") / f"{digest.hexdigest()[:32]}.npz"
    found = read_arrays(path)
    if team.all(found is not None) and found is not None:
        with suppress(OSError):
            path.touch()
        return tuple(found.values())
    arrays = compute()
    try:
        write_arrays(path, {str(i): np.asarray(array) for i, array in enumerate(arrays)})
    except ComputationError:
        warn(f"The noise's basis could not be kept in {path.parent}. Free some space there.")
    _evict(path.parent)
    return arrays


def _evict(folder: Path) -> None:
    """Remove the bases that went unused longest, down to the cache's limit."""
    with suppress(OSError):
        files = sorted(folder.glob("*.npz"), key=lambda path: -path.stat().st_mtime)
        totals = np.cumsum([path.stat().st_size for path in files])
        for path, total in zip(files[1:], totals[1:], strict=True):
            if total > _MOST_BYTES:
                path.unlink()
