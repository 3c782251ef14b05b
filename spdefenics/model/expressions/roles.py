"""What each kind of coefficient may depend on, and what shape and values it must have."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes

from spdefenics.model.placeholders import Reads
from spdefenics.runtime.errors import InputError


class _Role(NamedTuple):
    """The fields of `Reads` that a kind of coefficient may not have, and advice if it does."""

    forbidden: tuple[str, ...]
    advice: str = ""


_STATE = ("grad", "unknowns", "integrals")
_IN_CELLS = _Role(("normal",))
ROLES = {
    **dict.fromkeys(["m", "a", "b", "c", "f", "g", "integral"], _IN_CELLS),
    "robin": _Role(("grad",), "It may depend on the unknowns' values only."),
    "u0": _Role(
        ("normal", "t", *_STATE), "The initial value may depend on position and random inputs only."
    ),
    "dirichlet": _Role(_STATE, "It prescribes the unknown; only flux may use the unknowns."),
    "flux": _Role(("grad",), "It may depend on t, position and the unknowns' values."),
    "boundary integral": _Role(()),
    "field": _Role(
        ("normal", "grad"), "It is taken at nodes, where gradients jump. Use an integral."
    ),
}
_WITH_POINTS = ("c", "f", "g", "u0", "integral")


def positional_arguments(role: str, unknowns: Sequence[str]) -> list[str]:
    """Return what a function is given if it does not name its arguments."""
    if role in ("m", "a", "b", "c", "robin", "u0"):
        return ["x"]
    return ["t", "x"] if role == "dirichlet" else ["t", "x", *unknowns]


def check_reads(key: str, reads: Reads, role: str) -> None:
    """Refuse a coefficient that depends on more than its role allows."""
    if reads.points and role not in _WITH_POINTS:
        raise InputError(
            f"{key}: delta cannot stand here. It is a point source in f or g, a sink in c, a "
            "release in u0, or a point value in an integral over the domain."
        )
    for field in ROLES[role].forbidden:
        if used := getattr(reads, field):
            name, advice = field if used is True else min(used), ROLES[role].advice
            if field == "normal":
                name, advice = "facet normal", "Only expressions on a boundary have one."
            raise InputError(f"{key}: it cannot depend on {name}. {advice}")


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


def shaped(key: str, expression: Any, role: str, dim: int) -> Any:
    """Return an expression in the shape that its role has in `dim` dimensions, or refuse it."""
    shape = expression.ufl_shape
    if role == "b" and shape == ():
        if isinstance(expression, classes.Zero):
            return ufl.zero((dim,))
        if dim == 1:
            return ufl.as_vector([expression])
    special: dict[str, tuple[list[tuple[int, ...]], str]] = {
        "a": ([(), (dim, dim)], f"one value or a {dim} x {dim} matrix, written row by row"),
        "b": ([(dim,)], f"a vector of length {dim}, one value for each axis"),
    }
    shapes, expected = special.get(role, ([()], "one value"))
    if shape not in shapes or expression.ufl_free_indices:
        kind = "a vector of length" if len(shape) == 1 else "a matrix of"
        given = f"{kind} {' x '.join(map(str, shape))}" if shape else "one value"
        raise InputError(f"{key}: expected {expected}, got {given}.")
    return expression
