"""Calls a user's function once, on UFL placeholders, and explains the usual failures."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

from ufl.classes import Abs, Coefficient, Operator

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
def guarded_symbols() -> Iterator[None]:
    """Make float(u), `if u` and `u == 0` raise TypeError.

    UFL retries the first almost for ever, and answers the others silently: true and false.
    """
    equals: dict[type, Any] = {kind: kind.__eq__ for kind in (Coefficient, Operator)}

    def refuse(*_: Any) -> NoReturn:
        raise _NotANumber

    def asked_by_user() -> bool:
        return sys._getframe(2).f_globals.get("__name__", "").split(".")[0] != "ufl"

    def truth(self: Any) -> bool:
        return refuse() if asked_by_user() else True

    def equal(self: Any, other: Any) -> bool:
        if isinstance(other, int | float) and asked_by_user():
            refuse()
        return next(eq(self, other) for kind, eq in equals.items() if isinstance(self, kind))

    with ExitStack() as stack:
        stack.enter_context(_replaced(Coefficient, "evaluate", refuse))
        # UFL would make abs(abs(u)) its own operand.
        stack.enter_context(_replaced(Abs, "__abs__", lambda self: self))
        for kind in equals:
            stack.enter_context(_replaced(kind, "__bool__", truth))
            stack.enter_context(_replaced(kind, "__eq__", equal))
        try:
            yield
        except _NotANumber:
            raise TypeError("a symbol was used as a Python number") from None


@contextmanager
def _replaced(kind: type, name: str, method: Callable[..., Any]) -> Iterator[None]:
    own = vars(kind).get(name)
    setattr(kind, name, method)
    try:
        yield
    finally:
        if own is None:
            delattr(kind, name)
        else:
            setattr(kind, name, own)


def trace(
    key: str, function: Callable[..., Any], known: Mapping[str, Any], order: Sequence[str]
) -> Any:
    """Call `function` with the `known` values that it names, or else with those of `order`."""
    usage = f"Write it as lambda {', '.join(order)}: ..., or name just the arguments that it needs."
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"{key}: cannot tell the arguments of {function!r}. {usage}") from None
    required = [
        each
        for each in parameters
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    names = [each.name for each in required if each.kind != each.KEYWORD_ONLY]
    keywords = [each.name for each in required if each.kind == each.KEYWORD_ONLY]
    takes_any = any(each.kind == each.VAR_POSITIONAL for each in parameters)
    if takes_any or not known.keys() >= {*names, *keywords}:
        fits = len(names) <= len(order) if takes_any else len(names) == len(order)
        misplaced = any(a != b and a in order for a, b in zip(names, order, strict=False))
        if not fits or misplaced or not known.keys() >= {*keywords}:
            raise InputError(f"{key}: the function takes ({', '.join(names + keywords)}). {usage}")
        names = list(order)
    try:
        with guarded_symbols():
            return function(*[known[n] for n in names], **{n: known[n] for n in keywords})
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"[:200].rstrip(".")
        raise InputError(f"{key}: the function failed ({cause}). {_ADVICE}") from error
