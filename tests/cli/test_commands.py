import json
import os
import signal
import subprocess
import sys
import time

import pytest
from PIL import Image

from spdefenics import __version__

DECAY = """
[domain]
shape = "interval"
cells = 2

[equation]
a = 0.1
u0 = "1 - abs(2*x - 1)"

[run]
steps = 4
scheme = "euler"

[observe]
"[bold]centre" = { at = [0.5] }
"""
NOISY = """
[domain]
shape = "interval"
cells = 4

[noise]
r = 1
modes = 3

[run]
refine = 1
steps = 8
samples = 16

[observe]
energy = "u^2"

[converge]
refine = [0]
steps = [2, 4]

[estimate]
quantity = "energy"
tolerance = 0.01
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "decay.toml").write_text(DECAY)
    (tmp_path / "noisy.toml").write_text(NOISY)
    started = []

    def start(*arguments, ranks=1, stdout=subprocess.PIPE):
        launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
        process = subprocess.Popen(
            [*launcher, sys.executable, "-m", "spdefenics", *arguments],
            cwd=tmp_path,
            env={k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "HYDRA_"))},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            process.kill()
            process.communicate()


def finish(process, code):
    out, err = process.communicate(timeout=300)
    assert process.returncode == code, err
    assert "Traceback" not in err and "PETSC ERROR" not in err
    return out, err


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_version_and_help_appear_once(start):
    assert finish(start("--version", ranks=2), 0) == (f"spdefenics {__version__}\n", "")
    out, _ = finish(start("simulate", "--help", ranks=2), 0)
    assert out.count("Usage:") == 1
    assert all(flag in out for flag in ("--out", "--set", "--overwrite", "--json"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "noisy.toml", "--jsno"], "No such option"),
        (["check", "absent.toml"], "Cannot read absent.toml"),
        (["simulate", "noisy.toml", "--json", "--set", "equation.f=[/b]"], "equation.f: "),
        (["simulate", "noisy.toml", "--set", "noise.modes=99"], "noise.modes"),
        (["plot", "nowhere"], "error: "),
    ],
)
def test_bad_input_is_reported_once(start, arguments, message):
    out, err = finish(start(*arguments, ranks=2), 2)
    assert out == "" and err.count(message) == 1


def test_the_starter_file_is_valid_and_replaces_nothing(start, tmp_path):
    finish(start("init", ranks=2), 0)
    assert strict(finish(start("check", "problem.toml", "--json"), 0)[0])
    finish(start("init", "decay.toml"), 2)
    assert (tmp_path / "decay.toml").read_text() == DECAY


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate", "converge", "estimate", "sample", "sweep"])
def test_the_starter_file_runs(start, command):
    finish(start("init"), 0)
    steps = ["--set", "run.steps=64"] * (command == "converge")
    assert not strict(finish(start(command, "problem.toml", "--json", *steps), 0)[0])["warnings"]


def test_simulate_prints_saves_and_plots(start, tmp_path):
    out, _ = finish(start("simulate", "decay.toml", "--json", "--set", "run.steps=5", ranks=2), 0)
    # One free node, with mass 1/3 and stiffness 4a.
    expected = (1 + 0.2 * 0.4 * 3) ** -5
    assert strict(out)["observables"]["[bold]centre"]["mean"] == pytest.approx(expected, rel=1e-12)
    pictures = sorted((tmp_path / "results/decay").rglob("*.png"))
    assert pictures
    for picture in pictures:
        picture.unlink()
    listed = finish(start("plot", "results/decay", ranks=2), 0)[0].splitlines()
    assert sorted(tmp_path / name for name in listed) == pictures
    assert all(picture.exists() for picture in pictures)
    filmed = finish(start("plot", "results/decay", "--movie", "a.gif", "--frames", "3"), 0)[0]
    assert filmed == "a.gif\n" and Image.open(tmp_path / "a.gif").n_frames == 3
    assert "--overwrite" in finish(start("simulate", "decay.toml"), 2)[1]
    assert "[bold]centre" in finish(start("simulate", "decay.toml", "--overwrite"), 0)[0]


def test_converge_prints_both_ladders(start):
    summary = strict(
        finish(start("converge", "noisy.toml", "--json", "--no-pictures", ranks=2), 0)[0]
    )
    assert len(summary["space"]["error"]["value"]) == 1
    coarse, fine = summary["time"]["error"]["value"]
    assert coarse > fine > 0


def test_an_estimate_that_stops_short_prints_its_result_and_fails(start):
    short = ["--set", "estimate.max_levels=2", "--set", "estimate.tolerance=1e-4"]
    short += ["--set", "run.scheme=euler", "--no-pictures"]
    out, _ = finish(start("estimate", "noisy.toml", "--json", *short, ranks=2), 1)
    assert strict(out)["value"] > 0


def test_a_warning_is_one_plain_line(start):
    between_steps = ["--set", "run.times=[0.0123]"]
    out, err = finish(start("simulate", "noisy.toml", "--no-pictures", *between_steps, ranks=2), 0)
    warnings = [line for line in err.splitlines() if line.startswith("warning: ")]
    assert warnings and len(set(warnings)) == len(warnings) and "StudyWarning" not in err
    assert warnings[0][9:40] not in out and f"Warnings: {len(warnings)}," in out


def test_two_commands_on_one_file_keep_both_results(start, tmp_path):
    def run(command, *more):
        return finish(start(command, "noisy.toml", "--no-pictures", *more), 0)[1]

    def study_in(folder):
        return strict((tmp_path / folder / "summary.json").read_text())["study"]

    run("estimate")
    assert "results/noisy/simulate" in run("simulate")
    run("simulate", "--overwrite")
    assert (study_in("results/noisy"), study_in("results/noisy/simulate")) == (
        "estimate",
        "simulate",
    )
    assert not list(tmp_path.rglob("*.png"))


@pytest.mark.parametrize("nohup", [True, False])
def test_a_hang_up_is_ignored_under_nohup_and_else_saves(nohup, start, launch, tmp_path):
    code = f"""
import os, signal, sys
signal.signal(signal.SIGHUP, signal.{"SIG_IGN" if nohup else "SIG_DFL"})
from spdefenics.cli.main import main
from spdefenics.stepping.paths import Paths
advance = Paths.advance
Paths.advance = lambda *call: (os.kill(os.getpid(), signal.SIGHUP), advance(*call))
main()
"""
    process = launch(0, "-c", code, "simulate", "decay.toml", "--json", "--no-pictures")
    out, err = finish(process, 0 if nohup else 129)
    assert "UCX" not in out + err
    assert strict(out)["samples"] == 1 if nohup else "SIGHUP. The work is saved" in err


def test_a_failed_computation_exits_with_one(start):
    failing = ["--set", "equation.f=log(u - 9)"]
    out, err = finish(start("simulate", "noisy.toml", "--json", *failing, ranks=2), 1)
    assert out == "" and err.count("error: ") == 1


def test_a_closed_pipe_is_quiet(start, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("simulate", "decay.toml", "--out", "kept", stdout=writer)
    os.close(writer)
    assert "pipe" not in finish(process, 0)[1].lower()
    assert list((tmp_path / "kept").rglob("*.png"))


@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGINT), (2, signal.SIGTERM)])
def test_a_signal_before_the_study_gives_its_exit_code(start, tmp_path, ranks, number):
    os.mkfifo(tmp_path / "waiting.toml")
    process = start("simulate", "waiting.toml", ranks=ranks)
    while True:  # the pipe opens for writing once the command, all imports done, reads it
        try:
            writer = os.open(tmp_path / "waiting.toml", os.O_WRONLY | os.O_NONBLOCK)
            break
        except OSError:
            assert process.poll() is None
            time.sleep(0.05)
    time.sleep(0.5)  # Python would not see a signal that came just before its read began
    process.send_signal(number)
    _, err = finish(process, 128 + number)
    os.close(writer)
    assert err.count("Interrupted") == 1


def test_what_c_libraries_print_stays_out_of_the_json(start):
    monitor = 'run.petsc_options={ksp_monitor=""}'
    out, err = finish(start("simulate", "decay.toml", "--json", "--set", monitor), 0)
    assert strict(out)["samples"] == 1 and "KSP Residual norm" in err
