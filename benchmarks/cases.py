"""The problems that are timed, by name."""

from pathlib import Path

import spdefenics as spde
from spdefenics.cli.problem_file import read_problem_file

DEMOS = Path(__file__).parents[1] / "demos"
STEP = 1e-3  # that of baseline.py
BOXES = {1: spde.Domain.interval, 2: spde.Domain.square, 3: spde.Domain.cube}

VARIANTS = {
    "white": {"r": 0},
    "smooth": {"r": 2, "shift": 1},
    "functions": {
        "f": "exp(-u^2) - u^3 + where(u > 0, sqrt(u), 0)",
        "g": "where(x < 0.5, sqrt(1 + u^2), (0.1 + abs(u))^0.75)",
    },
    "convection": {"b": ["10*(0.5 - y)", "10*(x - 0.5)"], "c": 0.5},
}
TWENTY = {
    **{f"moment{p}": f"u^{p}" for p in (1, 2, 3, 4)},
    **{f"weighted{i}": f"{w}*u" for i, w in enumerate(["x", "y", "x*y", "x^2", "y^2", "x*u"])},
    "size": "abs(u)",
    "positive": "max(u, 0)",
    "gradient": "dot(grad(u), grad(u))",
    "above": "where(u > 0.1, 1, 0)",
    **{f"point{i}": {"at": [0.1 + 0.2 * i, 0.4]} for i in range(4)},
    "largest": {"max": "u"},
    "least": {"min": "u"},
}


def langmuir(dim, cells, modes, *, steps, r=1.5, shift=0, **changes):
    """The model of baseline.py."""
    equation = {"f": "u/(1 + abs(u))", "g": "3*(1 - u^2)/(1 + u^2)", "T": steps * STEP} | changes
    bump = "*".join(f"sin(pi*{axis})" for axis in "xyz"[:dim])
    noise = spde.SpectralNoise(r=r, shift=shift, modes=modes)
    return spde.Problem(BOXES[dim](cells), u0=bump, noise=noise, **equation)


def baseline_size(name):
    """Return the arguments of baseline.py if that is the case's loop, and else None."""
    words = name.removesuffix(" white").split()
    if len(words) != 3:
        return None
    dim, cells = map(int, words[:2])
    return dim, cells, (cells - 1) ** dim if words[2] == "all" else int(words[2])


def case(name, steps):
    """Return a problem of `steps` steps and the options of its run. `name` is a demo's, or
    "DIM CELLS MODES" with perhaps the name of a variant."""
    if (demo := DEMOS / f"{name}.toml").exists():
        stated = read_problem_file(demo)
        run = stated.for_check()
        T = stated.problem.T * steps / run["steps"]
        problem = spde.Problem(stated.problem.domain, **stated.problem.describe() | {"T": T})
        stated = {key: run[key] for key in ("degree", "refine") if key in run}
        return problem, stated | {"supg": bool(problem.carried)}  # Euler's step has no limiter
    dim, cells, modes, variant = [*name.split(), None][:4]
    modes = modes if modes == "all" else int(modes)
    problem = langmuir(int(dim), int(cells), modes, steps=steps, **VARIANTS.get(variant, {}))
    return problem, {"observe": TWENTY} if variant == "observables" else {}
