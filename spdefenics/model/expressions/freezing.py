"""Takes a problem's own copy of the DOLFINx objects in a user's UFL expression."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, replace
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from spdefenics.model import values
from spdefenics.model.placeholders import ParameterSymbol, Symbol
from spdefenics.runtime.errors import InputError


def frozen(key: str, expression: Any, dim: int) -> Any:
    """Replace the user's Functions and Constants, which may change later, by their values."""
    if extract_type(expression, classes.VariableDerivative):
        expression = expand_derivatives(expression)
    mapping: dict[Any, Any] = {}
    for terminal in traverse_unique_terminals(expression):
        if isinstance(terminal, fem.Function):
            mapping[terminal] = _snapshot(key, terminal, dim)
        elif isinstance(terminal, fem.Constant):
            mapping[terminal] = _numbers(key, terminal.value)
        elif isinstance(terminal, classes.ScalarValue):
            values.number(key, terminal.value())
        elif isinstance(terminal, classes.FormArgument | classes.Constant):
            if not isinstance(terminal, Symbol | ParameterSymbol):
                raise InputError(
                    f"{key}: it holds a UFL symbol with no values, such as a test function. "
                    "Use the function's own arguments, numbers and DOLFINx Functions."
                )
        elif isinstance(terminal, classes.GeometricQuantity):
            _check_dimension(key, ufl.domain.extract_unique_domain(terminal), dim)
    return replace(expression, mapping) if mapping else expression


def _numbers(key: str, array: np.ndarray) -> Any:
    if array.ndim:
        return ufl.as_tensor([_numbers(key, row) for row in array])
    return ufl.as_ufl(values.number(key, array))


def _snapshot(key: str, function: fem.Function, dim: int) -> fem.Function:
    space = function.function_space
    if space.mesh.comm.size > 1:
        raise InputError(
            f"{key}: the Function lives on a mesh that is split between MPI ranks, but each "
            "rank needs all of it. Build it on domain.mesh, or make its mesh on MPI.COMM_SELF."
        )
    _check_dimension(key, space.mesh.ufl_domain(), dim)
    copy = function.collapse() if len(space.component()) else function.copy()
    if copy.x.array.dtype != np.float64 or not np.isfinite(copy.x.array).all():
        raise InputError(f"{key}: the Function's values must be finite, real and float64.")
    return copy


def _check_dimension(key: str, mesh: Any, dim: int) -> None:
    if mesh.geometric_dimension != dim:
        raise InputError(
            f"{key}: it is built on a mesh in {mesh.geometric_dimension}D, but the domain is "
            f"{dim}D. Build it on domain.mesh."
        )
