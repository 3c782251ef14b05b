"""Python objects in a coefficient: a function is called once, on UFL placeholders, and DOLFINx
Functions and Constants are copied."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, replace
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, Coefficient, Conditional, Expr, Operator
from ufl.corealg.traversal import traverse_unique_terminals

from spdefenics.model import values
from spdefenics.model.placeholders import ParameterSymbol, Symbol
from spdefenics.runtime.errors import InputError

_ADVICE = (
    "It is called once, on UFL symbols and not on numbers or arrays. Use ufl.sin, ufl.exp and "
    "their kin for math.sin or np.sin, ufl.max_value(u, 0) for max(u, 0), "
    "ufl.conditional(x[0] < 0, 1, 0) for if or np.where, ufl.eq for ==, and x[0], x[1] for the "
    "coordinates."
)


class _NotANumber(BaseException):
    """Not an Exception, which UFL would swallow."""


@contextmanager
def _guarded_symbols() -> Iterator[None]:
    """Make float(u), `if u` and `u == 0` raise TypeError.

    UFL retries the first almost for ever, and answers the others silently: true and false. It
    has no switch for that, and a subclass would not do, since x[0] and 2*u are of its own classes.
    So those classes are patched, for as long as the user's function runs.
    """
    equals: dict[type, Any] = {kind: kind.__eq__ for kind in (Coefficient, Operator)}
    inside_ufl = 0

    def refuse(*_: Any) -> NoReturn:
        raise _NotANumber

    def equal(self: Any, other: Any) -> bool:
        if isinstance(other, int | float) and not inside_ufl:
            refuse()
        return next(eq(self, other) for kind, eq in equals.items() if isinstance(self, kind))

    def exempt(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            nonlocal inside_ufl
            inside_ufl += 1
            try:
                return method(*arguments)
            finally:
                inside_ufl -= 1

        return call

    replacements: list[tuple[type, str, Any]] = [
        (Coefficient, "evaluate", refuse),
        *((kind, "__bool__", refuse) for kind in equals),
        *((kind, "__eq__", equal) for kind in equals),
        # In these two, UFL itself compares a symbol with a number.
        (Conditional, "__new__", exempt(Conditional.__new__)),
        (Expr, "__pow__", exempt(Expr.__pow__)),
        (Abs, "__abs__", lambda self: self),  # UFL would make abs(abs(u)) its own operand
    ]
    with ExitStack() as stack:
        for replacement in replacements:
            stack.enter_context(_replaced(*replacement))
        try:
            yield
        except _NotANumber:
            raise TypeError("a symbol was used as a Python number") from None


@contextmanager
def _replaced(kind: type, name: str, method: Callable[..., Any]) -> Iterator[None]:
    original = vars(kind).get(name)
    setattr(kind, name, method)
    try:
        yield
    finally:
        if original is None:
            delattr(kind, name)
        else:
            setattr(kind, name, original)


def trace(
    key: str, function: Callable[..., Any], known: Mapping[str, Any], order: Sequence[str]
) -> Any:
    """Call `function` with the `known` values that it names, or else with those of `order`."""
    usage = f"Write it as lambda {', '.join(order)}: ..., or name just the arguments that it needs."
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"{key}: cannot tell the arguments of {function!r}. {usage}") from None
    kinds = inspect.Parameter
    required = [p for p in parameters if p.default is p.empty]
    names = [p.name for p in required if p.kind <= kinds.POSITIONAL_OR_KEYWORD]
    keywords = [p.name for p in required if p.kind == kinds.KEYWORD_ONLY]
    takes_any = any(p.kind == kinds.VAR_POSITIONAL for p in parameters)
    if takes_any or not known.keys() >= {*names, *keywords}:
        fits = len(names) <= len(order) if takes_any else len(names) == len(order)
        misplaced = any(a != b and a in order for a, b in zip(names, order, strict=False))
        if not fits or misplaced or not known.keys() >= {*keywords}:
            raise InputError(f"{key}: the function takes ({', '.join(names + keywords)}). {usage}")
        names = list(order)
    try:
        with _guarded_symbols():
            return function(*[known[n] for n in names], **{n: known[n] for n in keywords})
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"[:200].rstrip(".")
        raise InputError(f"{key}: the function failed ({cause}). {_ADVICE}") from error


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
