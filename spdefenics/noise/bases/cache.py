"""Eigenbases on disk: each is computed once, and again only if its file is damaged."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from spdefenics.runtime.errors import ComputationError, warn
from spdefenics.runtime.files import cache_folder, read_arrays, write_arrays
from spdefenics.runtime.layout import Layout

_METHOD = 4  # raise this when a change to the solvers alters the bases
_MOST_BYTES = 4e9


def cached(
    inputs: Sequence[Any], compute: Callable[[], tuple[Any, ...]], layout: Layout | None = None
) -> tuple[Any, ...]:
    """Return the arrays that `compute` makes from `inputs`, from the cache if they are there.

    Ranks that share a `layout` compute together, so each one's arrays depend on the inputs of all.
    """
    digest, layout = hashlib.sha256(bytes(_METHOD)), layout or Layout(0)
    for value in inputs:
        for part in (
            (value.indptr, value.indices, value.data) if sparse.issparse(value) else (value,)
        ):
            is_array = isinstance(part, np.ndarray)
            digest.update(np.ascontiguousarray(part).data if is_array else repr(part).encode())
    digest.update(b"".join(layout.of_all_ranks(digest.digest())))
    path = cache_folder("bases") / f"{digest.hexdigest()[:32]}.npz"
    stored = read_arrays(path)
    if layout.all(stored is not None) and stored is not None:
        with suppress(OSError):
            path.touch()
        return tuple(stored.values())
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
