"""The snippets in the manual and in docstrings run and give their numbers, and links hold."""

import doctest
import inspect
import re
import shutil
from decimal import Decimal
from pathlib import Path

import nbclient
import nbformat
import pytest

import spdefenics as spde
from spdefenics.cli.problem_file import read_problem_file
from spdefenics.studies.check import check

pytestmark = pytest.mark.whole_error

ROOT = Path(__file__).parents[1]
PAGES = [
    path.relative_to(ROOT) for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
]
TUTORIAL = Path("docs/tutorial.md")
MODELS = Path("docs/models.md")  # has tests of its own


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def with_claims(code):
    """Assert each line `x  # about 1.5 ± 0.1`. With no ±, x must round to the digits shown."""

    def claim(match):
        line, expression, value, margin = match[0], *match.groups()
        margin = margin or 10.0 ** Decimal(value).as_tuple().exponent / 2
        check = f"assert abs((_x := {expression}) - {value}) <= {margin}, (_x, {line!r})"
        return f"{check}\n{line}"

    return re.sub(r"^(\S.*?)  # about (-?[\d.e-]+)(?: ± ([\d.e-]+))?$", claim, code, flags=re.M)


def test_a_wrong_number_in_a_snippet_is_caught():
    exec(with_claims("2 / 3  # about 0.67\n2 / 3  # about 0.6 ± 0.1"))
    for wrong in ("2 / 3  # about 0.66", "2 / 3  # about 0.5 ± 0.1"):
        with pytest.raises(AssertionError):
            exec(with_claims(wrong))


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
        exec(compile(with_claims(code), str(page), "exec"), namespace)


def test_the_tutorial_runs_in_a_notebook(checkout, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    cells = [nbformat.v4.new_code_cell(with_claims(code)) for code in snippets(TUTORIAL, "python")]
    notebook = nbclient.execute(nbformat.v4.new_notebook(cells=cells), kernel_name="python3")
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert spde.load(checkout / "habitat").summary()["samples"] == 400


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page, "toml") and page != MODELS], ids=str
)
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


def test_the_index_lists_every_page():
    index = (ROOT / "docs/README.md").read_text()
    pages = [page.relative_to("docs", walk_up=True) for page in PAGES if page.name != "README.md"]
    assert [page for page in pages if f"]({page})" not in index] == []


@pytest.mark.parametrize("page", ["docs/architecture.md", "DEVELOPERS.md"])
def test_the_files_that_contributors_are_sent_to_exist(page):
    named = re.findall(r"`([\w/]+(?:/|\.py|\.c|\.json))`", (ROOT / page).read_text())
    homes = ROOT, ROOT / "spdefenics"
    assert named and not [name for name in named if not any((x / name).exists() for x in homes)]


def test_the_pages_that_code_and_demos_name_exist():
    files = [*ROOT.glob("spdefenics/**/*.py"), *ROOT.glob("demos/*.*"), ROOT / "pyproject.toml"]
    named = {page for file in files for page in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert named and named <= set(map(str, PAGES))
