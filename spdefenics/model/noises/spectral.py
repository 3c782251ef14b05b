"""Noise that is diagonal in the eigenfunctions of the problem's own operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.digest import digest_values
from spdefenics.model.expressions.array_formula import ArrayFormula
from spdefenics.model.noise import Array, Modes, Noise, read_modes
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class SpectralNoise(Noise):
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
        q = self.unchecked_weights(eigenvalues)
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
    def needs_no_basis(self) -> bool:  # type: ignore[override]
        return self.r is not None

    def more_modes(self, modes: Modes) -> Modes:
        return modes if isinstance(self.spectrum, tuple) else super().more_modes(modes)

    def under_divergence(self) -> Noise:
        if self.r != 0 or isinstance(self.modes, int):
            return self
        white = CellwiseNoise(vector=self.vector)
        white._set(key=self.key)
        return white

    def unchecked_weights(self, lam: Array) -> Array:
        """Return the variances for these eigenvalues, which may be negative or not finite."""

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
            return digest_values(self.unchecked_weights(np.geomspace(1e-8, 1e10, 2**15)))
        return self._formula().digest if isinstance(self.spectrum, str) else ""


@dataclass(frozen=True, kw_only=True)
class CellwiseNoise(Noise):
    """White noise projected on a broken space that holds the test functions' gradients: for P1
    simplices, a constant in each cell. The load (dW, grad v) then has the stiffness matrix as its
    covariance, so the equilibrium is right down to the mesh's scale.

    Users state `r = 0`, and `SpectralNoise.under_divergence` returns this. The increment lives in
    `field.space.V`, which is not the unknowns' space.
    """

    kind: ClassVar[str] = "white"
    needs_no_basis: ClassVar[bool] = True

    def regularity(self, dim: int, smoothing: float) -> float:
        return smoothing - dim / 2

    def remedy_for_roughness(self, shortfall: float) -> str:
        return f"Raise {self.key}.r above {shortfall:g}"
