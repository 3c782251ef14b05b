"""The benchmark reaches into the package, so this keeps it running. Nothing here is timed."""

import json
from pathlib import Path

import pytest

WORKER = Path(__file__).parents[1] / "benchmarks" / "worker.py"


def test_the_measurements_run(mpirun):
    def measure(what, **arguments):
        done = mpirun(0, WORKER, what, json.dumps({"name": "1 16 4"} | arguments))
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    found = measure("simulate", steps=2, samples=8)
    assert found["dofs"] == 17 and 0 < found["sampling_cpu"] < found["cpu"]
    assert 0.1 < measure("foreseen", steps=2, samples=8) < 1
    assert measure("parts", width=8)["noise"][1] == 2 * 15 * 4
    times = measure("beside_plain", name="1 16 4 functions", steps=2, samples=8, rounds=1)
    assert len(times) == 2 and min(times) > 0
    times = measure("beside_direct", steps=2, samples=8, ways=[{"pc_type": "gamg"}], rounds=1)
    assert len(times) == 2 and min(times) > 0


def test_a_failing_section_does_not_stop_the_rest(mpirun):
    script = f"""
import sys
sys.path.insert(0, {str(WORKER.parent)!r})
import run
rows = [(*run.at_least(9.876, 10), *run.at_most(1234.5, None))]
run.SECTIONS.update(steps=lambda: 1 / 0, parts=lambda: run.table("Title", "abcd", rows))
sys.exit(run.main())
"""
    done = mpirun(0, "-c", script, "steps", "parts")
    assert done.returncode == 1 and "sections failed: steps." in done.stderr
    assert done.stdout.endswith("|---|---|---|---|\n| **9.88** | 10 | 1,230 | – |\n")


@pytest.mark.slow
def test_the_varying_operators_are_measured(mpirun):
    done = mpirun(0, WORKER.with_name("varying.py"), 12)
    assert done.returncode == 0, done.stderr
    assert all(loop > 0 and ours > 0 for _, loop, ours, _ in json.loads(done.stdout))
