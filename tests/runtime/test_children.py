"""Other programs: they are no ranks of the job, and their pipes cannot end it."""

import os
import subprocess

from spdefenics.domain.io.isolation import isolated


def test_a_reader_that_starts_mpi_is_a_job_of_its_own(mpirun):
    script = """if True:
        import sys
        from spdefenics.runtime.children import run
        program = "from mpi4py import MPI; print(MPI.COMM_WORLD.size)"
        done = run([sys.executable, "-c", program], timeout=300)
        assert done.stdout == b"1\\n", done"""
    done = mpirun(2, "-c", script)
    assert done.returncode == 0, done.stderr


def test_a_reader_keeps_the_users_variables_and_loses_any_launchers(monkeypatch):
    names = ["HDF5_PLUGIN_PATH", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_STEP_ID"]
    for name in names:
        monkeypatch.setenv(name, "1")
    assert [isolated(os.getenv, name) for name in names] == ["1", None, None, None]


def test_a_closed_pipe_raises_as_in_plain_python(launch):
    script = """if True:
        import os, sys, spdefenics as spde
        spde.Domain.interval(2)
        sys.stdin.read()
        try:
            os.write(1, b"unread")
        except BrokenPipeError:
            sys.exit(7)"""
    process = launch(0, "-c", script, stdin=subprocess.PIPE)
    process.stdout.close()
    process.stdin.close()
    assert process.wait(600) == 7, process.stderr.read()


def test_a_compiler_that_quits_before_its_input_ends_is_an_error(mpirun):
    script = """if True:
        from spdefenics.blocks import compiler
        compiler.load_library("unread", lambda: " " * 10**6)"""
    done = mpirun(0, "-c", script, env={"CC": "false"})
    assert done.returncode == 1 and "The C compiler 'false' failed" in done.stderr
