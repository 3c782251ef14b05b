"""From a stated noise to its field on a mesh. Bases are found on rank 0 and shared."""

import functools
from typing import Any, Literal

import numpy as np
from scipy import linalg

from spdefenics.blocks.block import Array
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
from spdefenics.noise.regularity import NoiseReport, Weyl, decay, regularity, truncated_share
from spdefenics.noise.store import stored
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import on_root, share, together

MOST_DENSE = 1100  # dofs up to which modes = "all" is quicker by a full basis than by solves
MOST_BY_DEFAULT = 256
MOST_UNTRUNCATED = {1: np.inf, 2: 300_000, 3: 40_000}  # dofs up to which "all" can be the default
MOST_IN_FULL = 5000  # dofs up to which a full basis is found where no sparse method exists
_DEFAULT_LOSS = 0.01


def build_field(
    noise: Noise,
    forms: Forms,
    *,
    modes: Modes,
    damped: bool,
    direct: bool,
    direct_eigenproblem: bool,
) -> Field:
    """Collective. Return the field of `noise`, cut at `modes`, for the unknown of `forms`.

    `damped` says whether diffusion acts on it: not on an initial field, nor where a = 0.
    """
    bases: list[Array] = []

    def on_first_rank() -> tuple[NoiseReport, Any]:
        if isinstance(noise, ScalarNoise):
            report, q = NoiseReport(kind=noise.kind, modes=1, truncated_variance=0.0), np.ones(1)
            vectors = np.ones((forms.space.dofs, 1))
        elif isinstance(noise, SpectralNoise):
            spectrum = _Spectrum(noise, forms, damped, direct_eigenproblem)
            if (count := spectrum.count(modes)) is None:
                return spectrum.untruncated()
            report, q, vectors = spectrum.truncated(count)
        else:
            report, q, vectors = _kernel_basis(noise, forms, modes, damped)
        vectors *= np.sqrt(q)
        bases.append(np.ascontiguousarray(vectors))
        return report, q

    report, detail = on_root(on_first_rank)
    if isinstance(detail, np.ndarray):  # the variances of a basis; else the least eigenvalue
        return BasisField(forms.space, report, detail, share(bases.pop() if bases else None))
    assert isinstance(noise, SpectralNoise) and noise.r is not None
    with together():
        operator = forms.stiffness(laplacian=noise.operator == "laplacian")
        operator += noise.shift * forms.space.mass
    return UntruncatedField(forms.space, report, operator, forms.free, noise.r, detail, direct)


def has_sparse_form(noise: Noise) -> bool:
    """Say whether the noise is (shift + A)^-r, which can be untruncated on any mesh."""
    return isinstance(noise, SpectralNoise) and noise.r is not None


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
    if modes == "all" and most > MOST_IN_FULL and not has_sparse_form(noise):
        raise InputError(
            f'{noise.key}.modes: "all" would take a dense {most} x {most} matrix; only '
            "(shift + A)^-r has a sparse method. Give a number of modes, or leave it out."
        )


class _Spectrum:
    """The eigenproblem behind a spectral noise."""

    def __init__(self, noise: SpectralNoise, forms: Forms, damped: bool, direct: bool) -> None:
        if noise.operator == "problem" and not forms.equation.diffusive:
            raise InputError(f'{noise.key}.operator: a = 0 has no spectrum. Set it to "laplacian".')
        self._noise, self._forms, self._damped, self._direct = noise, forms, damped, direct
        self._dim, self._size = forms.space.domain.dim, len(forms.free)
        self._beta = regularity(noise, self._dim, damped=damped)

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
        if r is None or self._beta is None or self._beta <= 0:
            return MOST_BY_DEFAULT
        eigenvalues = self._pairs(32)[0]
        q = self._noise.weights(eigenvalues)
        for count in (32, 64, 128, MOST_BY_DEFAULT):
            if self._loss(eigenvalues, q, r, max(count, len(q))) <= _DEFAULT_LOSS:
                return count
        return "all" if self._size <= MOST_UNTRUNCATED[self._dim] else MOST_BY_DEFAULT

    def untruncated(self) -> tuple[NoiseReport, float]:
        """Return the report, and the least eigenvalue of shift + A."""
        noise = self._noise
        assert noise.r is not None
        lowest = self._pairs(1)[0][:1] if noise.r else np.ones(1)
        noise.weights(lowest)  # refuses an eigenvalue of 0
        report = NoiseReport(
            kind=noise.kind, modes=self._size, regularity=self._beta, truncated_variance=0.0
        )
        return report, float(lowest[0] + noise.shift)

    def truncated(self, count: int) -> tuple[NoiseReport, Array, Array]:
        """Return the report, the variances q and the vectors[dof, mode]."""
        noise = self._noise
        eigenvalues, inner = self._pairs(count)
        q = noise.weights(eigenvalues)
        vectors = np.zeros((self._forms.space.dofs, len(q)))
        vectors[self._forms.free] = inner
        listed = isinstance(noise.spectrum, tuple)
        r = noise.r if noise.r is not None or listed else decay(eigenvalues, q)
        beta = None if r is None else r + self._damped - self._dim / 2
        loss = 0.0 if listed or len(q) == self._size else None
        if loss is None and r is not None and beta is not None and beta > 0:
            loss = self._loss(eigenvalues, q, r, len(q))
        report = NoiseReport(
            kind=noise.kind,
            modes=len(q),
            eigenvalues=eigenvalues,
            regularity=beta,
            truncated_variance=loss,
        )
        return report, q, vectors

    def _loss(self, eigenvalues: Array, q: Array, r: float, modes: int) -> float:
        weyl, damping = self._weyl, self._damped * self._forms.symbols.problem.T
        if self._damped and self._noise.operator == "laplacian":  # the equation has its own a
            damping *= (weyl.volume / diffusive_volume(self._forms)) ** (2 / self._dim)
        shift = self._noise.shift
        return truncated_share(
            eigenvalues, q, modes=modes, r=r, shift=shift, weyl=weyl, damping=damping
        )

    @functools.cached_property
    def _weyl(self) -> Weyl:
        if self._noise.operator == "laplacian":
            return Weyl(self._dim, self._forms.space.domain.volume)
        return Weyl(self._dim, diffusive_volume(self._forms))

    @functools.cached_property
    def _pencil(self) -> tuple[Any, Any]:
        forms = self._forms
        return forms.stiffness(laplacian=self._noise.operator == "laplacian"), forms.space.mass

    def _pairs(self, count: int) -> tuple[Array, Array]:
        stiffness, mass = (each[self._forms.free][:, self._forms.free] for each in self._pencil)

        def compute() -> tuple[Array, Array]:
            scale = _least_linear_quotient(*self._pencil, self._forms.space.coordinates)
            return lowest_eigenpairs(
                stiffness, mass, count, dim=self._dim, direct=self._direct, scale=scale
            )

        return stored((stiffness, mass, count), compute)


def _least_linear_quotient(stiffness: Any, mass: Any, points: Array) -> float:
    """Return the least Rayleigh quotient of a linear function: about a / length²."""
    linear = points - points.mean(axis=0)
    linear /= abs(linear).max(axis=0)
    least = linalg.eigvalsh(linear.T @ (stiffness @ linear), linear.T @ (mass @ linear))[0]
    return float(least) if least > 0 else np.inf


def _kernel_basis(
    noise: MaternNoise | KernelNoise, forms: Forms, modes: Modes, damped: bool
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
    report = NoiseReport(
        kind=noise.kind,
        modes=len(q),
        regularity=regularity(noise, space.domain.dim, damped=damped),
        truncated_variance=max(0.0, float(1 - q.sum() / trace)),
    )
    return report, q, vectors
