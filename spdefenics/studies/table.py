"""The table of studies. A line here gives a study its command, its file section and `load`.

A study's module is imported only when it is needed, so that the command's help comes at once.
"""

import pkgutil
from typing import Any, NamedTuple

from spdefenics.runtime.errors import InputError


class Command(NamedTuple):
    """A study's class, its line of help, and the keys of its own section in a problem file."""

    study: str
    purpose: str
    keys: tuple[str, ...] | None = ()  # None if they are the user's own names


STUDIES = {
    "simulate": Command(
        "spdefenics.studies.simulate:SimulateStudy", "Sample paths; report observables and fields."
    ),
    "converge": Command(
        "spdefenics.studies.converge:ConvergeStudy",
        "Measure strong and weak errors, and their rates in space and time.",
        ("refine", "steps", "p", "schemes"),
    ),
    "estimate": Command(
        "spdefenics.studies.estimate:EstimateStudy",
        "Estimate a mean to a tolerance, by multilevel Monte Carlo.",
        ("quantity", "tolerance", "relative", "max_levels", "max_seconds"),
    ),
    "sample": Command(
        "spdefenics.studies.sample:SampleStudy",
        "Write every sample's fields to a dataset.",
        ("grid", "keep", "dtype"),
    ),
    "sweep": Command(
        "spdefenics.studies.sweep:SweepStudy", "Vary parameters, on common random numbers.", None
    ),
    "rare": Command(
        "spdefenics.studies.rare:RareStudy",
        "Estimate the small probability of a passage, by splitting.",
        ("event", "tolerance", "score", "particles", "max_runs", "max_seconds"),
    ),
}


def find_study(name: str) -> Any:
    """Import a study, and return its subclass of `driver.Study`."""
    if name not in STUDIES:
        raise InputError(f"This release has no study called {name!r}. Upgrade spdefenics.")
    return pkgutil.resolve_name(STUDIES[name].study)
