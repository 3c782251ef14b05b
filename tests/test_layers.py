"""Imports point down the list of layers, inside functions too."""

import ast
import graphlib
import re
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
KNOW_OF_SHARED_MESHES = {
    *("runtime/team.py", "runtime/parallel.py", "runtime/shared_memory.py", "domain/subdomain.py"),
    *("runtime/layout.py", "runtime/ghosts.py", "fem/layout.py", "fem/space.py"),
    *("solvers/iterative.py", "solvers/spread.py"),
    *("sampling/sampler.py", "sampling/checkpoint.py"),  # only a team's leader writes
}
SHARED_MESH = re.compile(r"(?<!runtime)\.(team|ghosts)\b|\b(Team|SOLO|own_team|Ghosts|Subdomain)\b")
ROW_ARITHMETIC = re.compile(
    r"(//|%) *[\w.]*dofs\b|divmod\(.*dofs|(index\(.*\)|\bi|index) \* [\w.]*dofs\b"
    r"|(split|reshape)\(.*(len\([\w.]*(unknowns|\bu)\)|\bunknowns\b|-1, [\w.]*dofs)"
)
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


def test_no_modules_import_each_other_in_a_circle():
    graph = {}
    for file in ROOT.glob("spdefenics/**/*.py"):
        parts = file.relative_to(ROOT).with_suffix("").parts
        names = imported_names(file.read_text("utf-8"), ".".join(parts[:-1]))
        module = ".".join(parts).removesuffix(".__init__")
        graph[module] = [(name, name.rpartition(".")[0]) for name in names]
    for module, names in graph.items():  # an imported name is a module, or else is in one
        graph[module] = {name if name in graph else home for name, home in names}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 0


def test_only_the_lazy_exports_and_studies_are_imported_by_name():
    assert files_with(re.compile("import_module|resolve_name|__import__")) == {
        "__init__.py",
        "studies/table.py",
    }


def files_with(pattern):
    package = ROOT / "spdefenics"
    files = (file for file in package.rglob("*.py") if pattern.search(file.read_text("utf-8")))
    return {file.relative_to(package).as_posix() for file in files}


def test_few_files_know_that_ranks_may_share_a_mesh():
    """All others use a layout's reductions."""
    assert files_with(SHARED_MESH) == KNOW_OF_SHARED_MESHES


def test_only_a_layout_computes_rows():
    assert not files_with(ROW_ARITHMETIC)


@pytest.mark.parametrize(
    "source",
    [
        "rows // space.dofs",
        "rows % self._dofs",
        "divmod(row, dofs)",
        "names.index(name) * space.dofs",
        "np.split(block, len(problem.unknowns))",
        "block.reshape(unknowns, -1, width)",
        "block.reshape(-1, dofs, width)",
    ],
)
def test_arithmetic_on_rows_is_recognised(source):
    assert ROW_ARITHMETIC.search(source)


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
