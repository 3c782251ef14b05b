"""Imports point down the list of layers, inside functions too."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},  # the public interface
    {"studies"},
    {"results"},
    {"planning"},
    {"sampling"},
    {"observers"},
    {"schemes"},
    {"stepping"},
    {"noise"},
    {"fem"},
    {"solvers"},
    {"blocks"},
    {"model"},
    {"domain"},
    {"runtime"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imported_names(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def upward_imports(source, path):
    own = path.with_suffix("").parts[1]
    assert own in DEPTH, f"{path} is in no layer: add {own!r} to LAYERS"
    found = []
    for name in imported_names(source, ".".join(path.parent.parts)):
        top, layer, *_ = [*name.split("."), "__init__"]
        if top != "spdefenics" or layer == own:
            continue
        if DEPTH.get(layer, DEPTH["__init__"]) <= DEPTH[own]:
            found.append(name)
    return found


def test_imports_point_down():
    found = {
        str(file): upward_imports(file.read_text(encoding="utf-8"), file.relative_to(ROOT))
        for file in ROOT.glob("spdefenics/**/*.py")
    }
    assert found
    assert {file: names for file, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "upward"),
    [
        ("import spdefenics.noise.basis", True),
        ("from spdefenics.noise.basis import Basis", True),
        ("from spdefenics import noise", True),
        ("from ..noise import basis", True),
        ("from .. import noise", True),
        ("def late():\n    from spdefenics.studies import load", True),
        ("import spdefenics", True),
        ("from spdefenics import simulate", True),
        ("from spdefenics import __version__", True),
        ("from spdefenics import runtime", False),
        ("from spdefenics.model.noise import Noise", False),
        ("from . import noise", False),
        ("import noise", False),
    ],
)
def test_every_spelling_of_an_import_is_read(source, upward):
    assert bool(upward_imports(source, Path("spdefenics/fem/forms.py"))) == upward
