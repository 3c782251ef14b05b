"""The exceptions and the warning that the package raises on purpose."""

import difflib
import os
import warnings
from collections.abc import Iterable

_OTHER_NAMES = {"neumann": "flux", "dt": "steps", "paths": "samples", "mesh": "file"}


class Error(Exception):
    """Base of the package's exceptions. The message names the cause and the remedy."""

    exit_code = 1


class InputError(Error, ValueError):
    """The problem, a setting, a file or a folder cannot be used as given."""

    exit_code = 2


class ComputationError(Error, RuntimeError):
    """A computation failed: a sample is not finite, a solver diverged or a write failed."""


class SampleFailed(ComputationError):
    """A sample has no solution under the scheme in use."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped a study. Its work is saved if it has an output folder."""

    def __init__(self, message: str, exit_code: int = 130) -> None:
        super().__init__(message, exit_code)
        self.exit_code = exit_code

    def __str__(self) -> str:
        return str(self.args[0])


class StudyWarning(UserWarning):
    """The study runs, but its answer needs care."""


def warn(message: str) -> None:
    """Issue a `StudyWarning`, from the user's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    warnings.warn(message, StudyWarning, skip_file_prefixes=(package,))


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest choice, or else lists them all."""
    by_lower = {choice.lower(): choice for choice in choices}
    if (usual := _OTHER_NAMES.get(word.lower())) in by_lower:
        return f"Did you mean {usual!r}?"
    if near := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean {by_lower[near[0]]!r}?"
    return f"Choose from: {', '.join(by_lower.values())}." if by_lower else "There are none."
