"""Checkpoints, files, failures and refusals of runs whose ranks share the mesh."""

import meshio
import numpy as np
import pytest

import spdefenics as spde

SQUARE, SMOOTH = spde.Domain.square(4), spde.SpectralNoise(r=1.5, modes=3)

STOPPING = """
from spdefenics.sampling import sampler
from spdefenics.stepping.paths import Paths

problem, options = truncated()
options = {"simulate": options | {"budget": False}, "sample": {"keep": ["u", "W", "dW"]}}
advance, sampler._POLL_SECONDS = Paths.advance, 0

def run(study, stop=None, **more):
    '''Return the result and the steps taken. The second rank is signalled after `stop` of them.'''
    taken = []

    def counted(paths, end, record):
        advance(paths, end, record)
        taken.append(end)
        if len(taken) == stop and RANK == 1:
            os.kill(os.getpid(), signal.SIGTERM)

    stated = {"steps": 12, "samples": 16, "block_width": 8, "ranks_per_sample": 2} | more
    with mock.patch.object(Paths, "advance", counted):
        return getattr(spde, study)(problem, **options[study], **stated), len(taken)

def stop(study, out):
    with pytest.raises(KeyboardInterrupt, match="work is saved"):
        run(study, stop=15, out=out)
"""


def test_a_stopped_run_goes_on_from_its_last_step(succeed, tmp_path):
    succeed(
        2,
        STOPPING
        + """
for study in ("simulate", "sample"):
    stop(study, study)
    assert spde.load(study).summary()["samples"] == 8
    resumed, steps = run(study, out=study)
    assert 0 < steps <= 9 and not list(Path(study, "checkpoint").glob("*.block.*"))
    assert_same(run(study, ranks_per_sample=1)[0], resumed)
""",
    )
    result = spde.load(tmp_path / "simulate")
    frame = meshio.read(tmp_path / "simulate" / "paraview" / "fields_0001.vtu")
    assert np.array_equal(frame.point_data["mean_u"], result.mean().x.array)
    assert np.allclose(frame.points[:, :2], result.data["dof_coordinates"])
    with pytest.raises(spde.InputError, match=r"ranks_per_sample.*run `sample`"):
        result.path(1)


@pytest.mark.slow
def test_it_goes_on_with_another_number_of_ranks(succeed):
    succeed(2, STOPPING + "stop('simulate', 'out')")
    done = succeed(
        3,
        STOPPING
        + """
resumed, steps = run("simulate", out="out", ranks_per_sample=3)
assert steps == 12
assert_same(run("simulate", ranks_per_sample=1)[0], resumed)
""",
    )
    assert "was divided between ranks otherwise" in done.stderr


def test_what_fails_on_one_rank_is_raised_on_all(succeed):
    succeed(
        2,
        """
        run = {"steps": 4, "ranks_per_sample": 2}
        corner = "where(x + y < 0.2, {}, 0)".format
        with pytest.raises(spde.ComputationError, match=r"Sample 0 is not finite.*near \\(0"):
            spde.simulate(Problem(SQUARE, f=corner("sqrt(0.4 - t)")), **run)
        wall = {"default": {"dirichlet": corner("sqrt(0.4 - t)")}}
        with pytest.raises(spde.InputError, match="not finite at t = 0.5"):
            try:
                spde.simulate(Problem(SQUARE, boundary=wall), **run)
            except spde.InputError:  # the second failure has the first as its context
                spde.simulate(Problem(SQUARE, boundary=wall), **run)
        with pytest.raises(spde.InputError, match="too coarse to be divided"):
            spde.simulate(Problem(Domain.interval(3), f=1), **run)
        sealed = Problem(SQUARE, pde="-laplace(u) = x - 0.5", boundary={"default": {"flux": 0}})
        with pytest.raises(spde.InputError, match="ranks_per_sample.*zero mean"):
            spde.simulate(sealed, **run)

        from spdefenics.studies.methods.recording import Recording
        record = Recording.record
        faulty = lambda job, n: record(job, n) if (n, RANK) != (2, 1) else [][0]
        with mock.patch.object(Recording, "record", faulty):
            with pytest.raises(spde.ComputationError, match="Rank 1 failed: IndexError"):
                simulate("truncated", ranks_per_sample=2)
        assert_like_one_rank(["truncated"], 2)
        """,
    )


@pytest.mark.parametrize(
    ("stated", "run", "name"),
    [
        ({"g": "u", "u0": "x*y", "lower": 0}, {}, "equation.lower"),
        ({"noise": {"kind": "poisson", "rate": 3}}, {}, 'noise.kind = "poisson"'),
        ({}, {"failures": "censor"}, "run.failures"),
        ({}, {"keep_final": True}, "run.keep_final"),
        ({}, {"observe": {"s": {"spectrum": "u"}}}, r"observe.s \(spectrum"),
        ({}, {"observe": {"o": {"outflow": "left"}}}, r"observe.o \(outflow"),
        ({}, {}, "mpirun -n 2"),
    ],
)
def test_what_cannot_be_shared_is_refused_by_name(stated, run, name):
    problem = spde.Problem(SQUARE, **{"noise": SMOOTH} | stated)
    with pytest.raises(spde.InputError, match=f"run.ranks_per_sample: .*{name}"):
        spde.simulate(problem, steps=2, ranks_per_sample=2, **run)


def test_the_other_studies_refuse_it():
    problem, energy = spde.Problem(SQUARE, f="k", noise=SMOOTH, parameters={"k": 1}), {"e": "u^2"}
    for study, stated in (
        (spde.estimate, {"observe": energy, "quantity": "e", "tolerance": 1}),
        (spde.converge, {"levels": {"steps": [1]}}),
        (spde.Ensemble, {}),
        (spde.rare, {"observe": energy | {"hit": {"first_passage": "e", "above": 1}}}),
        (lambda p, **run: spde.sweep(p, {"k": [1]}, **run), {"observe": energy}),
    ):
        with pytest.raises(spde.InputError, match="ranks_per_sample: only simulate and sample"):
            study(problem, steps=2, ranks_per_sample=2, **stated)


def test_the_planner_suggests_enough_ranks():
    problem, run = spde.Problem(spde.Domain.cube(8), noise=SMOOTH), {"refine": 4, "memory_gb": 3}
    with pytest.raises(spde.InputError, match=r"set run.ranks_per_sample = (\d+)") as refusal:
        spde.simulate(problem, steps=2, **run)
    size = int(str(refusal.value).split("ranks_per_sample = ")[1].split(",")[0])
    with pytest.raises(spde.InputError, match=f"mpirun -n {size}"):
        spde.simulate(problem, steps=2, ranks_per_sample=size, **run)


def test_a_mesh_that_no_rank_can_build_still_gives_its_result(succeed, tmp_path):
    succeed(
        2,
        """
        from spdefenics.domain import capacity

        problem = Problem(SQUARE, f=1)
        with mock.patch.object(capacity, "_MOST_CELLS", 1000):
            run = {"steps": 1, "refine": 1, "ranks_per_sample": 2, "out": "out", **ENERGY}
            result = spde.simulate(problem, **run)
            assert [path.name for path in result.save_pictures("out")] == ["observables.png"]
        assert "no rank has room" in result.warnings[0] and not Path("out/fields.pvd").exists()
        """,
    )
    assert spde.load(tmp_path / "out").domain.cells == 1800
