"""The record of a run: what results and checkpoints say, in JSON, of how they were made.

`migrations/records.py` fills in what earlier releases left out. A number that is not finite is
stored as None.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict


class Description(TypedDict):
    """The problem, the settings and one resolution."""

    problem: dict[str, Any]  # `Problem.describe`
    settings: dict[str, Any]  # `Settings.describe`
    unknowns: list[str]
    dim: int  # of the cells
    ambient_dim: NotRequired[int]  # of the space round a curve or surface
    periods: NotRequired[list[list[float]]]
    cells: int
    dofs: int  # of all unknowns together
    volume: float
    h: float
    T: float
    random: bool
    noise: dict[str, Any] | None  # the first of `noises` that drives an unknown
    noises: dict[str, dict[str, Any]]
    warnings: list[str]
    unsure: dict[str, str]  # by observable, why its standard error is too small


class Record(Description):
    """A study's run."""

    identity: str  # labels the run's files; see identity.py
    problem_identity: str
    revision: int  # of the methods; see migrations/corrections.py
    observe: dict[str, Any]
    options: dict[str, Any]  # the study's own, as far as they decide its samples
    token: str  # differs for each run
    solver: dict[str, Any]  # `Plan.describe`
    samples_requested: int
    samples: int  # this and `partial` are not yet in a checkpoint's header
    partial: bool
    layout: NotRequired[dict[str, Any]]  # in a header only: how its study reads the tallies

    # simulate
    target_stderr: NotRequired[dict[str, float] | None]
    failed: NotRequired[int]  # how many of the samples, if failures are censored
    path_sample: NotRequired[int]

    # converge
    p: NotRequired[float]
    outside_theorem: NotRequired[list[str]]  # why the theorem gives no rates, if it does not

    # estimate
    method: NotRequired[dict[str, Any]]  # how the levels were made and summed
    quantity: NotRequired[str]
    tolerance: NotRequired[float]
    value: NotRequired[float | None]
    stderr: NotRequired[float | None]
    bias: NotRequired[float | None]
    saving: NotRequired[float | None]
    rates: NotRequired[dict[str, float | None]]
    converged: NotRequired[bool]
    stopped_by: NotRequired[str | None]


def extended(record: Description, **changes: Any) -> Record:
    """Return a record with more keys, each of which `Record` must declare."""
    whole: Any = {**record, **changes}
    undeclared = changes.keys() - Record.__required_keys__ - Record.__optional_keys__
    assert not undeclared, f"Declare {sorted(undeclared)} in results/record.py"
    return whole


def lasting(record: Mapping[str, Any]) -> int:
    """Return how many samples the statistics are of: those that did not fail."""
    return int(record["samples"] - record.get("failed", 0))


def digest(description: Any) -> str:
    """Return a short, stable name for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:32]
