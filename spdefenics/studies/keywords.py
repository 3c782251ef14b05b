"""The settings as keywords of the studies' public functions."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from spdefenics.model.settings import SETTINGS
from spdefenics.runtime.errors import InputError, suggest
from spdefenics.studies.table import STUDIES, find_study


class UnexpectedKeyword(InputError, TypeError):
    """A study was given a keyword that it does not take, perhaps another study's."""


def takes_settings[**P, R](*also: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Spell out a function's `**settings` as keywords: those of every study, and `also`.

    `help` then shows them with their defaults, and any other keyword is refused.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        written = inspect.signature(function)
        *named, _ = written.parameters.values()
        shared = [
            _keyword(field)
            for name, field in SETTINGS.items()
            if name not in written.parameters and (field.metadata["every_study"] or name in also)
        ]
        signature = written.replace(parameters=[*named, *shared])

        @functools.wraps(function)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
            if unknown := [name for name in keywords if name not in signature.parameters]:
                raise UnexpectedKeyword(
                    f"{function.__qualname__.split('.')[0]}() got an unexpected keyword argument "
                    f"{unknown[0]!r}. {_remedy(unknown[0], signature.parameters)}"
                )
            signature.bind(*arguments, **keywords)
            return function(*arguments, **keywords)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return checked

    return decorate


def _keyword(field: dataclasses.Field[Any]) -> inspect.Parameter:
    default = None if callable(field.default_factory) else field.default
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=field.type,
    )


def _remedy(keyword: str, known: Iterable[str]) -> str:
    takers = [n for n in STUDIES if keyword in inspect.signature(find_study(n).function).parameters]
    if not takers:
        return suggest(keyword, known)
    *others, last = takers
    listed = f"{', '.join(others)} and {last}" if others else f"{last} alone"
    return f"It is for {listed}. Leave it out."
