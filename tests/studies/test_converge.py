"""`converge`: its orders, its agreement with separate `simulate` runs, and what it refuses."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

T, STEPS = 0.25, 4


def noisy():
    return spde.Problem(spde.Domain.interval(4), u0=1, noise=spde.SpectralNoise(r=1))


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 3)])
def test_order_in_space_without_noise(degree, order):
    problem = spde.Problem(spde.Domain.square(4), u0="sin(pi*x)*sin(pi*y)", T=0.05)
    study = spde.converge(problem, refine=4, steps=4, degree=degree, levels={"refine": [0, 1, 2]})
    # The rates approach the order from below: 2.88, 2.96, 2.99, … for P2.
    np.testing.assert_allclose(study.data["space_successive_rate"][:, -1], order, atol=0.06)
    assert study.summary()["samples"] == 1
    assert not study.data["space_stderr"].any()
    assert not study.data["space_rate_stderr"].any()


def test_errors_in_time_without_noise_are_those_of_implicit_euler():
    problem = spde.Problem(spde.Domain.interval(256), u0="sin(pi*x)", T=0.5)
    study = spde.converge(problem, steps=8192, levels={"steps": [256, 64, 128]})
    np.testing.assert_allclose(study.data["time_rate"], 1, atol=0.04)
    for count in (64, 128, 256):
        t = 0.5 * np.arange(1, count + 1) / count
        own, fine = ((1 + np.pi**2 * 0.5 / n) ** (-t * n / 0.5) for n in (count, 8192))
        error = (own - fine) / np.sqrt(2)
        found = study.data["time_value"].sel(time_level=count)
        np.testing.assert_allclose(found, [error.max(), (t * error).max()], rtol=1e-4)


def squared_distances(problem, coarse, fine, steps, samples=1):
    """Return ‖U − U_ref‖²[sample, step] between two simulations, by plain DOLFINx."""
    own, reference = (run.mean(problem.unknowns[0]) for run in (coarse, fine))
    space, lifted = reference.function_space, reference.copy()
    cells = np.arange(fine.domain.cells, dtype=np.int32)
    search = fem.create_interpolation_data(space, own.function_space, cells, padding=1e-10)
    norm = fem.form((lifted - reference) ** 2 * ufl.dx)
    total, times = np.zeros((samples, steps)), problem.T * np.arange(1, steps + 1) / steps
    for sample in range(samples):
        paths = [run.path(sample, times=times).values for run in (coarse, fine)]
        for unknown, n in np.ndindex(len(problem.unknowns), steps):
            own.x.array[:], reference.x.array[:] = (path[unknown, n] for path in paths)
            lifted.interpolate_nonmatching(own, cells, search)
            total[sample, n] += fem.assemble_scalar(norm)
    return total


def regions_and_boundary_data():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    cells = np.arange(8, dtype=np.int32)
    numbers = 1 + (mesh.compute_midpoints(square, 2, cells)[:, 0] > 0.5).astype(np.int32)
    domain = spde.Domain(square, cell_tags=mesh.meshtags(square, 2, cells, numbers))
    region = {"2": {"a": 0.1, "c": 2, "f": "1 + t", "u0": 1}}
    boundary = {"default": {"dirichlet": "x*x + t*y"}}
    return spde.Problem(domain, T=T, region=region, boundary=boundary), {}


def flux_and_robin_in_3d():
    boundary = {
        "left": {"dirichlet": "sin(t + y)"},
        "right": {"flux": "t + z", "robin": 2},
        "default": {"flux": "-u"},
    }
    return spde.Problem(spde.Domain.cube(1), T=T, u0="y", boundary=boundary), {}


def measured_data():
    domain = spde.Domain.square(3)
    a = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    u0 = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    for seed, data in enumerate([a, u0]):
        data.x.array[:] = np.random.default_rng(seed).uniform(0.1, 2, len(data.x.array))
    return spde.Problem(domain, T=T, a=a, u0=u0), {}


def a_system_with_an_ode():
    f = {"u": "1 - 3*v", "v": "2*u - v"}
    equation = {"unknowns": ["u", "v"], "a": {"u": 1, "v": 0}, "f": f, "u0": "x*x"}
    return spde.Problem(spde.Domain.interval(3), T=T, **equation), {"degree": 2}


def upwinding():
    problem = spde.Problem(spde.Domain.square(3), T=T, a=0.005, b=[1, 0.5], f=1, u0="y")
    return problem, {"supg": True}


def quadrilaterals():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 3, mesh.CellType.quadrilateral)
    return spde.Problem(spde.Domain(square), T=T, f=1, u0="x"), {}


def multigrid():
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13}
    return spde.Problem(spde.Domain.square(3), T=T, f=1), {"petsc_options": options}


@pytest.mark.parametrize(
    "build",
    [
        regions_and_boundary_data,
        flux_and_robin_in_3d,
        measured_data,
        a_system_with_an_ode,
        upwinding,
        quadrilaterals,
        multigrid,
    ],
)
def test_an_error_is_the_distance_between_two_simulations(build):
    """The data are polynomial, so it does not matter on which mesh they are integrated."""
    problem, options = build()
    finest = {"refine": 2, "steps": STEPS, "plain": True, **options}
    study = spde.converge(problem, levels={"refine": [0], "steps": [2]}, **finest)
    reference = spde.simulate(problem, **finest)
    for axis, change in (("space", {"refine": 0}), ("time", {"steps": 2})):
        level = finest | change
        squares = squared_distances(
            problem, spde.simulate(problem, **level), reference, level["steps"]
        )
        assert squares.min() > 1e-9
        np.testing.assert_allclose(study.data[f"{axis}_history"], np.sqrt(squares), rtol=1e-8)


def test_a_coarse_mesh_sees_the_same_brownian_paths():
    problem = spde.Problem(
        spde.Domain.interval(3), T=T, g="u", u0=1, noise=spde.ScalarNoise(), calculus="stratonovich"
    )
    run = {"steps": STEPS, "samples": 5, "seed": 3, "plain": True}
    study = spde.converge(problem, refine=2, levels={"refine": [0]}, p=3, **run)
    coarse, fine = (spde.simulate(problem, refine=n, **run) for n in (0, 2))
    cubes = squared_distances(problem, coarse, fine, STEPS, samples=5) ** 1.5
    np.testing.assert_allclose(study.data["space_history"][0], np.cbrt(cubes.mean(axis=0)), 1e-9)


def test_a_long_step_sums_the_increments_and_tames_with_its_own_size():
    """Without flux a constant solves du = −u³ dt + u ∘ dβ, which numpy can step."""
    sealed = {"noise": spde.ScalarNoise(), "boundary": {"default": {"flux": 0}}}
    domain, run = spde.Domain.interval(2), {"steps": 12, "samples": 5, "seed": 3}
    brownian = spde.simulate(spde.Problem(domain, **sealed), **run)
    beta = np.array([brownian.path(i, times=np.arange(13) / 12)[0, :, 0] for i in range(5)]).T

    def solve(steps):
        u = [np.full(5, 3.0)]
        for increment in np.diff(beta[:: 12 // steps], axis=0):
            drift = (u[-1] / 2 - u[-1] ** 3) / steps
            tamed = drift / (1 + abs(drift) / np.maximum(1, abs(u[-1])))
            u.append(u[-1] + tamed + u[-1] * increment)
        return np.array(u[1:])

    problem = spde.Problem(domain, f="-u^3", g="u", u0=3, calculus="stratonovich", **sealed)
    study = spde.converge(problem, levels={"steps": [2, 3, 4]}, taming=True, **run)
    for steps in (2, 3, 4):
        gaps = solve(steps) - solve(12)[12 // steps - 1 :: 12 // steps]
        found = study.data["time_history"].sel(time_level=steps).dropna("time_t")
        np.testing.assert_allclose(found, np.sqrt(np.mean(gaps**2, axis=1)), rtol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(
    st.lists(st.sampled_from([1, 2, 3, 5, 6, 15, 26, 130]), unique=True, max_size=4),
    st.sampled_from([8, 16, 32]),
)
def test_a_level_does_not_depend_on_the_others_or_on_the_block_width(others, width):
    run = {"refine": 1, "steps": 390, "samples": 21}
    alone = spde.converge(noisy(), levels={"steps": [195]}, **run)
    levels = {"refine": [0], "steps": [195, *others]}
    among = spde.converge(noisy(), levels=levels, block_width=width, **run)
    for name in ("time_history", "time_history_stderr"):
        found = among.data[name].sel(time_level=195).dropna("time_t")
        np.testing.assert_allclose(found, alone.data[name][0], rtol=1e-9)


def test_ranks_and_a_later_top_up_change_no_number(mpirun, tmp_path):
    run = {"refine": 2, "steps": 16, "levels": {"refine": [0, 1], "steps": [2, 4]}}
    script = (
        "import spdefenics as spde\n"
        "problem = spde.Problem(spde.Domain.interval(4), u0=1, noise=spde.SpectralNoise(r=1))\n"
        f"spde.converge(problem, samples=37, out='study', **{run})"
    )
    done = mpirun(2, "-c", script)
    assert done.returncode == 0, done.stderr
    topped_up = spde.converge(noisy(), samples=90, out=tmp_path / "study", **run).data
    at_once = spde.converge(noisy(), samples=90, **run).data
    for name in [name for name in at_once if name.startswith(("space_", "time_"))]:
        np.testing.assert_allclose(topped_up[name], at_once[name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("r", "modes", "hidden"), [(0.5, 8, True), (0.5, 24, False), (0.5, "all", False), (2, 8, False)]
)
def test_a_truncation_that_hides_the_rate_earns_a_warning(r, modes, hidden):
    problem = spde.Problem(spde.Domain.interval(4), noise=spde.SpectralNoise(r=r, modes=modes))
    study = spde.converge(problem, refine=3, steps=2, samples=2, levels={"refine": range(3)})
    assert any("17 dofs and the noise only 8 modes" in each for each in study.warnings) == hidden
    assert len(study.warnings) == hidden


def test_one_level_has_no_rate_and_one_sample_no_standard_error():
    study = spde.converge(noisy(), refine=1, steps=4, samples=1, levels={"refine": [0]})
    summary = json.loads(json.dumps(study.summary(), allow_nan=False))
    assert summary["time"] is None
    assert summary["space"]["error"]["value"][0] > 0
    assert summary["space"]["error"]["stderr"] == [None]
    assert summary["space"]["error"]["rate"] is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"levels": {"steps": [4, 5]}}, "5 does not divide run.steps = 12"),
        ({"levels": {"steps": [12]}}, "12 is not coarser than the reference"),
        ({"levels": {"steps": [24]}}, "24 is not coarser than the reference"),
        ({"levels": {"refine": [0, 2]}}, "2 is not coarser than the reference"),
        ({"levels": {"refine": [1, 1]}}, "given twice"),
        ({"levels": {"refine": [-1]}}, "converge.refine"),
        ({"levels": {"refine": [0.5]}}, "converge.refine"),
        ({"levels": {"steps": [0]}}, "converge.steps"),
        ({"levels": {"step": [2]}}, "steps"),
        ({"levels": {"refine": [], "steps": []}}, "no level to compare"),
        ({"levels": None}, "no level to compare"),
        ({"levels": [0, 1]}, "converge"),
        ({"p": 0.5}, "converge.p"),
    ],
)
def test_levels_that_do_not_nest_and_other_bad_input_are_refused(change, message, tmp_path):
    run = {"refine": 2, "steps": 12, "levels": {"steps": [4]}, "out": tmp_path / "study"}
    with pytest.raises(spde.InputError, match=message):
        spde.converge(noisy(), **run | change)
    assert not (tmp_path / "study").exists()
