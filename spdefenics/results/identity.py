"""Whether a call is the run that a folder holds, which is decided from what each of them states.

A record's `identity` only labels the run's files. A new run takes a digest of its statement, and a
run that resumes adopts the stored label, however that was made.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from spdefenics.domain.deferred import Deferred, stored_arrays
from spdefenics.domain.domain import Domain
from spdefenics.model.canonical import canonical
from spdefenics.model.problem import Problem
from spdefenics.model.settings import SETTINGS, Settings
from spdefenics.results.record import (
    Record,
    digest,
    domain_of,
    first_refine,
    record_of,
    strict_json,
)


@dataclass(frozen=True)
class StudyCall:
    """A study as it is stated.

    Attributes:
        observe: The observables, as `describe_observables` gives them.
        options: Whatever else decides the study's samples, by its key in the study's section and
            fit for JSON. "parameters" pairs those that the study varies with their values.
            "labels" only name parts of the result, so they may change.
    """

    study: str
    problem: Problem
    settings: Settings
    observe: Mapping[str, Any]
    options: Mapping[str, Any]

    def record(self) -> dict[str, Any]:
        """Return the keys by which a record states this call."""
        stated = {
            "problem": self.problem.describe(),
            "unknowns": self.problem.unknowns,
            "settings": self.settings.describe(),
            "observe": self.observe,
            "options": self.options,
        }
        return dict(strict_json(stated))

    def label(self) -> str:
        """Return the `identity` of a new run."""
        domain = self.problem.domain
        return digest([domain.fingerprint, _statement(self.study, self.record(), domain)])


@dataclass(frozen=True)
class StoredRun:
    """A run as it was stored. `domain` is its stated mesh, refined `refine` times."""

    study: str
    record: Record
    domain: Domain
    refine: int

    @classmethod
    def of_result(cls, data: xr.Dataset, domain: Domain | None = None) -> Self:
        """Return a result's run. A result of several levels holds the mesh of the finest."""
        record = record_of(data)
        refine = first_refine(record) + data.sizes.get("level", 1) - 1
        return cls(str(data.attrs["study"]), record, domain or domain_of(data), refine)

    def difference(self, call: StudyCall) -> str | None:
        """Return the first key that a call states otherwise, or None if it is this run."""
        domain, stated, options = call.problem.domain, call.record(), dict(self.record["options"])
        # What an earlier release did not record counts as unchanged, unless the labels differ.
        unrecorded = options.pop("unrecorded", ())
        if options.get("labels") == stated["options"].get("labels"):
            options |= {key: stated["options"].get(key) for key in unrecorded}
        stored = _statement(self.study, self.record | {"options": options}, domain)
        key = _differing(stored, _statement(call.study, stated, domain))
        return key or self._mesh_difference(domain)

    def problem_difference(self, problem: Problem, *, but: str | None = None) -> str | None:
        """Like `difference`, for a problem alone and whatever the key `but` states."""
        stored = canonical(self.record["problem"], self.record["unknowns"], problem.domain, {})
        stated = canonical(strict_json(problem.describe()), problem.unknowns, problem.domain, {})
        return _differing(stored, stated, but) or self._mesh_difference(problem.domain)

    def _mesh_difference(self, stated: Domain) -> str | None:
        """Groups that the stored mesh lacks do not count, since its problem used none of them."""
        stored, refine = self.domain, self.refine
        if isinstance(stored, Deferred):
            stored, refine = Domain.from_arrays(stored_arrays(stored)), 0
        is_same = stored.cells == stated.cells * 2 ** (stated.dim * refine) and any(
            stated.refined(refine, nested=nested).fingerprint_like(stored) == stored.fingerprint
            for nested in (False, True)
        )
        return None if is_same else "domain"


def _statement(study: str, record: Mapping[str, Any], domain: Domain) -> dict[str, Any]:
    """Return all but the mesh that decides a run's samples, by dotted key."""
    options = record["options"]
    varied = dict(options.get("parameters", ()))
    problem = canonical(record["problem"], record["unknowns"], domain, record["observe"], varied)
    settings = Settings(**{k: v for k, v in record["settings"].items() if k in SETTINGS})
    decisive, steps = settings.identity(), settings.steps
    if record.get("time_grid") or not steps:  # the grid follows from the rest
        decisive |= {"steps": "chosen", "times": list(settings.times or ())}
        if settings.keep_final:
            problem["equation.T"] = decisive["times"] = None
    elif settings.keep_final:  # such a run is the same for every T
        problem["equation.T"] = None
        decisive["steps"] = f"of size {record['problem']['T'] / steps:.12g}"
    else:
        kept = {round(time / (record["problem"]["T"] / steps)) for time in settings.times or ()}
        decisive["times"] = sorted(kept | {steps})
    keys = {"the study": study} | problem | {f"run.{k}": value for k, value in decisive.items()}
    return keys | {f"{study}.{key}": value for key, value in options.items() if key != "labels"}


def _differing(
    one: Mapping[str, Any], other: Mapping[str, Any], but: str | None = None
) -> str | None:
    def text(statement: Mapping[str, Any], key: str) -> str:
        return json.dumps(statement.get(key), sort_keys=True)

    keys = (key for key in {**one, **other} if key != but)
    return next((key for key in keys if text(one, key) != text(other, key)), None)
