"""A short rational approximation of a fractional power."""

import itertools

import numpy as np

from spdefenics.errors import ComputationError
from spdefenics.fem.blocks import Array

TOLERANCE = 1e-4


def inverse_power(power: float, low: float, high: float) -> tuple[Array, Array]:
    """Return positive c and d with λ^−power ≈ Σ c/(λ + d) on [low, high], for 0 < power < 1.

    The relative error is below `TOLERANCE`, and each term costs one sparse solve.
    """
    from scipy.optimize import least_squares, nnls

    ratio = max(high / low, 10.0)
    lam = np.geomspace(1, ratio, 300)[:, None]

    def terms(log_poles: Array) -> Array:
        return lam**power / (lam + np.exp(log_poles))

    def fit(log_poles: Array) -> tuple[Array, Array]:
        columns = terms(log_poles)
        norms = columns.max(axis=0)
        weights = nnls(columns / norms, np.ones(len(lam)), maxiter=2000)[0] / norms
        return weights, columns @ weights - 1

    for count in itertools.takewhile(
        lambda n: n <= 40, itertools.count(int(np.log(ratio) / 2) + 1)
    ):
        start = np.linspace(-1.5, np.log(ratio) + 1.5, count)
        bounds = (-20, np.log(ratio) + 20)
        log_poles = least_squares(
            lambda p: fit(p)[1] / TOLERANCE, start, bounds=bounds, max_nfev=40
        ).x
        # Rounded poles make the result the same on every CPU, as the search itself is not.
        log_poles = np.round(log_poles * 16) / 16
        weights, errors = fit(log_poles)
        if abs(errors).max() < TOLERANCE:
            used = weights > 0
            return weights[used] * low ** (1 - power), np.exp(log_poles[used]) * low
    raise ComputationError(
        f"The noise's operator spans eigenvalues from {low:.3g} to {high:.3g}, too many decades for "
        'modes = "all". Give a number of modes, or a larger shift.'
    )
