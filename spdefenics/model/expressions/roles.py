"""What each kind of coefficient may depend on, and what shape and values it must have."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl import classes

from spdefenics.runtime.errors import InputError


@dataclass(frozen=True)
class _Role:
    """What a kind of coefficient may use besides x, and what to do if it uses more."""

    allowed: str
    advice: str
    unnamed: str | None = None  # in place of `allowed`, for a function's arguments by position


# A function that does not name its arguments is given x alone.
_IN_OPERATOR = _Role("t random unknown grad", "", unnamed="")
ROLES = {
    **dict.fromkeys("mabc", _IN_OPERATOR),
    "robin": _Role(
        "t random unknown normal", "It may depend on the unknowns' values only.", unnamed=""
    ),
    "f": _Role("t random unknown grad", ""),
    "g": _Role("t random unknown grad", ""),
    "u0": _Role("random", "The initial value may depend on position and random inputs only."),
    "dirichlet": _Role(
        "t random normal", "It prescribes the unknown; only flux may use the unknowns."
    ),
    "flux": _Role(
        "t random unknown normal", "It may depend on t, position and the unknowns' values."
    ),
    "integral": _Role("t random unknown grad", ""),
    "boundary integral": _Role("t random unknown grad normal", ""),
    "field": _Role(
        "t random unknown", "It is taken at nodes, where gradients jump. Use an integral."
    ),
}
WITH_POINTS = ("c", "f", "g", "u0", "integral")


def check_definite(key: str, a: np.ndarray) -> None:
    """Refuse a constant a that is neither 0 nor symmetric and positive definite."""
    matrix = np.atleast_2d(a)
    if np.abs(matrix - matrix.T).max() > 1e-12 * np.abs(matrix).max():
        raise InputError(f"{key}: {a.tolist()} is not symmetric. Make a[i][j] equal a[j][i].")
    eigenvalues = np.linalg.eigvalsh(matrix)
    if a.any() and eigenvalues[0] <= 1e-15 * abs(eigenvalues[-1]):
        raise InputError(
            f"{key}: {a.tolist()} is not positive definite. Give a positive number, or a "
            "symmetric matrix with positive eigenvalues."
        )


def shaped(key: str, template: Any, role: str, dim: int) -> Any:
    """Return a template in the shape that its role has in `dim` dimensions, or refuse it."""
    shape = template.ufl_shape
    if role == "b" and shape == ():
        if isinstance(template, classes.Zero):
            return ufl.zero((dim,))
        if dim == 1:
            return ufl.as_vector([template])
    special: dict[str, tuple[list[tuple[int, ...]], str]] = {
        "a": ([(), (dim, dim)], f"one value or a {dim} x {dim} matrix, written row by row"),
        "b": ([(dim,)], f"a vector of length {dim}, one value for each axis"),
    }
    shapes, expected = special.get(role, ([()], "one value"))
    if shape not in shapes or template.ufl_free_indices:
        found = f"a {'vector of length' if len(shape) == 1 else 'matrix of'} "
        found = found + " x ".join(map(str, shape)) if shape else "one value"
        raise InputError(f"{key}: expected {expected}, got {found}.")
    return template
