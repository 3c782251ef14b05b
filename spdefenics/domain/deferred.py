"""A refined domain that is stored as a coarse one, and built only if it is looked at."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spdefenics.domain.capacity import fits
from spdefenics.domain.domain import Domain
from spdefenics.domain.grid import Grid


class Deferred(Domain):
    """Stands for `coarse.refined(times)`, which may not fit on one rank."""

    def __init__(self, coarse: Domain, times: int) -> None:
        self._coarse, self._times, self._finer = coarse, times, {}

    @functools.cached_property
    def _grid(self) -> Grid:  # type: ignore[override]
        return self._coarse.refined(self._times)._grid

    @property
    def dim(self) -> int:
        return self._coarse.dim

    @property
    def ambient_dim(self) -> int:
        return self._coarse.ambient_dim

    @property
    def _coarsest(self) -> Domain:
        return self._coarse._coarsest


def can_be_built(domain: Domain) -> bool:
    """Say whether one rank has room for a domain's mesh."""
    if not isinstance(domain, Deferred):
        return True
    cells = math.log10(domain._coarse.cells) + domain._times * domain.dim * math.log10(2)
    return fits(cells, domain.dim)


def stored_arrays(domain: Domain) -> dict[str, NDArray[Any]]:
    """Return what a result or a checkpoint keeps of a domain."""
    if isinstance(domain, Deferred):
        return domain._coarse.to_arrays() | {"refine": np.array(domain._times)}
    return domain.to_arrays()


def stored_domain(arrays: Mapping[str, Any]) -> Domain:
    """Undo `stored_arrays`."""
    domain = Domain.from_arrays(arrays)
    return Deferred(domain, int(arrays["refine"])) if "refine" in arrays else domain
