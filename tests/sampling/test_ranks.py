"""The studies under real mpirun: the same numbers, shared work, and one message on failure."""

import os
import pickle
import pty
from contextlib import suppress

import pytest

import spdefenics as spde

VARIANTS = [
    ("simulate", {}),
    ("simulate", {"samples": 1}),
    ("simulate", {"samples": 2}),
    ("simulate", {"samples": 65, "block_width": 64}),
    ("simulate", {"samples": 65, "block_width": 8}),
    ("simulate", {"samples": 8, "target_stderr": {"energy": 4e-4}, "budget": True}),
    ("converge", {}),
    ("converge", {"samples": 2}),
    ("converge", {"block_width": 16}),
    ("estimate", {}),
    ("estimate", {"block_width": 8}),
]


@pytest.fixture(scope="module")
def serial(cases):
    return [cases.run(study, **changes | {"block_width": 32}) for study, changes in VARIANTS]


@pytest.mark.parametrize("ranks", [*(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2)), 3])
def test_numbers_do_not_depend_on_ranks_or_width(ranks, serial, succeed, cases, tmp_path):
    done = succeed(
        ranks,
        f"""
        import pickle

        for number, (study, changes) in enumerate({VARIANTS}):
            result = run(study, **changes)
            assert result.summary()["solver"]["ranks"] == WORLD.size
            Path(f"{{number}}.{{RANK}}").write_bytes(pickle.dumps(result.data))
        """,
    )
    assert "\x1b" not in done.stderr + done.stdout  # no bar in a log
    for number, expected in enumerate(serial):
        for rank in range(ranks):
            data = pickle.loads((tmp_path / f"{number}.{rank}").read_bytes())
            cases.assert_same(type(expected)(data), expected)


def test_a_script_uses_results_on_all_ranks_or_on_one(succeed, tmp_path):
    done = succeed(
        2,
        """
        import tempfile
        import dolfinx, numpy as np, threadpoolctl

        result = run("simulate", out=tempfile.mkdtemp(dir="."))  # another on each rank
        print(result)
        result.save("by_all")
        assert_same(spde.load("by_all"), result)
        assert np.allclose(result.path(0), result.data["path"], rtol=0, atol=1e-12)
        result.plot("all.png")
        if RANK == 1:
            result.save("by_one")
            assert spde.load("by_one").path(7).shape == (1, 2, 7)

        def blas_threads(paths, work):
            if len(work) == 1:
                threads.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.pop(name, None)
        threadpoolctl.threadpool_limits(2)
        for stated, expected in (("", 1), ("2", 2)):
            os.environ["OMP_NUM_THREADS"], threads = stated, set()
            with watched(blas_threads):
                run("simulate")
            assert set().union(*WORLD.allgather(threads)) == {expected}

        def energies(comm):
            domain = spde.Domain(dolfinx.mesh.create_unit_interval(comm, 6))
            return run("simulate", domain).samples("energy")

        assert np.allclose(energies(WORLD), energies(MPI.COMM_SELF), rtol=1e-12, atol=0)
        if RANK == 0:  # the other rank is leaving by now
            spde.load("by_all").plot_path(3, "path.png")
        """,
    )
    assert done.stdout.count("Simulation") == 1
    assert {path.name for path in tmp_path.glob("*.png")} == {"all.png", "path.png"}


def test_a_failure_on_one_rank_reaches_all_and_they_can_go_on(succeed):
    succeed(
        3,
        """
        import pytest
        from unittest import mock
        from spdefenics.planning.review import Review

        def failing(error, rank):
            def fail(*arguments, **options):
                if RANK == rank:
                    raise error
                time.sleep(0.01)
            return fail

        faults = {
            "Out of luck": spde.InputError("Out of luck."),
            "Rank {} failed: ZeroDivisionError: oops": ZeroDivisionError("oops"),
            "Rank {} failed: SystemExit: 3": SystemExit(3),
        }
        for rank, (study, (message, error)) in enumerate(zip(ARGUMENTS, faults.items())):
            message = message.format(rank)
            with watched(failing(error, rank)), pytest.raises(spde.Error, match=message):
                run(study, block_width=8, samples=8000)
            with mock.patch.object(Review, "statement", failing(error, rank)):  # in the set-up
                with pytest.raises(spde.Error, match=message):
                    run(study)
        with pytest.raises(spde.Error, match="Rank 1 was given another problem"):
            run("simulate", seed=RANK)

        def poison(paths, work):
            if paths.first == 24 and paths.step == 9:
                paths.levels[0].u["u"][3, 5] = float("nan")

        with watched(poison), pytest.raises(spde.ComputationError, match=r"ample 29 .*t = 0\\.25"):
            run("simulate", block_width=8)
        assert not run("simulate").partial
        """,
    )


def test_the_command_reports_one_ranks_failure_once(mpirun, script, problem_file):
    text = """
        from spdefenics.cli.main import main

        with watched(lambda paths, work: 1 / (RANK - 1) and time.sleep(0.01)):
            main()
    """
    done = mpirun(2, script(text), "simulate", problem_file, "--set", "run.samples=1e5")
    assert done.returncode == 1
    assert done.stderr == "error: Rank 1 failed: ZeroDivisionError: division by zero\n"


def test_eight_ranks_share_the_work_and_the_basis(succeed, uninterrupted, cases, tmp_path):
    succeed(
        8,
        """
        from unittest import mock
        import psutil
        from spdefenics.noise.bases import eigenbasis
        from spdefenics.runtime import shared_memory
        from spdefenics.sampling.tally import Tally

        # The basis is asked for on one rank, and what one rank writes into it the others see.
        bases, share = [], shared_memory.share
        with (
            mock.patch.object(eigenbasis, "cached", wraps=eigenbasis.cached) as stored,
            mock.patch.object(
                shared_memory, "share", lambda a: bases.append(share(a)) or bases[-1]
            ),
        ):
            run("simulate", samples=5)
        assert WORLD.allgather(stored.called) == [True] + 7 * [False]
        if RANK == 5:
            bases[0][0, 0] = 123.0
        WORLD.Barrier()
        assert bases[0][0, 0] == 123.0

        # A rank is stopped by the system in its first block, until the others have done the rest.
        pids, blocks = WORLD.allgather(os.getpid()), 40
        for paused in (0, 3):
            ledger, victim = Path(f"ledger{paused}"), psutil.Process(pids[paused])
            ledger.mkdir(exist_ok=True)

            def after_step(paths, work):
                if len(work) == 1 and RANK == paused:
                    os.kill(os.getpid(), signal.SIGSTOP)
                while len(work) == 1 and RANK != paused and victim.status() != "stopped":
                    time.sleep(0.01)
                if paths.step == paths.steps:
                    (ledger / str(paths.first)).touch()
                    if len(list(ledger.iterdir())) == blocks - 1:
                        victim.resume()

            merges, absorb = [], Tally.absorb
            with (
                watched(after_step) as work,
                mock.patch.object(Tally, "absorb", lambda a, b: merges.append(1) or absorb(a, b)),
            ):
                run("simulate", samples=8 * blocks, block_width=8, out=f"out{paused}")
            own_blocks = WORLD.allgather(len(work) // 40)
            assert own_blocks[paused] == 1 and sum(own_blocks) == blocks
            assert len(merges) - own_blocks[RANK] <= 3  # log2 of the ranks
        """,
    )
    for paused in (0, 3):
        expected, _ = uninterrupted("simulate", samples=320)
        cases.assert_same(spde.load(tmp_path / f"out{paused}"), expected)


@pytest.mark.parametrize("ranks", [pytest.param(0, marks=pytest.mark.slow), 2])
def test_a_terminal_shows_a_bar_unless_it_is_turned_off(ranks, launch, script):
    text = """
        with watched():
            run("converge", progress=False)
            run("simulate")
    """
    screen, terminal = pty.openpty()
    job = launch(ranks, script(text), stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # how a terminal says that its last writer has gone
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert job.wait() == 0
    assert b"43 samples" in shown and b"left" in shown and b"converge" not in shown


def test_a_rank_takes_coarser_levels_while_another_runs_the_finest(succeed):
    succeed(
        2,
        """
        from spdefenics.studies.methods.pairs import LevelPair

        finish = LevelPair.finish

        def meeting(self):
            # The first blocks of levels 1 and 2 each wait for the other to be under way.
            if len(self.paths.levels) == 2:
                Path(f"steps{self.paths.steps}").touch()
                limit = time.monotonic() + 60
                while len(list(Path().glob("steps*"))) < 2:
                    assert time.monotonic() < limit
                    time.sleep(0.01)
            return finish(self)

        LevelPair.finish = meeting
        run("estimate", block_width=32)
        """,
    )
