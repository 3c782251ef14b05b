"""How a problem is run: the keys of [run] that all studies share."""

import dataclasses
import numbers
import re
from dataclasses import dataclass
from typing import Any

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Checked settings; `parse_settings` makes them."""

    steps: int
    samples: int = 256
    seed: int = 0
    refine: int = 0
    scheme: str = "euler"
    degree: int = 1
    taming: bool = False
    supg: bool = False
    petsc_options: dict[str, str | None] = dataclasses.field(default_factory=dict)
    block_width: int | None = None
    memory_gb: float | None = None
    times: tuple[float, ...] | None = None


SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))


def parse_settings(problem: Problem, /, **run: Any) -> Settings:
    """Read the keys of [run]. A value of None stands for the default."""
    readers: dict[str, Any] = {
        "steps": values.count,
        "samples": values.count,
        "seed": lambda key, value: values.count(key, value, minimum=0),
        "refine": lambda key, value: values.count(key, value, minimum=0, maximum=30),
        "scheme": lambda key, value: values.choice(key, value, ("euler", "imex-euler")),
        "degree": lambda key, value: values.count(key, value, maximum=2),
        "taming": values.flag,
        "supg": values.flag,
        "petsc_options": _petsc_options,
        "block_width": _block_width,
        "memory_gb": values.positive,
        "times": lambda key, value: _times(key, value, problem),
    }
    stated = {k: v for k, v in values.table("run", run, SETTINGS).items() if v is not None}
    if "steps" not in stated:
        raise InputError("run.steps: it is missing. State the number of time steps, such as 100.")
    return Settings(**{name: readers[name](f"run.{name}", each) for name, each in stated.items()})


def _block_width(key: str, value: Any) -> int:
    if (width := values.count(key, value)) not in (8, 16, 32, 64, 128, 256):
        raise values.wrong(key, value, "8, 16, 32, 64, 128 or 256")
    return width


def _times(key: str, value: Any, problem: Problem) -> tuple[float, ...]:
    times = {values.number(key, each, problem.parameters) for each in values.items(key, value)}
    for time in times:
        if not 0 <= time <= problem.T * (1 + 1e-12):
            raise InputError(
                f"{key}: {time:.12g} is outside the run, from 0 to T = {problem.T:.12g}. "
                "Change the time, or equation.T."
            )
    return tuple(sorted({min(time, problem.T) for time in times}))


def _petsc_options(key: str, value: Any) -> dict[str, str | None]:
    options: dict[str, str | None] = {}
    for written, setting in values.table(key, value).items():
        name = written.strip().lstrip("-").lower()
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,200}", name):
            raise values.wrong(key, written, "an option's name, such as ksp_type")
        if name in options:
            raise InputError(f"{key}.{written}: this key is given twice. Keep one.")
        if isinstance(setting, bool):
            options[name] = str(setting).lower()
        elif setting is None or isinstance(setting, str | numbers.Real):
            options[name] = None if setting in (None, "") else str(setting)
        else:
            raise values.wrong(f"{key}.{written}", setting, "a word, a number, true or false")
    return options
