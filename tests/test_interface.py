"""Every name in the released manual still works. `interface.json` lists those of version 2.0.0."""

import functools
import inspect
import json
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

import spdefenics as spde
from spdefenics.cli.commands import app
from spdefenics.cli.problem_file import read_problem_file
from spdefenics.studies.check import check
from tests.formats import releases

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())
TEXT = releases.HERE / "version_2" / "text.toml"
BY_NAME = {"arrays", "differences", "noises", "observables", "schemes", "weak"}  # the user's names
UNKNOWN = re.compile(r"is not known|has no \w+\. Leave it out|does not go with \w+, which")


@functools.cache
def results():
    names = (*releases.STUDIES, "letters", "surface")
    return [releases.from_file("version_2", name) for name in names]


@functools.cache
def instances():
    """Return one object of each class that a user is handed, by the class's name."""
    problem, simulation = read_problem_file(TEXT).problem, results()[0]
    objects = [*results(), problem, problem.domain, spde.Ensemble(problem, steps=12)]
    objects += [simulation.quantile("mass", 0.5), simulation.moment("mass", 1)]
    objects += [simulation.probability("high"), simulation.histogram("mass")]
    objects += [simulation.time_average("usual"), simulation.spectrum("power")]
    return {type(thing).__name__: thing for thing in objects}


def lookup(name):
    owner, _, member = name.rpartition(".")
    return getattr(instances()[owner] if owner else spde, member)


def test_type_checkers_see_the_names_that_are_exported():
    imported = re.findall(r"^    from \S+ import (\w+) as \1$", inspect.getsource(spde), re.M)
    lazy = {name for name in spde.__all__ if name not in vars(spde)}
    assert set(imported) == lazy and all(getattr(spde, name) for name in lazy)


def test_every_released_call_is_still_valid():
    """A parameter is listed as `name`, or as `*name` if keyword-only, with any `=default`."""
    for name, listed in RELEASED["calls"].items():
        signature = inspect.signature(lookup(name))
        names = [entry.lstrip("*").partition("=")[0] for entry in listed]
        positional = names[: sum(not entry.startswith("*") for entry in listed)]
        assert list(signature.parameters)[: len(positional)] == positional, name
        signature.bind(**dict.fromkeys(names))
        signature.bind(**{n: None for n, x in zip(names, listed, strict=True) if "=" not in x})


def test_every_released_attribute_is_there():
    owners = (name.rpartition(".") for name in RELEASED["attributes"])
    assert not [
        f"{owner}.{member}"
        for owner, _, member in owners
        if not hasattr(instances()[owner] if owner else spde, member)
    ]


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_has_its_released_flags(command):
    shown = CliRunner().invoke(app, [*command.split(), "--help"])
    assert shown.exit_code == 0
    assert set(RELEASED["commands"][command]) <= set(re.findall(r"--[\w-]+", shown.output))


def is_known(change, folder):
    """Say whether `check` knows the names in a change to a small file. It may refuse the value."""
    (file := folder / "small.toml").write_text(
        "domain = {shape = 'interval', cells = 2}\nrun.steps = 1\nobserve.u = 'u'"
    )
    (folder / "a.csv").write_text("t,y\n0,1\n1,2\n")
    (folder / "a.npy").touch()
    try:
        stated = read_problem_file(file, [change])
        check(stated.problem, **stated.for_check())
    except spde.InputError as error:
        return not UNKNOWN.search(str(error))
    return True


def change_of_key(section, key):
    """Return a change that gives a key an empty list, which is hardly ever a valid value."""
    table, _, kind = section.partition(": ")
    if table == "observe":
        return f"observe.other={{{kind} = 'u', {key} = []}}"
    if table == "data":
        source = {"series": "file = 'a.csv'", "grid": "file = 'a.npy'"}.get(kind, "array = 'k'")
        return f"data.d={{{key} = []{'' if source.startswith(key) else f', {source}'}}}"
    path = {"": key, "boundary": f"boundary.left.{key}", "region": f"region.1.{key}"}
    return f"{path.get(table, f'{table}.{key}')}=[]"


@pytest.mark.parametrize("section", RELEASED["keys"])
def test_a_problem_file_takes_the_released_keys(section, tmp_path):
    keys = [*RELEASED["keys"][section], "nonsense"]
    refused = [key for key in keys if not is_known(change_of_key(section, key), tmp_path)]
    assert refused == ["nonsense"]


@pytest.mark.parametrize("place", RELEASED["words"])
def test_a_problem_file_takes_the_released_words(place, tmp_path):
    # No function takes no argument, so each is refused before anything is compiled.
    changes = {"functions": "equation.f={}()", "pde": "equation.pde=du = {}()*dt"}
    change = changes.get(place, f"{place}={{}}")
    words = [*RELEASED["words"][place], "nonsense"]
    assert [word for word in words if not is_known(change.format(word), tmp_path)] == ["nonsense"]


def test_a_users_scheme_and_observer_are_handed_the_released_members():
    handed = {}

    class Spy:
        def bind(self, thing, k=None):
            handed["probe" if k is None else "s"] = dir(thing)
            return (lambda t: thing.u["u"][0]) if k is None else []

    spde.simulate(
        spde.Problem(spde.Domain.interval(6)), steps=1, scheme=Spy(), observe={"s": Spy()}
    )
    for name, members in RELEASED["extensions"].items():
        assert set(members) <= set(handed[name])


def test_the_json_has_the_released_keys():
    def paths(value, where=()):
        for item in value if isinstance(value, list) else ():
            yield from paths(item, where)
        for key, item in value.items() if isinstance(value, dict) else ():
            path = (*where, "*" if where and where[-1] in BY_NAME else key)
            yield from (".".join(path), *paths(item, path))

    stated = read_problem_file(TEXT)
    present = {}
    for report in (*results(), check(stated.problem, **stated.for_check())):
        summary = report.summary()
        present.setdefault(summary["study"], set()).update(paths(summary))
    for study, keys in RELEASED["json"].items():
        assert not set(keys) - present[study], study


@pytest.mark.parametrize("name", releases.STUDIES)
def test_help_describes_every_argument(name):
    text = getattr(spde, name).__doc__ + spde.simulate.__doc__
    arguments = inspect.signature(getattr(spde, name)).parameters
    assert not [each for each in arguments if not re.search(rf"^ +{each}:", text, re.M)]
