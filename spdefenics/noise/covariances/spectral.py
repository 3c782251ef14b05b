"""Noise that is diagonal in the eigenfunctions of the problem's own operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.digest import digest_values
from spdefenics.model.expressions.array_formula import ArrayFormula
from spdefenics.model.noise import Modes, read_modes
from spdefenics.noise import untruncated
from spdefenics.noise.bases.cache import cached
from spdefenics.noise.bases.eigenbasis import least_linear_quotient, split_eigenpairs
from spdefenics.noise.bases.split import destroying
from spdefenics.noise.bases.truncation import DEFAULT_LOSS, decay, truncated_share
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.covariances.cellwise import CellwiseNoise
from spdefenics.noise.fields import BasisField, Field
from spdefenics.noise.kind import Kind
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import found_once, together
from spdefenics.solvers.spread import added_up

# Where `modes` is left out:
TRIAL_MODES, MOST_BY_DEFAULT = 32, 256
MOST_UNTRUNCATED = {2: 300_000, 3: 40_000}  # dofs up to which the choice may be "all"


@dataclass(frozen=True, kw_only=True)
class SpectralNoise(Kind):
    """Noise with covariance Q = (shift + A)^-r, in the eigenfunctions of A = -div(a grad).

    A has the problem's boundary conditions, made homogeneous.

    Args:
        r: The decay of the spectrum; 0 is white noise.
        modes: How many eigenfunctions to keep, or "all". Chosen from the mesh if left out.
        shift: Added to each eigenvalue. It must be positive in a sealed domain.
        operator: "laplacian" takes a = 1 for the noise.
        spectrum: The variances q_j, in place of `r`: a list, a function of the array of
            eigenvalues, or an expression in the eigenvalue `lam` and its number `j` = 1, 2, ...
        vector: Whether there is an independent copy for each axis.

    Example:
        >>> SpectralNoise(r=1).weights(np.array([2.0, 4.0]))
        array([0.5 , 0.25])
    """

    kind: ClassVar[str] = "spectral"
    can_be_shared: ClassVar[bool] = True
    numeric: ClassVar[tuple[str, ...]] = ("r", "shift")
    formulas: ClassVar[tuple[str, ...]] = ("spectrum",)
    r: float | None = None
    modes: Modes = None
    shift: float = 0.0
    operator: str = "problem"
    spectrum: Sequence[float] | Callable[[Array], Any] | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            modes=read_modes(self.modes),
            shift=values.non_negative("noise.shift", self.shift),
            operator=values.choice("noise.operator", self.operator, ("problem", "laplacian")),
        )
        if self.spectrum is None:
            if self.r is None:
                raise InputError(
                    "noise.r: it is missing. State how fast the spectrum decays, such as r = 1.5; "
                    "r = 0 is white noise."
                )
            self._set(r=values.non_negative("noise.r", self.r))
        elif self.r is not None or self.shift:
            raise InputError("noise.spectrum: it takes the place of r and shift. Leave them out.")
        elif not (callable(self.spectrum) or isinstance(self.spectrum, str)):
            if not values.is_list(self.spectrum):
                raise values.wrong("noise.spectrum", self.spectrum, "a list or an expression")
            listed = values.items("noise.spectrum", self.spectrum)
            if self.modes not in (None, len(listed)):
                raise InputError(
                    f"noise.modes: it is {self.modes}, but the spectrum lists {len(listed)} "
                    "values. Leave modes out."
                )
            spectrum = tuple(values.non_negative("noise.spectrum", q) for q in listed)
            self._set(spectrum=spectrum, modes=len(spectrum))

    def weights(self, eigenvalues: Array) -> Array:
        """Return the variance q_j of each mode, given the first eigenvalues of A, ascending."""
        eigenvalues = np.maximum(np.asarray(eigenvalues, dtype=float), 0)
        q = self._unchecked_weights(eigenvalues)
        if (bad := np.flatnonzero(~(np.isfinite(q) & (q >= 0)))).size:
            name, remedy = "spectrum", "Make it finite and not negative."
            if self.spectrum is None:
                name, remedy = "shift", "Give a positive shift."
            raise InputError(
                f"{self.key}.{name}: mode {bad[0] + 1}, with eigenvalue {eigenvalues[bad[0]]:.6g}, "
                f"would have the variance {q[bad[0]]:.6g}. {remedy}"
            )
        return q

    def check_operator(self, unknown: str, *, diffusive: bool, sealed: bool) -> None:
        if not diffusive and self.operator == "problem":
            raise InputError(
                f"{self.key}.operator: {unknown} has a = 0, so its operator has no spectrum. "
                f'Set operator = "laplacian", or give {unknown} no noise.'
            )
        if sealed and self.r and not self.shift:
            raise InputError(
                f"{self.key}.shift: with no Dirichlet or Robin boundary the first eigenvalue is 0, "
                "and its mode would have infinite variance. Give a positive shift, such as 1."
            )

    def regularity(self, dim: int, smoothing: float) -> float | None:
        return None if self.r is None else self.r + smoothing - dim / 2

    def remedy_for_roughness(self, shortfall: float) -> str:
        if self.r is None:
            return f"Let {self.key}.spectrum decay faster"
        return f"Raise {self.key}.r above {self.r + shortfall:g}"

    @property
    def needs_no_basis(self) -> bool:
        return self.r is not None

    def more_modes(self, modes: Modes) -> Modes:
        return modes if isinstance(self.spectrum, tuple) else super().more_modes(modes)

    def under_divergence(self) -> Kind:
        if self.r != 0 or isinstance(self.modes, int):
            return self
        white = CellwiseNoise(vector=self.vector)
        white._set(key=self.key)
        return white

    def capacity(self, site: Site) -> int:
        return site.free_count

    def choose_modes(self, site: Site) -> Modes:
        """Keep 99% of the solution's variance: by at most 256 modes, or else by all."""
        size, dim = site.free_count, site.space.domain.dim
        if size <= MOST_BY_DEFAULT or self.r == 0 or (dim == 1 and self.r is not None):
            return "all"
        if self.r is None:
            return MOST_BY_DEFAULT
        eigenvalues, vectors = self._eigenpairs(site, TRIAL_MODES)
        for count in (TRIAL_MODES, 64, 128, MOST_BY_DEFAULT):
            if self._loss(site, eigenvalues, vectors, count)[1] <= DEFAULT_LOSS:
                return count
        return "all" if size <= MOST_UNTRUNCATED[dim] else MOST_BY_DEFAULT

    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        if modes is None:  # what it takes to choose them
            modes = TRIAL_MODES
        if modes == "all" and self.r is not None and not untruncated.prefers_basis(size):
            return untruncated.cost(size, self.r)
        return Cost.of_eigenbasis(size, size.dofs if modes == "all" else min(modes, size.dofs))

    def _build(self, site: Site, modes: Modes) -> Field:
        modes = modes or found_once(lambda: self.choose_modes(site))
        size = site.size(site.free_count)
        if modes == "all" and self.r is not None and not untruncated.prefers_basis(size):
            return self._untruncated(site, self.r)
        count = modes if isinstance(modes, int) else site.free_count
        return BasisField.shared(site.space, lambda: self._basis(site, count))

    def _untruncated(self, site: Site, r: float) -> Field:
        def spectrum(count: int) -> tuple[Array, Array]:
            eigenvalues, vectors = self._eigenpairs(site, count)
            self.weights(eigenvalues[:1])  # refuses an eigenvalue of 0
            return self.shift + eigenvalues, vectors

        beta = self.regularity(site.space.domain.dim, site.smoothing)
        report = NoiseReport(kind=self.kind, modes=site.free_count, regularity=beta)
        with together():
            operator = self._stiffness(site) + self.shift * site.space.mass
        return untruncated.power_field(site, report, operator, r, spectrum, shifted=self.shift > 0)

    def _basis(self, site: Site, count: int) -> tuple[NoiseReport, Array, Array]:
        eigenvalues, vectors = self._eigenpairs(site, count)
        q, listed = self.weights(eigenvalues), isinstance(self.spectrum, tuple)
        r = self.r if self.r is not None or listed else decay(eigenvalues, q)
        whole = listed or len(q) == site.free_count
        overall, worst = (0.0, 0.0) if whole else self._loss(site, eigenvalues, vectors, len(q))
        report = NoiseReport(
            kind=self.kind,
            modes=len(q),
            eigenvalues=eigenvalues,
            regularity=None if r is None else r + site.smoothing - site.space.domain.dim / 2,
            truncated_variance=worst,
            overall_loss=overall,
            variances=q if callable(self.spectrum) else None,
        )
        return report, q, vectors

    def _loss(
        self, site: Site, eigenvalues: Array, vectors: Array, count: int
    ) -> tuple[float, float]:
        laplacian = self._takes_laplacian(site)
        spectrum = self._unchecked_weights
        return truncated_share(site, eigenvalues, vectors, spectrum, count, laplacian=laplacian)

    def _stiffness(self, site: Site) -> sparse.csr_array:
        if self.operator == "problem" and not site.forms.equation.diffusive:
            raise InputError(f'{self.key}.operator: a = 0 has no spectrum. Set it to "laplacian".')
        return site.forms.stiffness(laplacian=self._takes_laplacian(site))

    def _takes_laplacian(self, site: Site) -> bool:
        varying = site.forms.equation.varying_stiffness
        if varying and self.operator == "problem" and self.r != 0:  # white is white in any basis
            raise InputError(
                f"{self.key}.operator: {varying[0].key} depends on t, the unknowns or the sample, "
                'so the problem\'s operator has no one spectrum. Set operator = "laplacian".'
            )
        return self.operator == "laplacian" or bool(varying)

    def _eigenpairs(self, site: Site, count: int) -> tuple[Array, Array]:
        """Return at least `count` eigenvalues of A, and their vectors[dof, mode]."""
        space, free, direct = site.space, site.free, site.direct_eigenproblem
        whole = self._stiffness(site), space.mass
        stiffness, mass = (matrix[free][:, free] for matrix in whole)
        rows = space.layout.of(free)

        def compute() -> tuple[Array, Array]:
            scale = least_linear_quotient(*whole, space.coordinates, rows)
            with destroying(added_up(stiffness, rows), added_up(mass, rows)) as (K, M):
                numbers, dim = rows.numbers[rows.owned], space.domain.dim
                return split_eigenpairs(K, M, count, numbers, dim=dim, direct=direct, scale=scale)

        inputs = [stiffness, mass, count, direct]
        if rows.is_shared:
            inputs.append(rows.numbers)
        eigenvalues, inner = cached(inputs, compute, rows)
        vectors = np.zeros((space.dofs, len(eigenvalues)))
        vectors[free] = rows.spread(inner)
        return eigenvalues, vectors

    def _unchecked_weights(self, lam: Array) -> Array:
        def compute() -> Any:
            if self.r is not None:
                return (self.shift + lam) ** -self.r
            if callable(self.spectrum):
                return self.spectrum(lam.copy())
            if isinstance(self.spectrum, str):
                return self._formula()({"lam": lam, "j": np.arange(1.0, len(lam) + 1)})
            listed = np.array(self.spectrum)[: len(lam)]
            # The rest of a repeated eigenvalue's modes share the last variance.
            tied = np.isclose(lam[len(listed) :], lam[len(listed) - 1], rtol=1e-6, atol=0)
            return np.concatenate([listed, listed[-1] * tied])

        return self._call("spectrum", lam.shape, compute)

    def _formula(self) -> ArrayFormula:
        key = f"{self.key}.spectrum"
        return ArrayFormula(key, str(self.spectrum), self._parameters, ("lam", "j"))

    def _examine(self, domain: Domain) -> str:
        if callable(self.spectrum):
            return digest_values(self._unchecked_weights(np.geomspace(1e-8, 1e10, 2**15)))
        return self._formula().digest if isinstance(self.spectrum, str) else ""
