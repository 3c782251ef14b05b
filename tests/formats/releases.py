"""The studies whose files are stored here, by release. Never write those files again.

`python -m tests.formats.releases FOLDER NAME...` writes a new release's, from its problem files.
"""

import json
import shutil
import signal
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import spdefenics as spde
from spdefenics.cli.problem_file import read_problem_file
from spdefenics.runtime.parallel import IS_ROOT
from tests.sampling.cases import signal_after, watched

HERE = Path(__file__).parent


def version_1(study, **options):
    problem = spde.Problem(spde.Domain.interval(6), g="1 + u", noise=spde.SpectralNoise(r=1))
    observe = {
        "energy": "u**2",
        "centre": {"at": [0.5]},
        "peak": {"max": "u", "running": True},
        "hit": {"first_passage": "centre", "above": 0.15},
        "warm": {"probability": "u", "above": 0.05},
    }
    levels, goal = {"refine": [0], "steps": [2, 4]}, {"quantity": "energy", "tolerance": 2e-3}
    arguments = {
        "simulate": {"steps": 12, "samples": 20, "times": [0.5], "observe": observe},
        "converge": {"steps": 12, "samples": 20, "refine": 1, "levels": levels},
        "estimate": {"steps": 4, "samples": 32, "observe": observe, **goal},
    }
    return getattr(spde, study)(problem, seed=1, **arguments[study], **options)


def later_studies(study, **options):
    """`sample`, `sweep` and `rare` as they first were, between the releases."""
    noise = spde.SpectralNoise(r=1)
    problem = spde.Problem(spde.Domain.interval(6), g="s", noise=noise, parameters={"s": 1})
    observe = {"mass": "u", "hit": {"first_passage": "mass", "above": 0.15}}
    arguments = {
        "sample": {"samples": 20, "times": [0.5], "keep": ["u", "W"], "block_width": 8},
        "sweep": {"samples": 20, "parameters": {"s": [1, 2]}, "observe": observe, "block_width": 8},
        "rare": {"observe": observe, "particles": 16, "tolerance": 0.3},
    }
    return getattr(spde, study)(problem, steps=12, seed=1, **arguments[study], **options)


def from_file(release, name, *changes, **options):
    """Run a study of `text.toml` by its name, or else simulate the file of that name."""
    file, study = ("text", name) if hasattr(spde, name) else (name, "simulate")
    stated = read_problem_file(HERE / release / f"{file}.toml", changes)
    return getattr(spde, study)(stated.problem, **stated.arguments(study) | options)


STUDIES = ("simulate", "converge", "estimate", "sample", "sweep", "rare")
RELEASES = {
    "version_1": (version_1, STUDIES[:3]),
    "later_studies": (later_studies, STUDIES[3:]),
    "version_2": (partial(from_file, "version_2"), (*STUDIES, "letters", "surface", "shared")),
}


def write(release, name):
    """Store a study finished, and stopped with one block done and another begun. Collective."""
    run, folder = RELEASES[release][0], HERE / release
    with watched(signal_after(12 + 7, signal.SIGTERM)), suppress(spde.Interrupted):
        run(name, out=folder / "unfinished" / name)
    result = run(name, out=(out := folder / "finished" / name))
    if not IS_ROOT:
        return
    kept = ["result.nc", "summary.json", "spdefenics-files.json"]
    for path in out.iterdir():
        if path.name not in kept + ["checkpoint"] * ("final" in result.data):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    for path in folder.rglob("*lock"):
        path.unlink()
    file = folder / "pinned.json"
    pinned = json.loads(file.read_text()) if file.exists() else {}
    pinned[name] = {
        key: x.values.tolist()
        for key, x in result.data.data_vars.items()
        if x.dtype.kind == "f" and (0 < x.size <= 40 or key == "u") and not key.endswith("cost")
    }
    file.write_text(json.dumps(pinned) + "\n")


if __name__ == "__main__":
    for each in sys.argv[2:]:
        write(sys.argv[1], each)
