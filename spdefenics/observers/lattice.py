"""The nodes of a periodic box as a regular lattice, on which Fourier transforms apply."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space

MOST_SHELLS = 512
_EXACT_SHELLS = 8  # up to this many of the least spacing, each distinct length is a shell


@dataclass(frozen=True)
class Lattice:
    """`places[dof, axis]` are the nodes' whole coordinates in a box of these `lengths`."""

    places: NDArray[np.int64]
    shape: tuple[int, ...]
    lengths: Array

    @classmethod
    def of(cls, space: Space) -> Self | None:
        """Return the lattice, if the domain is a box, evenly meshed and periodic in every axis."""
        periods, nodes = abs(space.domain.periods), space.coordinates
        lengths = periods.sum(axis=0)
        if len(periods) != nodes.shape[1] or not np.isclose(lengths.prod(), space.domain.volume):
            return None
        shares = (nodes - nodes[0]) / lengths
        shape = tuple(len(np.unique((along + 1e-7).round(6) % 1)) for along in shares.T % 1)
        places = np.rint(shares * shape).astype(np.int64)
        if np.prod(shape) != space.dofs or abs(places - shares * shape).max() > 1e-4:
            return None
        return cls(places % shape, shape, lengths)

    @property
    def order(self) -> NDArray[np.int64]:
        """The dofs in the order of the lattice's flattened array."""
        return np.argsort(np.ravel_multi_index(tuple(self.places.T), self.shape))

    def offsets(self, units: Array) -> Array:
        """Return the length of each point's shortest offset from 0, in `units` along each axis."""
        along = [np.fft.fftfreq(n, 1 / n) * unit for n, unit in zip(self.shape, units, strict=True)]
        return np.asarray(np.linalg.norm(np.meshgrid(*along, indexing="ij"), axis=0).ravel())


def shells(lengths: Array, spacing: float) -> tuple[sparse.csr_array, Array, NDArray[np.intp]]:
    """Return the matrix that averages over each shell of like lengths, the shells' mean lengths,
    and their sizes. Short lengths are kept apart, since a curve is steepest there."""
    width = max(spacing, lengths.max() / (MOST_SHELLS - 128))
    near = lengths < (_EXACT_SHELLS + 0.5) * spacing
    far = _EXACT_SHELLS + 1 + np.rint(lengths / width)
    _, shell, sizes = np.unique(
        np.where(near, (lengths / spacing).round(6), far), return_inverse=True, return_counts=True
    )
    mean = sparse.csr_array((1 / sizes[shell], (shell, np.arange(len(lengths)))))
    return mean, mean @ lengths, sizes
