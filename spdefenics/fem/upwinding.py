"""SUPG's weight as a formula, for a flow or a diffusion that changes during a run."""

from typing import Any

import ufl

_SLOWEST = 1e-90  # keeps 0/0 away where nothing flows


def weight(a: Any, b: Any, size: Any) -> Any:
    """Return h/2|b| (coth Pe − 1/Pe), as `Survey.tau` does cell by cell. a may be singular."""
    speed = ufl.sqrt(ufl.dot(b, b) + _SLOWEST**2)
    least = 1e-9 * speed * size
    if a.ufl_shape:
        inverse = ufl.inv(a + least * ufl.Identity(a.ufl_shape[0]))
        peclet = size * ufl.dot(b, inverse * b) / (2 * speed)
    else:
        peclet = size * speed / (2 * ufl.max_value(a, least))
    # For a small Pe the difference would be lost to rounding.
    decay = ufl.exp(-2 * peclet)
    exact = (1 + decay) / (1 - decay) - 1 / peclet
    upwinding = ufl.conditional(ufl.gt(peclet, 0.01), exact, peclet / 3 - peclet**3 / 45)
    return upwinding * size / (2 * speed)
