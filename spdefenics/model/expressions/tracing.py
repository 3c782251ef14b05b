"""Calls a user's function once, on UFL placeholders, and explains the usual failures."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

from ufl.classes import Abs, Coefficient, Conditional, Expr, Operator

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
