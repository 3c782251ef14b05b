import json
import random
import re
import shutil
from importlib import resources

import meshio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdefenics import SpectralNoise
from spdefenics.cli.document import MAX_BYTES, read_document
from spdefenics.cli.problem_file import read_problem_file
from spdefenics.domain.domain import Domain
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.observers.kinds import describe_observables, parse_observables
from spdefenics.planning.setup import Setup
from spdefenics.runtime.errors import InputError

CLEAN = """\
[domain]
shape = "square"  # la même
cells = 2

[parameters]
sigma = 3

[equation]
b = [-1, "x"]
c = -0.5
f = "u - u**3"
g = "sigma*u"
T = 2.0

[noise]
r = 1.5

[boundary.left]
flux = 0

[run]
steps = 1000
scheme = "imex-euler"
taming = true
times = [0.5, 1.0]

[observe]
centre = { at = [0.5, 0.5] }
"""


def meaning(path, changes=()):
    stated = read_problem_file(path, changes)
    observables = describe_observables(parse_observables(stated.problem, stated.observe))
    settings = Setup(stated.problem, stated.run).settings
    return stated.problem.identity(), settings, observables


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "mon problème.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


def test_a_file_says_what_python_says(write):
    problem = Problem(
        Domain.square(2),
        b=[-1, "x"],
        c=-0.5,
        f="u - u**3",
        g="3*u",
        T=2,
        noise=SpectralNoise(r=1.5),
        boundary={"left": {"flux": 0}},
    )
    method = {"scheme": "imex-euler", "plain": True, "lumped": False, "supg": False}
    run = Settings(steps=1000, taming=True, times=(0.5, 1), **method)
    assert meaning(write(CLEAN))[:2] == (problem.identity(), run)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        edited("\n", "\r\n"),
        edited("\n", "\r"),
        CLEAN.upper().replace("CENTRE", "centre"),
        CLEAN.lower(),
        edited("1000", "1e3"),
        edited("1000", '"1000"'),
        edited("1000", "10^3"),
        edited("cells = 2", 'cells = "2.0"'),
        edited("**", "^"),
        edited("-", "−"),
        edited(" ", "\u00a0"),
        edited("true", "True"),
        edited("-0.5", "-.5"),
        edited("[0.5, 1.0]", "[.5, 1.]").replace("[-1,", "[-.1e1,"),
        edited("sigma", "σ"),
        edited("square", "ｓｑｕａｒｅ"),
        edited('"u - u**3"', "u - u³  # cubic"),
        edited('"square"', "square"),
        re.sub('"(.*?)"', r"“\1”", CLEAN),
    ],
    ids=lambda content: "",
)
def test_files_as_people_type_them_mean_the_same(write, content):
    assert meaning(write(content)) == meaning(write(CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "key", "advice"),
    [
        ("steps", "stpes", "run.stpes", "'steps'"),
        ("[noise]", "[nosie]", "nosie", "'noise'"),
        ("[domain]", "steps = 1\n[domain]", "steps", "[run]"),
        ("steps = 1000", "steps = 1\nT = 1", "run.T", "[equation]"),
        ("steps = 1000", "steps = 1,000", "run.steps", "commas"),
        ("steps = 1000", "steps = 1\nsteps = 2", "run.steps", "twice"),
        ("steps = 1000", "steps = 1\nSteps = 2", "run.Steps", "twice"),
        ("steps = 1000", "steps: 1000", "run.steps", "key = value"),
        ("steps = 1000", "steps =", "run.steps", "key = value"),
        ("-0.5", "-0,5", "equation.c", "decimal point"),
        ("1.5", '"1,5"', "noise.r", "decimal point"),
        ("1.5", "nan", "noise.r", "finite"),
        ("1.5", "2020-01-01", "noise.r", "a number"),
        ('"sigma*u"', '"2u"', "equation.g", "2*u"),
        ('"sigma*u"', "2u", "equation.g", "2*u"),
        ('"sigma*u"', '"sigma*u', "equation.g", "line 12"),
        ('"x"', '"z"', "equation.b", "no z axis"),
        ('"x"', "x", "equation.b", "in quotes"),
        ('"x"', "0,5", "equation.b", "length 2"),
        ("sigma = 3", "sigma = 3\na = 1e-9", "parameters.a", "does not set equation.a"),
        ("[0.5, 1.0]", "[0.5, 3]", "run.times", "T = 2"),
        ("[0.5, 0.5]", "[0.5, 5]", "observe.centre.at", "outside"),
        ("[run]", "[[run]]", "run", "a table"),
        ("[run]", "[estimate]\ntolerence = 1\n[run]", "estimate.tolerence", "'tolerance'"),
        ('"square"', '"sqaure"', "domain.shape", "'square'"),
        ("cells = 2", "h = 0.5", "domain.h", "cells"),
        ("cells = 2", "", "domain.cells", "missing"),
        ("cells = 2", "cells = 2.5", "domain.cells", "whole"),
        ("cells = 2", 'file = "a.msh"', "domain.shape", "Keep one"),
        ("cells = 2", r'file = "C:\meshes\a.msh"', "domain.file", "with /"),
    ],
)
def test_faults_name_their_key(write, old, new, key, advice):
    with pytest.raises(InputError, match=f"^{re.escape(key)}: .*{re.escape(advice)}"):
        meaning(write(edited(old, new)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "domain.shape"),
        (bytes(range(256)), "not text"),
        ("$MeshFormat\n4.1 0 8\n", "is a mesh"),
        ("#" * (MAX_BYTES + 1), "larger"),
        ("a = " + "[" * 10_000, "nested"),
        ("a." * 100_000 + "a = 1", "nested"),
        ("a = " + "“" * 100_000, "line 1"),
        ('a = "' + '\\"' * 100_000, "line 1"),
        (edited("cells = 2", "cells = " + "[" * 300 + "2" + "]" * 300), "domain.cells"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_what_is_no_problem_file_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        meaning(write(content))


def test_a_mesh_is_found_beside_the_file(write, tmp_path):
    corners = [[0, 0, 0], [3, 0, 0], [0, 2, 0]]
    (tmp_path / "mes données").mkdir()
    meshio.write_points_cells(tmp_path / "mes données/é.vtu", corners, {"triangle": [[0, 1, 2]]})
    path = write('[domain]\nfile = "mes données/é.vtu"\n[run]\nsteps = 1')
    assert read_problem_file(path).problem.domain.volume == pytest.approx(3)
    shutil.rmtree(tmp_path / "mes données")
    with pytest.raises(InputError, match=r"^domain\.file: .*é\.vtu"):
        read_problem_file(path)


def test_changes_are_edits_of_the_file(write):
    changes = ["Run.Steps=2^3", "equation.f = (u == 1)*u", "parameters.sigma=1", "run.times=[2]"]
    changes += ['boundary."top".robin=1', "observe.centre.at=[0, 1]", "run.scheme=euler"]
    text = CLEAN + "[boundary.top]\nrobin = 1"
    for old, new in [("1000", "8"), ("u - u**3", "(u == 1)*u"), ("= 3", "= 1"), ("imex-", "")]:
        text = text.replace(old, new)
    text = text.replace("[0.5, 1.0]", "[2]").replace("[0.5, 0.5]", "[0, 1]")
    assert meaning(write(CLEAN), changes) == meaning(write(text))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("run.steps", "section.key=value"),
        ("steps=3", r"run\.steps"),
        ("run.step=3", "'steps'"),
        ("parameters.sgima=3", "'sigma'"),
        ("parameters.Sigma=3", "'sigma'"),
        ("equation.f.u=3", "not a table"),
        ("equation.T=0,5", "decimal point"),
    ],
)
def test_faulty_changes_are_refused(write, change, message):
    with pytest.raises(InputError, match=message):
        meaning(write(CLEAN), [change])


def test_each_command_gets_only_its_own_sections(write):
    starter = resources.files("spdefenics.cli").joinpath("starter.toml").read_text()
    stated = read_problem_file(write(starter), ["run.budget=true", "run.steps=64", "converge.p=4"])
    shared = {"steps", "samples", "seed", "refine"}
    assert stated.arguments("simulate").keys() == shared | {"times", "budget", "observe"}
    assert stated.arguments("converge").keys() == shared | {"levels", "p", "observe"}
    assert stated.arguments("converge")["levels"].keys() == {"refine", "steps"}
    assert stated.arguments("estimate").keys() == shared | {"quantity", "tolerance", "observe"}
    bare = read_problem_file(write(CLEAN))
    with pytest.raises(InputError, match=r"^converge\.refine: "):
        bare.arguments("converge")
    with pytest.raises(InputError, match=r"^estimate\.quantity: "):
        bare.arguments("estimate")


@settings(derandomize=True, deadline=None, database=None)
@given(st.text(st.characters(exclude_categories=["Cs", "Cc"])))
def test_mending_a_file_leaves_its_strings_alone(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "strings.toml"
    quoted = json.dumps(text, ensure_ascii=False)
    path.write_text(f'a = [−1, {quoted}]  # {text}\nb = """\nc = 0,5\n"""', encoding="utf-8")
    assert read_document(path) == {"a": [-1, text], "b": "c = 0,5\n"}


@pytest.mark.parametrize("trials", [240, pytest.param(600, marks=pytest.mark.slow)])
def test_fuzzed_files_are_read_or_refused(write, trials):
    pieces = [*"[]{}=\"'#,.-\\\n−“é\0", "[]", "{}", "true", "nan", "[[1]]", "{u = {}}", "1e999"]
    pieces += ["0", '""', '"u"', "12:00:00", '{kind = "kernel"}', "[1, {a = 1}]", '["u", "v"]']
    generator, read = random.Random(0), 0
    for _ in range(trials):
        lines = CLEAN.split("\n")
        for _ in range(generator.randint(1, 2)):
            row, piece = generator.randrange(len(lines)), generator.choice(pieces)
            line, at = lines[row], generator.randint(0, len(lines[row]))
            edits = [line[:at] + piece + line[at + 1 :], f"{line.split('=')[0]}= {piece}", ""]
            lines[row] = generator.choice(edits)
        try:
            meaning(write("\n".join(lines)))
            read += 1
        except InputError as error:
            assert len(str(error)) < 600
    assert 1 / 30 < read / trials < 29 / 30  # both ends were tried


def test_a_parameter_named_T_is_not_taken_for_the_final_time(write):
    text = edited("sigma = 3", "sigma = 3\nT = 5").replace("u - u**3", "t/T")
    with pytest.raises(InputError, match=r'^parameters\.T: .*T = "T"'):
        read_problem_file(write(text.replace("T = 2.0", "")))
    assert read_problem_file(write(text.replace("T = 2.0", 'T = "T"'))).problem.T == 5
