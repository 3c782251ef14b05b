"""One small problem and its three studies, for the tests here and the scripts that they launch."""

import os
from contextlib import contextmanager
from unittest import mock

import numpy as np
from mpi4py import MPI

import spdefenics as spde
from spdefenics.planning.pilots import Pilots
from spdefenics.sampling import sampler
from spdefenics.stepping.paths import Paths

WORLD = MPI.COMM_WORLD
RANK = WORLD.rank
OBSERVE = {
    "energy": "u**2",
    "centre": {"at": [0.5]},
    "peak": {"max": "u", "running": True},
    "hit": {"first_passage": "centre", "above": 0.15},
    "warm": {"probability": "u", "above": 0.05},
}
ARGUMENTS = {
    "simulate": {
        "steps": 40,
        "samples": 43,
        "times": [0.25, 1],
        "observe": OBSERVE,
        "budget": False,
    },
    "converge": {
        "steps": 150,  # more than the errors' buffer holds
        "refine": 1,
        "samples": 21,
        "levels": {"refine": [0], "steps": [5, 25]},
    },
    "estimate": {
        "steps": 4,
        "samples": 40,
        "observe": OBSERVE,
        "quantity": "energy",
        "tolerance": 8e-4,
        "max_levels": 4,
    },
}


def problem(domain=None):
    noise = spde.SpectralNoise(r=1)
    return spde.Problem(domain or spde.Domain.interval(6), g="1 + u", noise=noise)


def run(study, domain=None, **changes):
    return getattr(spde, study)(problem(domain), **ARGUMENTS[study] | changes)


def assert_same(result, expected):
    """Every number agrees to 1e-12 of its variable's size."""
    assert result.partial == expected.partial
    assert set(result.data.variables) == set(expected.data.variables)
    for name, variable in expected.data.variables.items():
        found, wanted = result.data[name].values, variable.values
        if wanted.dtype.kind == "f":
            # A rate's standard error is a difference of rates, and is as exact as they are.
            least = 1.0 if name.endswith("rate_stderr") else 0.0
            size = abs(wanted[np.isfinite(wanted)]).max(initial=least)
            np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-12 * size, err_msg=name)
        else:
            np.testing.assert_array_equal(found, wanted, err_msg=name)


@contextmanager
def watched(after_step=lambda paths, work: None):
    """Take steps singly, and yield a list of each step's count of samples: this rank's work."""
    work, advance = [], Paths.advance

    def counted(paths, stop, record):
        if isinstance(getattr(record, "__self__", None), Pilots):  # their steps are no samples
            advance(paths, stop, record)
        while paths.step < stop:
            advance(paths, paths.step + 1, record)
            work.append(paths.count)
            after_step(paths, work)

    with (
        mock.patch.object(Paths, "advance", counted),
        mock.patch.object(sampler, "_POLL_SECONDS", 0),
    ):
        yield work


def signal_after(steps, number):
    """Return an `after_step` that signals this rank once."""
    return lambda paths, work: len(work) == steps and os.kill(os.getpid(), number)
