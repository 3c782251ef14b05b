"""Problems on which a shared mesh must give the numbers of a whole one."""

import dolfinx
import numpy as np
import pandas as pd
from mpi4py import MPI

import spdefenics as spde
from spdefenics import Domain, MaternNoise, Problem, SpectralNoise

RANK = MPI.COMM_WORLD.rank
OBSERVE = {
    "energy": "u**2",
    "middle": {"at": [0.3, 0.2]},
    "top": {"max": "u", "running": True},
    "hit": {"first_passage": "top", "above": 0.3},
    "high": {"probability": "u", "above": 0.1},
}
ENERGY = {"observe": {"energy": "u**2"}}
SQUARE, SMOOTH = Domain.square(15), SpectralNoise(r=1.5, modes=10)
NONLINEAR = {"T": 0.1, "f": "u - u^3", "g": "1 + u", "u0": "0.1*sin(pi*x)*sin(pi*y)"}


def truncated():
    return Problem(SQUARE, noise=SMOOTH, **NONLINEAR), {"observe": OBSERVE, "times": [0.05]}


def untruncated():
    noise = SpectralNoise(r=1.5, modes="all")
    return Problem(SQUARE, noise=noise, **NONLINEAR), {"refine": 2, "scheme": "euler"}


def white_and_lumped():
    problem = Problem(Domain.interval(700), T=0.1, noise=SpectralNoise(r=0), g="2 + sin(u)")
    return problem, {"lumped": True, "scheme": "crank-nicolson", **ENERGY}


def curved_without_noise():
    wall = {"outer": {"dirichlet": "t + x*z"}}
    return Problem(Domain.ball(0.35), T=0.1, f=1, boundary=wall), {"refine": 1, **ENERGY}


def walls():
    boundary = {
        "left": {"flux": "y", "robin": 2},
        "top": {"dirichlet": "where(x < 0.5, t, 0)"},
        "default": {"flux": 0},
    }
    problem = Problem(SQUARE, T=0.1, b=[30, 5], f="delta(0.4, 0.5 + t)", boundary=boundary)
    observe = {"wall": {"integral": "u", "boundary": "left"}}
    return problem, {"degree": 2, "supg": True, "observe": observe}


def narrow_data():
    """Each feature lies on some ranks only."""
    disc, spot = "(x - 0.2)^2 + (y - 0.7)^2 < 0.01", "exp(-((x - 0.8 + 5*t)^2 + (y - 0.3)^2)/1e-4)"
    walls = {
        "left": {"flux": "0.3 < y < 0.31"},
        "top": {"dirichlet": "0.51 < x < 0.53 and 0.051 < t < 0.052"},
    }
    stated = {"a": "1 + 9*(x > 0.91)", "f": f"100*{spot}", "c": f"50*({disc})", "u0": disc}
    return Problem(SQUARE, T=0.1, boundary=walls, **stated), ENERGY


def narrow_data_of_degree_2():
    problem, run = narrow_data()
    return problem, run | {"degree": 2}


def random_inputs():
    random = {"Y": MaternNoise(length=0.5, modes=12), "k": {"kind": "uniform", "low": 1, "high": 2}}
    return Problem(SQUARE, T=0.1, a="k*exp(Y)", f=1, u0="Y", random=random), ENERGY


def ions_in_si_units():
    """A coupled matrix that changes in every step, with unknowns 1e24 apart."""
    lines = ["dn = div(grad(n) - n*grad(p))*dt", "-laplace(p) = 1 - n/1e24"]
    walls = {"default": {"flux": {"n": 0}, "dirichlet": {"p": 0}}}
    problem = Problem(
        Domain.interval(16), pde=lines, u0={"n": "1e24*(1 + cos(pi*x))"}, boundary=walls
    )
    return problem, {"samples": 1, "observe": {"energy": "p^2"}}


def periodic_system():
    lines = ["du = laplace(mu)*dt + 0.01*div(dW)", "mu = u^3 - u - 0.01*laplace(u)"]
    noise = SpectralNoise(r=0, vector=True)
    problem = Problem(Domain.square(15, periodic=True), pde=lines, noise=noise, T=1e-4)
    return problem, {"refine": 1, **ENERGY}


def steady():
    random = {"Y": SpectralNoise(r=2, modes=5, operator="laplacian")}
    return Problem(SQUARE, pde="-div(exp(Y)*grad(u)) = 1", random=random), {"steps": 1, **ENERGY}


def nonlocal_by_midpoint():
    rain = pd.Series([0.0, 1.0, 0.0], [0.0, 0.05, 0.1])
    pde = "du = (laplace(u) + rain(t) - integral(u^2))*dt + u*dW"
    stated = {"noise": SMOOTH, "calculus": "stratonovich", "data": {"rain": rain}}
    return Problem(SQUARE, pde=pde, u0="x*y", T=0.1, **stated), {"scheme": "midpoint", **ENERGY}


def surface():
    noise = SpectralNoise(r=2, shift=1)
    problem = Problem(Domain.sphere(0.25), T=0.1, noise=noise, u0="z")
    return problem, {"refine": 1, "scheme": "exponential", "observe": {"pole": {"at": [0, 0, 1]}}}


def quasilinear_milstein():
    noise = SpectralNoise(r=1.5, modes=10, operator="laplacian")
    problem = Problem(SQUARE, a="1 + u^2", noise=noise, **NONLINEAR)
    return problem, {"scheme": "milstein", **ENERGY}


def regions_of_hexahedra():
    """Some ranks have no cell of the region, and the interface may lie along a cut."""
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 12, 8, 10, dolfinx.mesh.CellType.hexahedron)

    def tags(dim, where):
        found = dolfinx.mesh.locate_entities(mesh, dim, where)
        return dolfinx.mesh.meshtags(mesh, dim, found, np.ones_like(found))

    corner = tags(3, lambda x: x.max(axis=0) < 0.26)
    domain = Domain(mesh, cell_tags=corner, facet_tags=tags(2, lambda x: abs(x[0] - 0.5) < 1e-9))
    stated = {"region": {1: {"a": 5, "u0": 1, "f": "t"}}, "boundary": {1: {"flux": 2}}}
    observe = {"heat": {"integral": "u", "region": 1}, "least": {"min": "2*u", "region": 1}}
    return Problem(domain, T=0.1, **stated), {"refine": 1, "observe": observe}


def rough_noise_and_crossings():
    observe = OBSERVE | {
        "ever": {"probability": "u", "above": 0.2, "running": True},
        **{f"{name} hit": {"first_passage": name, "above": 0.02} for name in ("energy", "middle")},
    }
    noise = MaternNoise(length=0.1, smoothness=0.5)
    problem = Problem(Domain.square(12), T=0.2, a=0.1, g="1 + u/4", noise=noise)
    return problem, {"refine": 1, "observe": observe}


def large_bases():
    """Too large for a dense eigenproblem, or for a landmark at every node. Modes tie on a cube."""
    random = {"Y": MaternNoise(length=0.7, smoothness=2.5, modes=10)}
    problem = Problem(
        Domain.cube(7), T=0.1, u0="Y", noise=SpectralNoise(r=2, modes=8), random=random
    )
    return problem, {"refine": 1, **ENERGY}


def unstable():
    """Earns warnings from an explicit drift, and from a source that falls between the nodes."""
    source = "exp(-1e5*((x - 0.31)^2 + (y - 0.52)^2))"
    return Problem(SQUARE, f=f"{source} - 400*u", u0="x*y", T=0.1), {}


def simulate(name, **changes):
    problem, options = globals()[name]()
    run = {"steps": 4, "samples": 11, "seed": 3, "budget": False}
    return spde.simulate(problem, **run | options | changes)


def assert_like_one_rank(names, *teams):
    for name in names:
        whole = simulate(name)
        for size in teams:
            shared = simulate(name, ranks_per_sample=size)
            assert_same(whole, shared)
            assert shared.warnings == whole.warnings, name


def assert_same(one, other):
    for name, array in one.data.data_vars.items():
        if not name.startswith(("mesh_", "data")) and array.dtype == float:
            scale = np.nan_to_num(abs(array.values), posinf=0).max(initial=0)
            np.testing.assert_allclose(other.data[name], array, 0, 1e-8 * scale, err_msg=name)
    for key in ("cells", "dofs", "volume", "h", "samples"):
        assert np.isclose(one.summary()[key], other.summary()[key], rtol=1e-12, atol=0), key
