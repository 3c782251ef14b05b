"""A signal stops a study wherever its handler happens to run."""

import signal
from contextlib import suppress

import pytest

import spdefenics as spde
from spdefenics.planning.setup import Setup
from spdefenics.runtime.errors import ComputationError
from spdefenics.sampling.checkpoint import Checkpoint


def terminate():
    signal.raise_signal(signal.SIGTERM)


def in_a_finaliser():
    type("Garbage", (), {"__del__": lambda self: terminate()})()


def swallowed():
    with suppress(BaseException):
        terminate()


def reworded():
    try:
        terminate()
    except BaseException:
        raise SystemError("a callback failed") from None


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("send", [in_a_finaliser, swallowed, reworded])
def test_a_signal_in_set_up_stops_before_old_work_is_discarded(send, cases, monkeypatch, tmp_path):
    cases.run("simulate", out=tmp_path, seed=1)
    resolve = Setup.finest
    with monkeypatch.context() as patch, pytest.raises(spde.Interrupted) as raised:
        patch.setattr(Setup, "finest", lambda *call: send() or resolve(*call))
        cases.run("simulate", out=tmp_path, seed=2, overwrite=True)
    assert raised.value.exit_code == 143
    assert spde.load(tmp_path).summary()["settings"]["seed"] == 1
    assert not cases.run("simulate").partial  # the next study has not inherited the signal


def test_a_failed_last_save_hides_neither_itself_nor_the_signal(cases, monkeypatch, tmp_path):
    def full(*_):
        raise ComputationError("No space left.")

    monkeypatch.setattr(Checkpoint, "save_block", full)
    watching = cases.watched(cases.signal_after(3, signal.SIGTERM))
    with watching, pytest.raises(spde.Interrupted, match=r"SIGTERM.*No space left\.$"):
        cases.run("simulate", out=tmp_path)


def test_a_rank_stops_at_its_next_step_without_waiting_to_poll(cases, monkeypatch, tmp_path):
    with cases.watched(cases.signal_after(3, signal.SIGTERM)) as work, monkeypatch.context() as own:
        own.setattr(cases.sampler, "_POLL_SECONDS", 1e9)
        own.setattr(cases.sampler, "_SLICES_A_POLL", float("inf"))
        with pytest.raises(spde.Interrupted, match="work is saved"):
            cases.run("simulate", out=tmp_path)
    assert len(work) == 3


def test_sigusr1_stops_a_study_unless_the_script_uses_it(cases, stop, tmp_path):
    assert stop("simulate", 3, signal.SIGUSR1, out=tmp_path)
    heard = []
    before = signal.signal(signal.SIGUSR1, lambda number, frame: heard.append(number))
    try:
        with cases.watched(cases.signal_after(3, signal.SIGUSR1)):
            assert not cases.run("simulate", out=tmp_path).partial
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert heard == [signal.SIGUSR1]
