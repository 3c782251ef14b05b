"""Turns a problem file's sections into a `Problem` and each study's arguments."""

import inspect
import os
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spdefenics.cli.document import apply_change, read_document
from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.entries import LETTERS, TERMS
from spdefenics.model.inputs.data import in_folder
from spdefenics.model.problem import Problem
from spdefenics.model.settings import SETTINGS, parse_settings
from spdefenics.runtime.errors import InputError, suggest
from spdefenics.runtime.parallel import on_root, together
from spdefenics.studies.table import STUDIES, find_study

_SHAPES = {  # the key that each needs, and those that it may have
    "interval": ("cells", "extent", "periodic"),
    "square": ("cells", "extent", "periodic"),
    "cube": ("cells", "extent", "periodic"),
    "disk": ("h", "radius"),
    "ball": ("h", "radius"),
    "sphere": ("h", "radius"),
    "ellipse": ("h", "radii"),
    "annulus": ("h", "radii"),
}
_KEYS = {
    "domain": ("shape", "file", "cells", "extent", "h", "radius", "radii", "periodic"),
    "equation": (*LETTERS, "T", "unknowns", "calculus", "pde", "lower", "upper"),
    "run": (*SETTINGS, "target_stderr", "budget"),
    **{name: entry.keys for name, entry in STUDIES.items() if entry.keys},
}
_PROBLEM_SECTIONS = ("parameters", "noise", "initial_noise", "random", "data", "boundary", "region")
_OPEN_SECTIONS = ("observe", *(name for name, entry in STUDIES.items() if entry.keys is None))
_SECTIONS = (*_KEYS, *_PROBLEM_SECTIONS, *_OPEN_SECTIONS)


@dataclass(frozen=True)
class ProblemFile:
    """A problem, and the sections that say what to do with it. The studies check their values."""

    problem: Problem
    run: dict[str, Any]
    observe: dict[str, Any] | None
    studies: dict[str, dict[str, Any]]  # each study's own section

    def arguments(self, name: str) -> dict[str, Any]:
        """Return a study's keyword arguments. One file may serve them all."""
        study = find_study(name)
        taken = inspect.signature(study.function).parameters
        shared = {k: v for k, v in (self.run | {"observe": self.observe}).items() if k in taken}
        return shared | dict(study.read_section(self.studies[name]))

    def for_check(self) -> dict[str, Any]:
        """Return the keyword arguments of `check`."""
        sections = {name: section for name, section in self.studies.items() if section}
        return self.run | {"observe": self.observe, "sections": sections}


def read_problem_file(path: Path, changes: Iterable[str] = ()) -> ProblemFile:
    """Collective. Read a problem file, with `section.key=value` changes made to it."""
    sections = on_root(lambda: _sections(path, changes))
    with together():
        stated = {name: sections[name] for name in _PROBLEM_SECTIONS if name in sections}
        stated["data"] = in_folder(stated.get("data", {}), path.parent)
        _check_no_parameters(sections)
        domain = _domain(sections.get("domain", {}), path.parent)
        problem = Problem(domain, **sections.get("equation", {}), **stated)
        run = sections.get("run", {})
        parse_settings(problem, **{key: run[key] for key in SETTINGS if key in run})
    studies = {name: sections.get(name, {}) for name in STUDIES}
    return ProblemFile(problem, run, sections.get("observe"), studies)


def _sections(path: Path, changes: Iterable[str]) -> dict[str, Any]:
    document = read_document(path)
    changed = [apply_change(document, change) for change in changes]
    _check_place("", document, _SECTIONS)
    sections = values.table("", document, _SECTIONS)
    for name, section in sections.items():
        if name in _KEYS:
            _check_place(name, values.table(name, section), _KEYS[name])
        sections[name] = values.table(name, section, _KEYS.get(name))
    for keys in changed:
        if keys[0].lower() == "parameters" and len(keys) == 2:
            _check_used(keys[1], sections)
    _check_meant_as_parameters(sections)
    return sections


def _check_place(section: str, table: dict[str, Any], known: Iterable[str]) -> None:
    for key in table:
        homes = [home for home, keys in _KEYS.items() if values.find(key, keys)]
        if homes and not values.find(key, known):
            where = f"{section}.{key}".lstrip(".")
            raise InputError(f"{where}: this key belongs under [{homes[0]}], as {homes[0]}.{key}.")


def _check_used(name: str, sections: dict[str, Any]) -> None:
    """Refuse to sweep a parameter that changes nothing, as a misspelt one would."""
    others = [other for other in sections["parameters"] if other != name]
    if not _mentions(sections, name, sections["parameters"]):
        advice = suggest(name, others) if others else "Use it in one, or leave it out."
        raise InputError(f"parameters.{name}: it is set, but no expression uses it. {advice}")


def _check_meant_as_parameters(sections: dict[str, Any]) -> None:
    """Refuse a parameter that looks as if it set a key of [equation], which keeps its default."""
    unset = {*TERMS, "T", "unknowns", "calculus"} - sections.get("equation", {}).keys()
    for name in (parameters := sections.get("parameters", {})):
        if name in unset and (name == "T" or not _mentions(sections, name, parameters)):
            raise InputError(
                f"parameters.{name}: a parameter does not set equation.{name}. State that under "
                f'[equation]; to take this value, write {name} = "{name}" there.'
            )


def _check_no_parameters(sections: dict[str, Any]) -> None:
    """Refuse a parameter in the domain's sizes, which a sweep over it would leave as they are."""
    for key in ("cells", "extent", "h", "radius", "radii"):
        size = sections.get("domain", {}).get(key)
        for name in sections.get("parameters", {}):
            if _mentions(size, name, [name]):
                raise InputError(
                    f"domain.{key}: it cannot use the parameter {name}, since one mesh serves all "
                    "values of the parameters. Write the number."
                )


def _mentions(value: Any, name: str, parameters: Collection[str]) -> bool:
    """Say whether any text in a value has a word that means `name`, among the `parameters`."""
    if isinstance(value, str):
        return any(values.find(word, parameters) == name for word in re.findall(r"\w+", value))
    items = list(value.values()) if isinstance(value, dict) else value
    return isinstance(items, list) and any(_mentions(item, name, parameters) for item in items)


def _domain(section: dict[str, Any], folder: Path) -> Domain:
    arguments: dict[str, Any] = {}
    if "periodic" in section:
        arguments["periodic"] = section["periodic"]
        with suppress(InputError):  # "yes" and the like
            arguments["periodic"] = values.flag("domain.periodic", section["periodic"])
    if "file" in section:
        for key in sorted(section.keys() - {"file", "periodic", "h"}):
            raise InputError(f"domain.{key}: it does not go with domain.file. Keep one of them.")
        if "h" in section:
            arguments["h"] = values.positive("domain.h", section["h"])
        name = values.text("domain.file", section["file"]).replace("\\", "/")
        if not name.isprintable():
            raise values.wrong("domain.file", name, "a path written with /")
        try:
            return Domain(folder / os.path.expanduser(name), **arguments)
        except InputError as error:
            raise InputError(f"domain.file: {error}") from None
    if "shape" not in section:
        raise InputError(
            'domain.shape: it is missing. Under [domain], give shape = "square" and cells = 32, '
            'or a mesh as file = "site.msh".'
        )
    shape = values.choice("domain.shape", section["shape"], _SHAPES)
    size, option, *_ = keys = _SHAPES[shape]
    for key in sorted(section.keys() - {"shape", *keys}):
        takes = f"{', '.join(keys[:-1])} and {keys[-1]}"
        raise InputError(f"domain.{key}: the {shape} takes {takes}, not {key}.")
    if size not in section:
        raise InputError(f"domain.{size}: it is missing, and sets how fine the {shape}'s mesh is.")
    readers: dict[str, Any] = {"cells": values.count, "extent": values.number}
    arguments |= {
        key: _read_all(readers.get(key, values.positive), f"domain.{key}", section[key])
        for key in (size, option)
        if key in section
    }
    domain: Domain = getattr(Domain, shape)(**arguments)
    return domain


def _read_all(read: Callable[[str, Any], Any], key: str, value: Any) -> Any:
    return [_read_all(read, key, x) for x in value] if isinstance(value, list) else read(key, value)
