"""How a problem is run: the keys of [run] that all studies share.

A new setting is one line in `Settings`. Studies, problem files, records and identities follow.
"""

import dataclasses
import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.runtime.errors import InputError

type Reader = Callable[[str, Any, Problem], Any]


def setting(
    read: Reader,
    default: Any,
    *,
    decisive: bool = True,
    every_study: bool = True,
) -> Any:
    """Declare a setting. `read(key, value, problem)` checks a value and returns it.

    A run resumes only with the same `decisive` settings. A stored run that lacks a setting has its
    default. Unless `every_study`, a study must ask for the setting by name in `takes_settings`.
    """
    facts = {"read": read, "decisive": decisive, "every_study": every_study}
    if callable(default):
        return dataclasses.field(default_factory=default, metadata=facts)
    return dataclasses.field(default=default, metadata=facts)


def _alone(read: Callable[..., Any], *arguments: Any, **options: Any) -> Reader:
    """Return a reader that has no use for the problem."""
    return lambda key, value, problem: read(key, value, *arguments, **options)


def _block_width(key: str, value: Any) -> int:
    if (width := values.count(key, value)) not in (8, 16, 32, 64, 128, 256):
        raise values.wrong(key, value, "8, 16, 32, 64, 128 or 256")
    return width


def _times(key: str, value: Any, problem: Problem) -> tuple[float, ...]:
    times = {values.number(key, stated, problem.parameters) for stated in values.items(key, value)}
    for time in times:
        if not 0 <= time <= problem.T * (1 + 1e-12):
            raise InputError(
                f"{key}: {time:.12g} is outside the run, from 0 to T = {problem.T:.12g}. "
                "Change the time, or equation.T."
            )
    return tuple(sorted({min(time, problem.T) for time in times}))


def _petsc_options(key: str, value: Any) -> dict[str, str | None]:
    options: dict[str, str | None] = {}
    for written, option in values.table(key, value).items():
        name = written.strip().lstrip("-").lower()
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,200}", name):
            raise values.wrong(key, written, "an option's name, such as ksp_type")
        if name in options:
            raise InputError(f"{key}.{written}: this key is given twice. Keep one.")
        if isinstance(option, bool):
            options[name] = str(option).lower()
        elif option is None or isinstance(option, str | numbers.Real):
            options[name] = None if option in (None, "") else str(option)
        else:
            raise values.wrong(f"{key}.{written}", option, "a word, a number, true or false")
    return options


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Checked settings. Those of a run are made once, by its `Setup`."""

    steps: int | None = setting(_alone(values.count), None)  # None leaves the time grid to choose
    samples: int = setting(_alone(values.count), 256, decisive=False)
    seed: int = setting(_alone(values.count, minimum=0), 0)
    refine: int = setting(_alone(values.count, minimum=0, maximum=30), 0)
    # A name or a user's object. `Setup` checks it, and puts the name to record in its place.
    scheme: Any = setting(lambda key, value, problem: value, "auto")
    degree: int = setting(_alone(values.count, maximum=2), 1)
    taming: bool = setting(_alone(values.flag), False)
    supg: bool | None = setting(_alone(values.flag), None)  # None leaves stabilisation to choose
    lumped: bool | None = setting(_alone(values.flag), None)
    # The scheme's bare recursion, with none of the measures that a problem may need.
    plain: bool | None = setting(_alone(values.flag), None)
    petsc_options: dict[str, str | None] = setting(_alone(_petsc_options), dict)
    block_width: int | None = setting(_alone(_block_width), None, decisive=False)
    memory_gb: float | None = setting(_alone(values.positive), None, decisive=False)
    ranks_per_sample: int = setting(_alone(values.count), 1)
    failures: str = setting(_alone(values.choice, ("stop", "censor")), "stop")
    keep_final: bool = setting(_alone(values.flag), False, every_study=False)
    # What is decisive is the steps that these round to.
    times: tuple[float, ...] | None = setting(_times, None, decisive=False, every_study=False)

    def describe(self) -> dict[str, Any]:
        """Return the settings as a result records them, in values that JSON can hold."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def identity(self) -> dict[str, Any]:
        """Return the part of `describe` that decides a sample's value."""
        fields = dataclasses.fields(self)
        decisive = {f.name: getattr(self, f.name) for f in fields if f.metadata["decisive"]}
        decisive["lumped"] = bool(self.lumped)
        if self.ranks_per_sample > 1:  # a seed gives the same numbers on any shared mesh
            decisive["ranks_per_sample"] = "several"
        return decisive


SETTINGS = {field.name: field for field in dataclasses.fields(Settings)}


def parse_settings(problem: Problem, /, **run: Any) -> Settings:
    """Return the checked settings, given the keys of [run]. None is the default."""
    stated = {k: v for k, v in values.table("run", run, SETTINGS).items() if v is not None}
    checked = {k: SETTINGS[k].metadata["read"](f"run.{k}", v, problem) for k, v in stated.items()}
    return Settings(**checked)
