"""Every snippet in the manual and in the docstrings runs, and every link leads somewhere."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest

import spdefenics as spde
from spdefenics.cli.problem_file import read_problem_file
from spdefenics.studies.check import check

ROOT = Path(__file__).parents[1]
PAGES = [
    path.relative_to(ROOT) for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
]
TUTORIAL = Path("docs/tutorial.md")


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    for name in ("meshes", "demos"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p, "python") and p != TUTORIAL], ids=str
)
def test_python_runs(page, checkout):
    namespace = {}
    for code in snippets(page, "python"):
        exec(compile(code, str(page), "exec"), namespace)


def test_the_tutorial_runs_in_a_notebook(checkout, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    cells = [nbformat.v4.new_code_cell(code) for code in snippets(TUTORIAL, "python")]
    notebook = nbclient.execute(nbformat.v4.new_notebook(cells=cells), kernel_name="python3")
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert spde.load(checkout / "habitat").summary()["samples"] == 400


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page, "toml")], ids=str)
def test_problem_files_pass_check(page, checkout):
    for text in snippets(page, "toml"):
        (checkout / "problem.toml").write_text(text)
        stated = read_problem_file(checkout / "problem.toml")
        assert check(stated.problem, **stated.for_check()).summary()["dofs"] > 0


def test_docstring_examples():
    modules = {inspect.getmodule(getattr(spde, name)) for name in spde.__all__}
    results = [doctest.testmod(module) for module in modules]
    assert sum(each.failed for each in results) == 0 < sum(each.attempted for each in results)


@pytest.mark.parametrize("page", PAGES, ids=str)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
