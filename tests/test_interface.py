"""What a release has offered stays. `interface.json` records it, and may only grow."""

import inspect
import json
from pathlib import Path

import pytest
import typer

import spdefenics as spde
from spdefenics.cli import commands, problem_file

PROMISED = json.loads(Path(__file__).with_name("interface.json").read_text())


def member(name):
    found = spde
    for part in name.split("."):
        found = getattr(found, part)
    return found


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


@pytest.mark.parametrize("name", PROMISED["calls"])
def test_signature(name):
    assert not breaks(PROMISED["calls"][name], parameters(member(name)))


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


def test_exports_and_attributes():
    recorded = {name.split(".")[0] for name in [*PROMISED["calls"], *PROMISED["attributes"]]}
    assert set(spde.__all__) == recorded
    for name in PROMISED["attributes"]:
        member(name)


def test_commands_and_flags():
    program = typer.main.get_command(commands.app)
    for name, flags in PROMISED["commands"].items():
        command = program.commands[name] if name else program
        assert set(flags) <= {flag for parameter in command.params for flag in parameter.opts}


def test_problem_file_keys():
    for section, keys in PROMISED["keys"].items():
        assert set(keys) <= set(problem_file._KEYS[section])
