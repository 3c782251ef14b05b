"""A short rational approximation of a fractional power."""

import numpy as np
from scipy import linalg

from spdefenics.blocks.block import Array
from spdefenics.runtime.errors import ComputationError

TOLERANCE = 1e-4


def inverse_power(power: float, low: float, high: float) -> tuple[Array, Array]:
    """Return positive c and d with λ^−power ≈ Σ c/(λ + d) on [low, high], for 0 < power < 1.

    The relative error is below `TOLERANCE`, and each term costs one sparse solve.
    """
    ratio = max(high / low, 10.0)
    lam = np.geomspace(1, ratio, 1000)[:, None]
    for count in range(2, 41):
        poles = _hermite_poles(power, ratio, count)
        terms = lam**power / (lam + poles)
        norms = terms.max(axis=0)
        weights = linalg.lstsq(terms / norms, np.ones(len(lam)))[0] / norms
        if abs(terms @ weights - 1).max() < TOLERANCE and min(weights.min(), poles.min()) > 0:
            return weights * low ** (1 - power), poles * low
    raise ComputationError(
        f"The noise's operator spans eigenvalues from {low:.3g} to {high:.3g}, too many for "
        'modes = "all". Give a number of modes, or a larger shift.'
    )


def _hermite_poles(power: float, ratio: float, count: int) -> Array:
    """Return the poles of the rational function that touches λ^−power at Zolotarev's points.

    They are the eigenvalues of a pencil of divided differences, and close to the best poles.
    """
    length = np.log(4 * ratio)
    along = length * (np.arange(count) + 0.5) / count
    logs = np.log(np.where(along < length / 2, np.cosh(along), ratio / np.cosh(length - along)))
    half = np.subtract.outer(logs, logs) / 2 + 1e-300

    def differences(exponent: float) -> Array:
        """Those of λ^exponent, with the powers of λ scaled out of rows and columns."""
        return np.sinh(exponent * half) / np.sinh(half)

    root = np.exp(logs / 2)
    scaled = root[:, None] * linalg.cholesky(differences(1 - power), lower=True)
    lower = linalg.cholesky(differences(power), lower=True)
    # Singular values span half the decades that eigenvalues would, so the small ones survive.
    return linalg.svdvals(linalg.solve_triangular(lower, scaled, lower=True))[::-1] ** 2
