"""Stopped studies resume, finished ones extend, and no step is taken twice."""

import json
import signal

import pytest

import spdefenics as spde


@pytest.mark.parametrize(
    ("study", "stops"),
    [("simulate", [7, 20, 13, 51]), ("converge", [3, 130, 50]), ("estimate", [2, 37, 90, 60])],
)
def test_a_block_resumes_where_it_was(study, stops, cases, uninterrupted, tmp_path, stop, finish):
    expected, needed = uninterrupted(study)
    done = sum(
        stop(study, steps, number, out=tmp_path, block_width=16)
        for steps, number in zip(stops, 2 * [signal.SIGINT, signal.SIGTERM], strict=False)
    )
    result, rest = finish(study, out=tmp_path)
    cases.assert_same(result, expected)
    assert done + rest == needed
    assert not list(tmp_path.glob("checkpoint/*.block.*"))


def test_a_target_and_a_budget_resume_too(cases, tmp_path, stop, finish):
    arguments = {"samples": 8, "target_stderr": {"energy": 4e-4}, "budget": True, "block_width": 32}
    with cases.watched() as steps:
        expected = cases.run("simulate", **arguments)
    assert expected.summary()["samples"] > 64
    done = stop("simulate", 40, out=tmp_path, **arguments)  # as the first round ends
    assert spde.load(tmp_path).partial
    done += stop("simulate", 55, out=tmp_path, **arguments)
    done += stop("simulate", len(steps) - 95 - 50, out=tmp_path, **arguments)  # the budget
    result, rest = finish("simulate", out=tmp_path, **arguments)
    cases.assert_same(result, expected)
    assert done + rest == sum(steps)


@pytest.mark.parametrize("study", ["simulate", "converge"])
def test_more_samples_extend_a_run_and_fewer_are_refused(
    study, cases, uninterrupted, tmp_path, finish
):
    expected, needed = uninterrupted(study)
    _, first = finish(study, out=tmp_path, samples=10)
    result, rest = finish(study, out=tmp_path)
    assert first + rest == needed
    cases.assert_same(result, expected)
    cases.assert_same(spde.load(tmp_path), expected)
    for path in tmp_path.glob("checkpoint/*.tally.*"):
        with pytest.raises(spde.InputError, match=r"more than run\.samples = 10.*--overwrite"):
            cases.run(study, out=tmp_path, samples=10)
        path.unlink()
    with pytest.raises(spde.InputError, match="more than run"):  # the result alone is kept too
        cases.run(study, out=tmp_path, samples=10)


def test_a_target_and_a_budget_extend_a_finished_run(cases, tmp_path, finish):
    _, first = finish("simulate", out=tmp_path)
    arguments = {"target_stderr": {"energy": 4e-4}, "budget": True}
    expected, needed = finish("simulate", **arguments)
    result, rest = finish("simulate", out=tmp_path, **arguments)
    cases.assert_same(result, expected)
    assert first + rest == needed


def test_a_saved_block_that_is_overtaken_is_not_counted_twice(cases, tmp_path, stop):
    stop("simulate", 5, out=tmp_path, samples=64, block_width=64)
    arguments = {"samples": 32, "target_stderr": {"energy": 4e-4}, "block_width": 64}
    expected = cases.run("simulate", **arguments)
    cases.assert_same(cases.run("simulate", out=tmp_path, **arguments), expected)


def test_a_tighter_tolerance_reuses_every_sample(cases, tmp_path, finish):
    def work_in(result):
        return int((result.data["level_samples"] * result.data["level_steps"]).sum())

    loose = cases.run("estimate", out=tmp_path, tolerance=2e-3)
    tight, rest = finish("estimate", out=tmp_path)
    assert tight.converged and tight.stderr < loose.stderr
    assert work_in(loose) + rest == work_in(tight)
    again, nothing = finish("estimate", out=tmp_path)
    cases.assert_same(again, tight)
    assert nothing == 0


def test_an_estimate_goes_on_after_max_seconds_and_keeps_to_them_again(tmp_path, finish):
    def reached(**changes):
        with pytest.warns(spde.StudyWarning) as caught:
            result, work = finish("estimate", out=tmp_path, max_seconds=1e-9, **changes)
        assert any("max_seconds" in str(each.message) for each in caught) and not result.converged
        return work

    reached(block_width=8)
    assert reached(block_width=8, samples=4000) <= 3 * 8  # a step on each level


def test_signals_under_mpirun_and_resuming_on_other_ranks(succeed, cases, uninterrupted, tmp_path):
    done = succeed(
        3,
        """
        import pytest

        spent = {}
        for study in ARGUMENTS:  # a signal to one rank, in the middle of a block
            def after_step(paths, work):
                time.sleep(0.005)
                if paths.first == 8 and paths.step == 2:
                    os.kill(os.getpid(), signal.SIGTERM)

            with watched(after_step) as work, pytest.raises(spde.Interrupted, match="SIGTERM"):
                run(study, out=study, block_width=8)
            spent[study] = WORLD.allreduce(sum(work))

        # Two ranks are idle. A signal to one of them stops the third.
        pids = WORLD.allgather(os.getpid())
        def signal_the_next(paths, work):
            if len(work) == 100:
                os.kill(pids[RANK - 1], signal.SIGINT)
            time.sleep(0.005)
        with watched(signal_the_next) as work, pytest.raises(spde.Interrupted, match="Nothing was"):
            run("simulate", samples=1, steps=20_000)
        assert len(work) < 20_000
        if RANK == 0:
            import json
            print(json.dumps(spent))
        """,
    )
    spent = json.loads(done.stdout)
    done = succeed(
        2,
        """
        import json

        spent = {}
        for study in ARGUMENTS:
            with watched() as work:
                run(study, out=study)
            spent[study] = WORLD.allreduce(sum(work))
        if RANK == 0:
            print(json.dumps(spent))
        """,
    )
    for study, rest in json.loads(done.stdout).items():
        expected, needed = uninterrupted(study)
        cases.assert_same(spde.load(tmp_path / study), expected)
        assert 0 < rest == needed - spent[study]


LONG_BLOCK = """
    from spdefenics.cli.main import main

    def after_step(paths, work):
        if len(work) == 1:
            Path("working").touch()
        time.sleep(0.01)

    with watched(after_step):
        main() if sys.argv[1:] else run("simulate", steps=100_000, out="results/case")
"""
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("ranks", "number", "command"),
    [
        (2, signal.SIGTERM, True),
        (2, signal.SIGINT, False),
        (0, signal.SIGINT, True),
        pytest.param(0, signal.SIGTERM, False, marks=slow),
        pytest.param(3, signal.SIGINT, True, marks=slow),
        pytest.param(3, signal.SIGTERM, False, marks=slow),
    ],
)
def test_a_signal_from_outside_saves_and_sets_the_exit_code(
    ranks, number, command, launch, script, problem_file, wait_for, tmp_path
):
    arguments = ["simulate", problem_file, "--set", "run.steps=1e5"] if command else []
    job = launch(ranks, script(LONG_BLOCK), *arguments)
    wait_for(tmp_path / "working", job)
    job.send_signal(number)
    _, stderr = job.communicate(timeout=600)
    assert job.returncode == 128 + number
    assert stderr.count(f"Stopped by {number.name}. The work is saved") == 1
    assert "Traceback" not in stderr
    assert list(tmp_path.glob("results/case/checkpoint/samples.block.*"))
