"""What `simulate` keeps of its samples, and the dataset made from that."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.model.problem import Problem
from spdefenics.observers.kinds import names_of, scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.observers.observer import Observer
from spdefenics.results.header import Header
from spdefenics.results.record import extended
from spdefenics.results.schema import common
from spdefenics.runtime.errors import ComputationError
from spdefenics.sampling.tally import Tally, moments, variance
from spdefenics.stepping.paths import Paths
from spdefenics.studies.simulate import keepsakes

JOB = "samples"
_LONGEST_SERIES = 1024  # intervals; this keeps memory from growing with the steps


def layout(
    observables: Mapping[str, Observable], steps: int, kept: Sequence[int]
) -> dict[str, Any]:
    """Return the record's account of what is kept, and after which steps."""
    series = {*range(0, steps, -(-steps // _LONGEST_SERIES)), *kept}
    return {
        "observables": scalar_names(observables),
        "passages": [name for name, each in observables.items() if each.is_passage],
        "probabilities": [name for name, each in observables.items() if each.is_event],
        "events": names_of(observables, "map"),
        "field_steps": list(kept),
        "series_steps": sorted(series),
    }


class Recording:
    """A job: fields at the kept times, and observables as series and for each sample."""

    def __init__(
        self,
        problem: Problem,
        observables: Mapping[str, Observable],
        paths: Paths,
        kept: Mapping[str, Any],
    ) -> None:
        self.paths, self._level = paths, paths.levels[0]
        self._observer = Observer(problem, observables, paths, self._level)
        self._keepsakes = self._observer.keepsakes()
        self.layout = {
            **kept,
            "keepsakes": keepsakes.layout(observables, self._keepsakes, paths.steps),
        }
        self._field_slots = {n: slot for slot, n in enumerate(kept["field_steps"])}
        self._series_slots = {n: slot for slot, n in enumerate(kept["series_steps"])}
        fields = (len(self._field_slots), self._level.resolution.space.dofs)
        self.state = {
            "fields": np.zeros((2, len(problem.unknowns), *fields)),
            "path": np.zeros((len(problem.unknowns), *fields)),
            "events": np.zeros((len(kept["events"]), *fields)),
            "series": np.zeros((len(kept["observables"]), len(self._series_slots), paths.width)),
            **self._observer.state(),
        }

    def record(self, n: int) -> None:
        """Observe the block after n steps."""
        observer, state, t = self._observer, self.state, n * self._level.k
        if n == 0:
            observer.start()
        elif observer.tracks:
            observer.track(t)
        if len(observer.values) and (slot := self._series_slots.get(n)) is not None:
            state["series"][:, slot] = observer.read(t)
        if (slot := self._field_slots.get(n)) is not None:
            for index, u in enumerate(self._level.u.values()):
                state["fields"][:, index, slot] = moments(u[:, : self.paths.count])
                state["path"][index, slot] = u[:, 0]
            for index, holds in enumerate(observer.exceedances(t)):
                state["events"][index, slot] = holds.sum(axis=1)

    def finish(self) -> Tally:
        """Return the finished block's statistics."""
        state, first, count = self.state, self.paths.first, self.paths.count
        kept_moments, kept_sums = keepsakes.of_block(self._keepsakes, first, np.arange(count))
        return Tally.of_block(
            first,
            count,
            {"fields": state["fields"], "series": moments(state["series"][..., :count])}
            | kept_moments,
            {"events": state["events"], **({"path": state["path"]} if first == 0 else {})}
            | kept_sums,
            {"observables": state["values"]},
        )


def begin_dataset(header: Header, samples: int, **record: Any) -> xr.Dataset:
    """Return a study's dataset with its record complete, and none of its numbers yet."""
    whole = extended(header.record, samples=samples, **record)
    whole.setdefault("partial", samples < whole["samples_requested"])
    del whole["layout"]
    return common(header.study, header.domain, whole)


def require_finite(tally: Tally) -> None:
    """Refuse statistics that overflowed although every sample is finite."""
    if not all(np.isfinite(each).all() for each in tally.moments.values()):
        raise ComputationError(
            "The samples are finite, but so large that their variance overflows. The scheme is "
            "probably unstable: take more steps, or rescale the problem."
        )


def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
    """Return a simulation's dataset, from however many samples are finished."""
    record, tally = header.record, tallies.get(JOB, Tally())
    require_finite(tally)
    kept, count, random = record["layout"], tally.count, record["random"]
    names = kept["observables"]
    shape = (len(kept["field_steps"]), len(header.coordinates))
    nothing = np.full((2, len(record["unknowns"]), *shape), np.nan)
    fields = tally.moments.get("fields", nothing)
    series = tally.moments.get(
        "series", np.full((2, len(names), len(kept["series_steps"])), np.nan)
    )
    events = (
        tally.sums["events"] / count if count else np.full((len(kept["events"]), *shape), np.nan)
    )
    values = tally.per_sample("observables") if count else np.zeros((len(names), 0))

    def times(key: str) -> Any:
        return record["T"] * (np.array(kept[key]) / record["settings"]["steps"])

    field = ("unknown", "field_time", "dof")
    stderr = np.sqrt(variance(series, count, random=random) / max(count, 1))
    data = (
        begin_dataset(header, count, path_sample=0)
        .assign_coords(
            time=times("series_steps"),
            field_time=times("field_steps"),
            unknown=record["unknowns"],
            observable=np.array(names, str),
            event=np.array(kept["events"], str),
            sample=tally.samples,
        )
        .assign(
            dof_coordinates=(("dof", "axis"), header.coordinates),
            mean=(field, fields[0]),
            variance=(field, variance(fields, count, random=random)),
            path=(field, tally.sums.get("path", nothing[0])),
            probability=(("event", "field_time", "dof"), events),
            observable_mean=(("observable", "time"), series[0]),
            observable_stderr=(("observable", "time"), stderr),
            observable_samples=(("observable", "sample"), values),
            is_passage=("observable", np.isin(names, kept["passages"])),
        )
    )
    if kept.get("probabilities"):
        data["is_probability"] = "observable", np.isin(names, kept["probabilities"])
    return keepsakes.with_conclusions(data, header, tally)
