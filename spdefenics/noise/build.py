"""From a stated noise to its field on a mesh. Bases are found on rank 0 and shared."""

import functools
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from spdefenics.errors import InputError
from spdefenics.fem.blocks import Array
from spdefenics.fem.forms import Forms
from spdefenics.fem.survey import diffusive_volume
from spdefenics.model.noise import (
    KernelNoise,
    MaternNoise,
    Modes,
    Noise,
    ScalarNoise,
    SpectralNoise,
)
from spdefenics.noise.eigenbasis import lowest_eigenpairs
from spdefenics.noise.fields import BasisField, Field, UntruncatedField
from spdefenics.noise.karhunen import karhunen_loeve
from spdefenics.noise.regularity import NoiseReport, Weyl, decay, truncated_share
from spdefenics.noise.store import stored
from spdefenics.parallel import on_root, share, together

MOST_DENSE = 1100  # dofs up to which modes = "all" is quicker by a full basis than by solves
MOST_BY_DEFAULT = 256
MOST_IN_FULL = 5000  # dofs up to which a full basis is found where no sparse method exists
_DEFAULT_LOSS = 0.01


def build_field(
    noise: Noise, forms: Forms, *, modes: Modes, direct: bool, direct_eigenproblem: bool
) -> Field:
    """Collective. Return the field of `noise`, cut at `modes`, for the unknown of `forms`."""
    bases: list[Array] = []

    def on_first_rank() -> tuple[NoiseReport, Any]:
        if isinstance(noise, ScalarNoise):
            report, q = NoiseReport(kind=noise.kind, modes=1), np.ones(1)
            vectors = np.ones((forms.space.dofs, 1))
        elif isinstance(noise, SpectralNoise):
            spectrum = _Spectrum(noise, forms, direct_eigenproblem)
            if (count := spectrum.count(modes)) is None:
                return spectrum.untruncated()
            report, q, vectors = spectrum.truncated(count)
        else:
            report, q, vectors = _kernel_basis(noise, forms, modes)
        vectors *= np.sqrt(q)
        bases.append(np.ascontiguousarray(vectors))
        return report, q

    report, detail = on_root(on_first_rank)
    if report.modes != "all":
        return BasisField(forms.space, report, detail, share(bases.pop() if bases else None))
    assert isinstance(noise, SpectralNoise) and noise.r is not None
    with together():
        operator = forms.stiffness(laplacian=noise.operator == "laplacian")
        operator += noise.shift * forms.space.mass
    return UntruncatedField(forms.space, report, operator, forms.free, noise.r, detail, direct)


def capacity(noise: Noise, forms: Forms) -> int:
    """Return how many modes the mesh holds."""
    return len(forms.free) if isinstance(noise, SpectralNoise) else forms.space.dofs


def _require_capacity(noise: Noise, forms: Forms, modes: Modes) -> None:
    most = capacity(noise, forms)
    if most == 0:
        raise InputError(
            f"{noise.key}: the mesh has no node inside its Dirichlet boundary, so it holds no "
            "mode. Use a finer mesh."
        )
    if isinstance(modes, int) and modes > most:
        raise InputError(
            f"{noise.key}.modes: {modes} is more than the {most} that this mesh holds. "
            f'Give at most {most} or "all", or use a finer mesh.'
        )
    sparse_method = isinstance(noise, SpectralNoise) and noise.r is not None
    if modes == "all" and most > MOST_IN_FULL and not sparse_method:
        raise InputError(
            f'{noise.key}.modes: "all" would take a dense {most} x {most} matrix; only '
            "(shift + A)^-r has a sparse method. Give a number of modes, or leave it out."
        )


class _Spectrum:
    """The eigenproblem behind a spectral noise."""

    def __init__(self, noise: SpectralNoise, forms: Forms, direct: bool) -> None:
        self._noise, self._forms, self._direct = noise, forms, direct
        self._dim, self._size = forms.space.domain.dim, len(forms.free)

    def count(self, modes: Modes) -> int | None:
        """Return how many eigenpairs to find, or None for all of them by sparse solves."""
        _require_capacity(self._noise, self._forms, modes)
        r = self._noise.r
        if modes is None:
            modes = self._default_modes()
        if modes != "all":
            return int(modes)
        return None if r is not None and self._size > MOST_DENSE else self._size

    def _default_modes(self) -> int | Literal["all"]:
        """Keep 99% of the solution's variance: by at most 256 modes, or else by all."""
        r = self._noise.r
        if self._size <= MOST_BY_DEFAULT or (self._dim == 1 and r is not None):
            return "all"
        if r is None or r + 1 <= self._dim / 2:
            return MOST_BY_DEFAULT
        eigenvalues = self._pairs(32)[0]
        q = self._noise.weights(eigenvalues)
        for count in (32, 64, 128, MOST_BY_DEFAULT):
            if self._loss(eigenvalues, q, r, max(count, len(q))) <= _DEFAULT_LOSS:
                return count
        return "all" if self._size <= (300_000 if self._dim == 2 else 40_000) else MOST_BY_DEFAULT

    def untruncated(self) -> tuple[NoiseReport, float]:
        """Return the report, and the least eigenvalue of shift + A."""
        noise = self._noise
        assert noise.r is not None
        lowest = self._pairs(1)[0][:1] if noise.r else np.ones(1)
        noise.weights(lowest)  # refuses an eigenvalue of 0
        report = NoiseReport(kind=noise.kind, modes="all", regularity=noise.r + 1 - self._dim / 2)
        return report, float(lowest[0] + noise.shift)

    def truncated(self, count: int) -> tuple[NoiseReport, Array, Array]:
        """Return the report, the variances q and the vectors[dof, mode]."""
        noise = self._noise
        eigenvalues, inner = self._pairs(count)
        q = noise.weights(eigenvalues)
        vectors = np.zeros((self._forms.space.dofs, len(q)))
        vectors[self._forms.free] = inner
        report = NoiseReport(kind=noise.kind, modes=len(q), eigenvalues=eigenvalues)
        r = noise.r
        if r is None and not isinstance(noise.spectrum, tuple):
            r = decay(eigenvalues, q)
        if r is not None:
            beta = r + 1 - self._dim / 2
            loss = self._loss(eigenvalues, q, r, len(q)) if beta > 0 else None
            loss = 0.0 if len(q) == self._size else loss
            report = replace(report, regularity=beta, truncated_variance=loss)
        return report, q, vectors

    def _loss(self, eigenvalues: Array, q: Array, r: float, modes: int) -> float:
        T, shift = self._forms.symbols.problem.T, self._noise.shift
        return truncated_share(eigenvalues, q, modes=modes, r=r, shift=shift, weyl=self._weyl, T=T)

    @functools.cached_property
    def _weyl(self) -> Weyl:
        if self._noise.operator == "laplacian":
            return Weyl(self._dim, self._forms.space.domain.volume)
        return Weyl(self._dim, diffusive_volume(self._forms))

    @functools.cached_property
    def _pencil(self) -> tuple[Any, Any]:
        forms, free = self._forms, self._forms.free
        stiffness = forms.stiffness(laplacian=self._noise.operator == "laplacian")
        return stiffness[free][:, free], forms.space.mass[free][:, free]

    def _pairs(self, count: int) -> tuple[Array, Array]:
        stiffness, mass = self._pencil
        return stored(
            (stiffness, mass, count),
            lambda: lowest_eigenpairs(stiffness, mass, count, dim=self._dim, direct=self._direct),
        )


def _kernel_basis(
    noise: MaternNoise | KernelNoise, forms: Forms, modes: Modes
) -> tuple[NoiseReport, Array, Array]:
    _require_capacity(noise, forms, modes)
    space = forms.space
    count = space.dofs if modes == "all" else modes
    points, diagonal = space.coordinates, space.mass.diagonal()
    weights = diagonal * (space.mass.sum() / diagonal.sum())  # positive for P2 too, unlike row sums
    # A kernel in Python may depend on anything, so the key holds its values on this very mesh.
    probes = noise.covariance(points, points[:: max(1, len(points) // 3)])
    q, vectors, trace = stored(
        (noise.identity(), probes, points, weights, count),
        lambda: karhunen_loeve(noise.covariance, points, weights, count),
    )
    finite = isinstance(noise, MaternNoise) and noise.smoothness < np.inf
    report = NoiseReport(
        kind=noise.kind,
        modes=len(q),
        regularity=noise.smoothness + 1 if isinstance(noise, MaternNoise) and finite else None,
        truncated_variance=max(0.0, float(1 - q.sum() / trace)),
    )
    return report, q, vectors
