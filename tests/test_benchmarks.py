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
    assert measure("parts", width=8)["noise"][1] == 2 * 17 * 4
    assert measure("plain") > 0


@pytest.mark.slow
def test_the_varying_operators_are_measured(mpirun):
    done = mpirun(0, WORKER.with_name("varying.py"), 12)
    assert done.returncode == 0, done.stderr
    assert all(loop > 0 and ours > 0 for _, loop, ours, _ in json.loads(done.stdout))
