"""./run, with a fake conda tool that builds an environment in no time."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NEEDED = "bash sh env cat chmod cksum cp dirname flock ls mkdir readlink rm sed tail touch tr uname"
TOOL = f"""#!/bin/sh
echo "$@" >>"$HOME/builds"
while [ "$1" != --prefix ]; do shift; done
[ ! -e "$2" ] || exit 3
mkdir -p "$2/bin" "$2/etc/conda/activate.d"
echo 'echo noise; export ACTIVATED=$CONDA_PREFIX$NOT_SET' >"$2/etc/conda/activate.d/a.sh"
printf '#!/bin/sh\\nexec "{sys.executable}" "$@"\\n' >"$2/bin/python"
chmod +x "$2/bin/python"
echo "what the tool said"
cat
[ -z "$GATE" ] || cat "$GATE"
exit "${{STATUS:-0}}"
"""


def write_script(path, text):
    path.unlink(missing_ok=True)  # it may be a link to a real program
    path.write_text(text)
    path.chmod(0o755)


class Machine:
    """An empty home folder, and a PATH that holds the basic programs and the fake tool."""

    def __init__(self, home):
        self.home, self.bin = home, home / "bin"
        self.bin.mkdir()
        for name in NEEDED.split():
            if program := shutil.which(name):
                (self.bin / name).symlink_to(program)
        (self.bin / "python3").symlink_to(sys.executable)
        write_script(self.bin / "micromamba", TOOL)
        self.checkout = self.clone("a clone é")

    def clone(self, name):
        checkout = self.home / name
        (checkout / "spdefenics/cli").mkdir(parents=True)
        (checkout / "spdefenics/__init__.py").touch()
        (checkout / "spdefenics/cli/main.py").write_text(f"def main(): print({name!r})")
        shutil.copy(ROOT / "run", checkout)
        shutil.copy(ROOT / "environment.yml", checkout)
        return checkout

    def start(self, *command, checkout=None, **variables):
        return subprocess.Popen(
            [(checkout or self.checkout) / "run", *command],
            env={"HOME": str(self.home), "PATH": str(self.bin), **variables},
            cwd=self.home,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            start_new_session=True,
        )

    def run(self, *command, stdin="", **options):
        process = self.start(*command, **options)
        output = process.communicate(stdin, timeout=120)
        return subprocess.CompletedProcess(command, process.returncode, *output)

    def start_held_build(self):
        """Start a build that stands still until the returned file is closed."""
        os.mkfifo(self.home / "gate")
        process = self.start("spdefenics", GATE=str(self.home / "gate"))
        while not self.builds:  # opening the gate would block for ever if nothing came to read it
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        return process, (self.home / "gate").open("w")

    @property
    def builds(self):
        log = self.home / "builds"
        return log.read_text().splitlines() if log.exists() else []


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_builds_once_from_conda_forge_and_leaves_the_streams_to_the_command(machine, tool):
    (machine.bin / "micromamba").rename(machine.bin / tool)
    cold, warm = machine.run("cat", stdin="first"), machine.run("cat", stdin="second")
    assert (cold.stdout, warm.stdout) == ("first", "second")
    assert "Building" in cold.stderr and "Building" not in warm.stderr
    (build,) = machine.builds
    packages = build.partition("--override-channels --channel conda-forge ")[2].split()
    listed = (ROOT / "environment.yml").read_text().partition("dependencies:")[2]
    assert len(packages) == listed.count("  - ")
    assert all(f"  - {package}" in listed and "=" in package for package in packages)


def test_the_command_takes_over_the_process_with_its_arguments(machine):
    process = machine.start("sh", "-c", 'echo "$$|$1|$2|$3"; exit 7', "sh", "a b", "", "*")
    assert process.communicate()[0] == f"{process.pid}|a b||*\n"
    assert process.returncode == 7


def test_clones_share_the_environment_and_keep_their_own_code(machine):
    other = machine.clone("other")
    assert machine.run("spdefenics", PYTHONPATH=str(other)).stdout == "a clone é\n"
    assert machine.run("spdefenics", checkout=other).stdout == "other\n"
    where = machine.run("python", "-c", "import spdefenics as s; print(s.__file__)", checkout=other)
    assert Path(where.stdout.strip()).samefile(other / "spdefenics/__init__.py")
    assert len(machine.builds) == 1


@pytest.mark.parametrize("variables", [{}, {"SPDEFENICS_ENV": "chosen"}])
def test_a_changed_environment_file_is_built(machine, variables):
    machine.run("spdefenics", **variables)
    with (machine.checkout / "environment.yml").open("a") as file:
        file.write("  - pyvista\n")
    assert machine.run("spdefenics", **variables).returncode == 0
    assert [build.endswith("pyvista") for build in machine.builds] == [False, True]


def test_activation_scripts_run(machine):
    done = machine.run("sh", "-c", "echo $ACTIVATED", SPDEFENICS_ENV="chosen/")
    assert Path(done.stdout.strip()) == machine.home.resolve() / "chosen"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [({}, "1"), ({"OMP_NUM_THREADS": "3"}, "3"), ({"OPENBLAS_NUM_THREADS": "3"}, "")],
)
def test_the_users_thread_count_is_kept(machine, variables, expected):
    assert machine.run("sh", "-c", "echo $OMP_NUM_THREADS", **variables).stdout.strip() == expected


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_second_start_waits_for_the_first_build(machine, has_flock):
    if not has_flock:
        (machine.bin / "flock").unlink(missing_ok=True)
    first, gate = machine.start_held_build()
    with gate:
        # The second start announces the last thing that it does before it takes the lock.
        write_script(machine.bin / "touch", "#!/bin/sh\necho arrived >&2")
        second = machine.start("spdefenics")
        assert second.stderr.readline() == "arrived\n"
    assert first.communicate()[0] == second.communicate()[0] == "a clone é\n"
    assert len(machine.builds) == 1


def test_a_killed_build_is_done_again(machine):
    process, gate = machine.start_held_build()
    with gate:
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
    assert machine.run("spdefenics").stdout == "a clone é\n"
    assert len(machine.builds) == 2


def test_a_failed_build_runs_nothing_and_is_done_again(machine):
    failed = machine.run("sh", "-c", "echo ran", STATUS="1")
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "what the tool said" in failed.stderr and "could not build" in failed.stderr
    assert machine.run("spdefenics").stdout == "a clone é\n"


@pytest.mark.parametrize("folder", ["mine", "a space"])
def test_an_unusable_folder_is_refused_and_nothing_is_deleted(machine, folder):
    thesis = machine.home / "mine/thesis.tex"
    thesis.parent.mkdir()
    thesis.touch()
    for _ in range(2):  # the first refusal must not make the folder look like ours
        done = machine.run("spdefenics", SPDEFENICS_ENV=folder)
        assert done.returncode == 1 and "Set SPDEFENICS_ENV" in done.stderr
    assert thesis.exists() and not machine.builds


def test_with_no_tool_and_no_python_it_says_what_to_install(machine):
    (machine.bin / "micromamba").unlink()
    (machine.bin / "python3").unlink()
    done = machine.run("spdefenics")
    assert done.returncode == 1 and "Install micromamba, mamba or conda" in done.stderr


def test_an_unsupported_platform_is_named(machine):
    write_script(machine.bin / "uname", "#!/bin/sh\necho MINGW64_NT-10.0 x86_64")
    done = machine.run("spdefenics")
    assert done.returncode == 1 and "MINGW64" in done.stderr and "WSL" in done.stderr


def test_no_command_gives_the_usage_and_builds_nothing(machine):
    done = machine.run()
    assert (done.returncode, done.stdout, machine.builds) == (2, "", [])
    assert "Give a command" in done.stderr
