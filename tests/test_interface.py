"""What a release has offered stays. `interface.json` records it all, and may only grow.

`python -m tests.test_interface` adds what is new to it.
"""

import dataclasses
import functools
import inspect
import json
import re
import warnings
from pathlib import Path

import pytest
import typer

import spdefenics as spde
from spdefenics.cli import commands, problem_file
from spdefenics.model import noise, problem
from spdefenics.model.expressions.operations import FUNCTIONS
from spdefenics.model.inputs import data
from spdefenics.model.pde import line_reader
from spdefenics.observers.kinds import BY_KEY
from spdefenics.results import long_run, statistics
from spdefenics.results.result import Result
from spdefenics.schemes.registry import SCHEMES
from spdefenics.studies.check import check
from tests.formats import releases

FILE = Path(__file__).with_name("interface.json")
PROMISED = json.loads(FILE.read_text())
REFERENCE = FILE.parents[1] / "docs" / "reference"

RETURNED = [
    *(statistics.Quantile, statistics.Moment, statistics.Probability, statistics.Histogram),
    *(long_run.TimeAverage, long_run.Curve),
]
# In the JSON these hold what the user stated, or else are keyed by the user's names.
STATED = {"problem", "observe", "parameters", "points", "parts", "petsc_options", "versions"}
STATED |= {"random_inputs", "split", "target_stderr", "unsure"}
BY_NAME = {"arrays", "differences", "noises", "observables", "schemes", "weak"}


def parameters(function):
    """Return each parameter as `name`, or `*name` if keyword-only, with any `=default`."""
    return [
        f"{'*' * (p.kind is p.KEYWORD_ONLY)}{p.name}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def breaks(promised, present):
    """Say whether a call that was valid might now fail, or mean something else."""
    positional = [each for each in promised if not each.startswith("*")]
    added = set(present) - set(promised)
    return (
        present[: len(positional)] != positional
        or bool(set(promised) - set(present))
        or any("=" not in each for each in added)
    )


@functools.cache
def instances():
    """Return one of each class that has attributes of its own, and each command's JSON."""
    stated = problem_file.read_problem_file(releases.HERE / "version_2" / "text.toml")
    with warnings.catch_warnings(action="ignore", category=spde.StudyWarning):
        made = [releases.from_file("version_2", name) for name in releases.STUDIES]
        reports = [*made, *(releases.from_file("version_2", x) for x in ("letters", "surface"))]
        reports += [check(stated.problem, **stated.for_check())]
        made += [stated.problem, stated.problem.domain, spde.Ensemble(stated.problem, steps=12)]
    return {type(each).__name__: each for each in made}, [each.summary() for each in reports]


def public_members(name):
    """Those of a `Domain` and a `Problem` serve the package too, and count if documented."""
    found = [each for each in dir(instances()[0][name]) if not each.startswith("_")]
    if name not in ("Domain", "Problem"):
        return found
    page = (REFERENCE / ("meshes.md" if name == "Domain" else "python.md")).read_text()
    listed = re.findall(r"\b(?:[dD]omain|site|pipe|globe|problem)\.(\w+)|`(\w+)\(", page)
    known = {
        each.removeprefix(f"{name}.") for each in (*PROMISED["calls"], *PROMISED["attributes"])
    }
    return [each for each in found if each in known.union(*listed)]


def python_names():
    """Return the signatures by name, and the names of all else."""
    calls, attributes = {}, []
    for name in spde.__all__:
        thing = getattr(spde, name)
        if isinstance(thing, type) and issubclass(thing, BaseException):
            attributes.append(name)
        elif not (isinstance(thing, type) and issubclass(thing, Result)):
            calls[name] = parameters(thing)
    for name, instance in instances()[0].items():
        for each in public_members(name):
            if inspect.ismethod(method := getattr(instance, each)):
                calls[f"{name}.{each}"] = parameters(method)
            else:
                attributes.append(f"{name}.{each}")
    for kind in RETURNED:
        own = [*(field.name for field in dataclasses.fields(kind)), *vars(kind)]
        attributes += [f"{kind.__name__}.{each}" for each in own if not each.startswith("_")]
    return calls, attributes


def flags():
    program = typer.main.get_command(commands.app)
    return {
        name: [flag for each in command.params for flag in each.opts if flag.startswith("--")]
        for name, command in {"": program, **program.commands}.items()
    }


def file_keys():
    """A noise's keys are its class's parameters."""
    return {
        "": problem_file._SECTIONS,
        **problem_file._KEYS,
        "boundary": problem.BOUNDARY_KEYS,
        "region": problem.LETTERS,
        **{f"data: {kind}": options for kind, options in data._OPTIONS.items()},
        **{f"observe: {key}": kind.options[key] for key, kind in BY_KEY.items()},
    }


def words():
    return {
        "domain.shape": problem_file._SHAPES,
        "noise.kind": noise.KINDS,
        "run.scheme": SCHEMES,
        "functions": FUNCTIONS,
        "pde": line_reader._OPERATORS,
    }


def offered_to_extensions():
    """Return the documented members of what a user's scheme and observer are handed."""
    page, found = (REFERENCE.parent / "howto" / "extending.md").read_text(), {}
    listed = set(re.findall(r"`(?:s\.)?(\w+)[`(\[]", page))

    class Spy:
        def bind(self, handed, k=None):
            found["probe" if k is None else "s"] = sorted(listed.intersection(dir(handed)))
            return (lambda t: handed.u["u"][0]) if k is None else SCHEMES["euler"].bind(handed, k)

    still = spde.Problem(spde.Domain.interval(6))
    spde.simulate(still, steps=1, scheme=Spy(), observe={"spy": Spy()})
    return found


def json_keys():
    def paths(value, where):
        for each in value if isinstance(value, list) else ():
            yield from paths(each, where)
        for key, each in value.items() if isinstance(value, dict) else ():
            path = (*where, "*" if where and where[-1] in BY_NAME else key)
            yield ".".join(path)
            yield from () if path[-1] in STATED else paths(each, path)

    found = {}
    for summary in instances()[1]:
        found.setdefault(summary["study"], {}).update(dict.fromkeys(paths(summary, ())))
    return found


TABLES = {"commands": flags, "keys": file_keys, "words": words, "json": json_keys}
TABLES["extensions"] = offered_to_extensions


def entries(table):
    return {(name, each) for name, own in table.items() for each in (None, *own)}


def test_no_call_is_broken():
    calls, attributes = python_names()
    assert not [name for name, was in PROMISED["calls"].items() if breaks(was, calls[name])]
    assert not set(PROMISED["attributes"]) - set(attributes)


def test_every_name_is_recorded():
    calls, attributes = python_names()
    assert not entries(calls) - entries(PROMISED["calls"])
    assert not set(attributes) - set(PROMISED["attributes"])


@pytest.mark.parametrize("table", TABLES)
def test_all_that_is_recorded_is_there_and_no_more(table):
    assert entries(TABLES[table]()) == entries(PROMISED[table])


@pytest.mark.parametrize(
    "present",
    [
        ["b", "a", "*c=1"],
        ["a", "b"],
        ["a", "b", "*c=2"],
        ["a", "b", "*c=1", "*d"],
        ["a", "*b", "*c=1"],
    ],
)
def test_a_break_is_noticed(present):
    assert breaks(["a", "b", "*c=1"], present)
    assert not breaks(["a", "b", "*c=1"], ["a", "b", "*d=0", "*c=1"])


@pytest.mark.parametrize("name", releases.STUDIES)
def test_help_describes_every_argument(name):
    text = getattr(spde, name).__doc__ + spde.simulate.__doc__
    arguments = inspect.signature(getattr(spde, name)).parameters
    assert not [each for each in arguments if not re.search(rf"^ +{each}:", text, re.M)]


def record():
    """Add what is new, an entry to a line. Nothing is ever taken out."""
    calls, attributes = python_names()
    parts = []
    for part, now in {"calls": calls, **{name: table() for name, table in TABLES.items()}}.items():
        was = PROMISED.get(part, {})
        merged = {
            name: [*dict.fromkeys([*was.get(name, ()), *now.get(name, ())])] for name in was | now
        }
        lines = ",\n".join(f"    {json.dumps(k)}: {json.dumps(v)}" for k, v in merged.items())
        parts.append(f'  "{part}": {{\n{lines}\n  }}')
    every = [*dict.fromkeys([*PROMISED["attributes"], *attributes])]
    parts.insert(1, f'  "attributes": {json.dumps(every)}')
    FILE.write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    record()
