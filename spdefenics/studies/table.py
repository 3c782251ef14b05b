"""The table of studies. One entry here gives a study its command, its file section and `load`.

Study NAME lives in `studies/NAME/study.py`, which sets `STUDY`. That module is imported only when
it is needed, so that the command's help comes at once.
"""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from spdefenics.runtime.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from spdefenics.results.header import Header
    from spdefenics.results.result import Result
    from spdefenics.sampling.tally import Tally
    from spdefenics.studies.setup import Setup


class Entry(NamedTuple):
    """A command's line of help, and the keys of its own section in a problem file."""

    purpose: str
    keys: tuple[str, ...] | None = ()  # None if they are the user's own names


STUDIES = {
    "simulate": Entry("Sample paths; report observables and fields."),
    "converge": Entry(
        "Measure strong and weak errors, and their rates in space and time.",
        ("refine", "steps", "p", "schemes"),
    ),
    "estimate": Entry(
        "Estimate a mean to a tolerance, by multilevel Monte Carlo.",
        ("quantity", "tolerance", "relative", "max_levels", "max_seconds"),
    ),
    "sample": Entry("Write every sample's fields to a dataset.", ("grid", "keep", "dtype")),
    "sweep": Entry("Vary parameters, on common random numbers.", None),
    "rare": Entry(
        "Estimate the small probability of a passage, by splitting.",
        ("event", "tolerance", "score", "particles", "max_runs", "max_seconds"),
    ),
}


@dataclass(frozen=True)
class Study:
    """What the command and `load` need of a study."""

    # The public function. From a file it is given those keys of [run] that it has keywords for.
    run: Callable[..., "Result"]
    # Makes the result of a saved dataset.
    result: Callable[["xr.Dataset"], "Result"]
    # Makes the dataset of a run that was stopped, from its tallies by job.
    dataset: Callable[["Header", Mapping[str, "Tally"]], "xr.Dataset"]
    # Turns its own section of a problem file into keywords.
    read_section: Callable[[dict[str, Any]], dict[str, Any]] = dict
    # Refuses what `run` would, given `observe` and those keywords with their defaults filled in.
    check: Callable[["Setup", Any, Mapping[str, Any]], None] = lambda setup, observe, stated: None


def find_study(name: str) -> Study:
    """Import a study."""
    if name not in STUDIES:
        raise InputError(f"This release has no study called {name!r}. Upgrade spdefenics.")
    study: Study = importlib.import_module(f"spdefenics.studies.{name}.study").STUDY
    return study
