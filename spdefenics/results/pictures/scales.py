"""Colour scales that suit a field's values."""

import numpy as np
from matplotlib.colorizer import Colorizer
from matplotlib.colors import Normalize, PowerNorm

from spdefenics.results.field_space import Array


def value_range(values: Array) -> tuple[float, float]:
    """Return the least and the largest finite value, set apart if they are all but equal."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if high - low <= 1e-10 * abs(high):  # the field is constant, but for rounding
        reach = 0.05 * abs(high) or 1.0
        return low - reach, high + reach
    return low, high


def signed(values: Array) -> Colorizer:
    """Colour a field that has both signs, beyond a slight undershoot, symmetrically about zero."""
    low, high = value_range(values)
    reach = max(-low, high)
    if min(-low, high) > 0.15 * reach:
        return Colorizer("RdBu_r", Normalize(-reach, reach))
    return Colorizer("viridis", Normalize(low, high))


def peaked(values: Array) -> Colorizer:
    """Colour by the square root where a few tall peaks would leave all else dark."""
    low, high = value_range(values)
    if low > -0.01 * high and np.quantile(values, 0.95) < 0.2 * high:
        return Colorizer("viridis", PowerNorm(0.5, max(low, 0), high))
    return signed(values)


def for_snapshots(values: Array) -> list[Colorizer]:
    """Colour all times [time, dof] alike, unless a field would vanish beside the largest."""
    sizes = np.abs(values).max(axis=1)
    alike = ((sizes == 0) | (sizes >= sizes.max() / 4)).all()
    return [signed(values if alike else field) for field in values]


def positive(values: Array) -> Colorizer:
    """Colour a spread, from zero up."""
    return Colorizer("magma_r", Normalize(0, value_range(values)[1]))
