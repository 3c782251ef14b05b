"""Real mpirun jobs, killed at random moments, lose nothing that they saved."""

import itertools
import random
import signal
import time
from collections import Counter
from contextlib import suppress

import psutil
import pytest

import spdefenics as spde
from spdefenics.results.folder import read_header
from spdefenics.sampling.checkpoint import read, read_tallies, sample_files

# Slow steps and ceaseless saving, so that a kill often meets a block in progress or a write.
JOB = """
    from spdefenics.sampling import sampler
    sampler._SAVING_SHARE = 0.5
    study, out, pause, moment = sys.argv[1:]

    def announce(now):
        if now == moment:
            print("ready", flush=True)

    def after_step(paths, work):
        if len(work) == 1:
            announce("work")
        time.sleep(float(pause))

    announce("set-up")
    with watched(after_step):
        run(study, out=out, block_width=8)
"""
PAUSES = {"simulate": 0.02, "converge": 0.012, "estimate": 0.002}
WAYS = ["every rank", "every rank", "one rank", "mpirun", "SIGTERM", "SIGINT"]


def saved_steps(folder):
    """Return how far each sample is on disk; a finished one is infinitely far."""
    steps = {}
    for path in sample_files(folder / "checkpoint"):
        job, kind, *block = path.stem.split(".")
        if kind == "block" and (arrays := read(path)):
            first, count = int(block[0]), int(block[1])
            steps |= {(job, i): int(arrays["step"]) for i in range(first, first + count)}
    if header := read_header(folder):
        for job, tally in read_tallies(folder / "checkpoint", header.record["identity"]).items():
            assert len(set(tally.samples)) == tally.count
            steps |= {(job, i): float("inf") for i in tally.samples.tolist()}
    return steps


def reportable(steps):
    """Count the finished samples. An estimate's level counts once those below it have some."""
    counts = Counter(job for (job, _), step in steps.items() if step == float("inf"))
    if not any(job.startswith("level") for job in counts):
        return counts.total()
    return sum(itertools.takewhile(bool, (counts[f"level{n}"] for n in itertools.count())))


def assert_no_less(now, before):
    assert {key: step for key, step in before.items() if now.get(key, 0) < step} == {}


def kill(job, way, chance):
    family = []
    with suppress(psutil.NoSuchProcess):
        family = psutil.Process(job.pid).children(recursive=True)
        ranks = [each for each in family if each.name().startswith("python")]
        if way in ("SIGTERM", "SIGINT", "mpirun"):
            job.send_signal(signal.SIGKILL if way == "mpirun" else getattr(signal, way))
        else:
            for rank in chance.sample(ranks, len(ranks))[: 1 if way == "one rank" else None]:
                rank.kill()
    job.communicate(timeout=600)
    for each in family:
        with suppress(psutil.NoSuchProcess):
            while each.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.02)


@pytest.mark.parametrize("kills", [4, pytest.param(100, marks=pytest.mark.slow)])
def test_nothing_saved_is_lost(kills, launch, script, cases, uninterrupted, tmp_path):
    chance, path = random.Random(kills), script(JOB)
    ever_saved = 0
    for number, study in enumerate(itertools.cycle(PAUSES)):
        folder, saved = tmp_path / f"run{number}", {}
        expected, _ = uninterrupted(study)
        while kills and not (folder / "result.nc").exists():
            env = {"SPDEFENICS_CHECKPOINT_SECONDS": "0.01"}
            moment = chance.choice(["set-up", "work", "work", "work"])
            job = launch(chance.randint(1, 3), path, study, folder, PAUSES[study], moment, env=env)
            job.stdout.readline()
            time.sleep(chance.uniform(0, 1.5))
            seen = saved_steps(folder)  # while the job is writing
            assert_no_less(seen, saved)
            assert job.poll() in (None, 0), job.communicate()
            kills -= job.poll() is None
            kill(job, chance.choice(WAYS), chance)
            saved = saved_steps(folder)
            assert_no_less(saved, seen)
            if finished := reportable(saved):
                assert spde.load(folder).summary()["samples"] == finished
        ever_saved += len(saved)
        started = []
        with cases.watched(lambda paths, work, note=started.append: note(paths.step == 1)) as work:
            cases.assert_same(cases.run(study, out=folder, block_width=8), expected)
        afresh = sum(count for count, first in zip(work, started, strict=True) if first)
        assert afresh == expected.summary()["samples"] - len(saved)
        if not kills:
            break
    assert ever_saved
