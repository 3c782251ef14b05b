"""What `simulate` keeps of its samples, and the dataset made from that."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.model.coefficient import PYTHON_MARK, Coefficient
from spdefenics.observers.kinds import names_of, scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.observers.observer import Observer
from spdefenics.observers.probe import GROUPS
from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup
from spdefenics.results.header import Header
from spdefenics.results.record import time_grid
from spdefenics.results.statistics import known
from spdefenics.runtime.parallel import together
from spdefenics.sampling.checkpoint import Block
from spdefenics.sampling.tally import Tally, group_sums, moments, variance
from spdefenics.stepping.paths import Paths
from spdefenics.studies.methods import reductions
from spdefenics.studies.methods.carrying import Carrying
from spdefenics.studies.methods.datasets import begin_dataset, require_finite

_LONGEST_SERIES = 1024  # intervals; this keeps memory from growing with the steps


def layout(setup: Setup, job: str) -> dict[str, Any]:
    """Return the record's account of what a job keeps, and after which steps.

    The series of a run that may be carried on holds all the early points of any longer run's.
    """
    observables, steps, carried = setup.observables, setup.grid.steps, setup.settings.keep_final
    stride = -(-steps // _LONGEST_SERIES)
    series = range(0, steps, 1 << (stride - 1).bit_length() if carried else stride)
    return {
        "observables": scalar_names(observables),
        "passages": [name for name, observable in observables.items() if observable.is_passage],
        "probabilities": [name for name, observable in observables.items() if observable.is_event],
        "events": names_of(observables, "map"),
        "final": carried,
        "field_steps": setup.kept_steps,
        "series_steps": sorted({*series, *setup.kept_steps}),
        "job": job,
    }


def needs(setup: Setup, kept: Mapping[str, Any], samples: int, copies: int = 1) -> Needs:
    """Return what a recording needs, while the statistics of `copies` of them are held."""
    settings, unknowns = setup.settings, len(setup.problem.unknowns)
    times, numbers = copies * len(kept["field_steps"]), copies * len(kept["observables"])
    # The plan allows two arrays for a field, its mean and its variance; a final state is one.
    finals = (samples * unknowns + 1) // 2 if settings.keep_final else 0
    return Needs(
        samples=samples,
        observables=setup.observables.values(),
        fields=times * (2 * unknowns + len(kept["events"])) + finals,
        numbers=samples * (1 + numbers),
        sample_fields=unknowns * (3 * times + 1) if settings.failures == "censor" else 0,
        sample_numbers=numbers * len(kept["series_steps"]),
    )


class Recording:
    """A job: fields at the kept times, and observables as series and for each sample.

    `carrying` is given each finished block's whole state.
    """

    def __init__(
        self,
        setup: Setup,
        paths: Paths,
        kept: Mapping[str, Any],
        carrying: Carrying | None = None,
    ) -> None:
        problem, observables = setup.problem, setup.observables
        self.paths, self._level, self._carrying = paths, paths.levels[0], carrying
        self._observer = Observer(problem, observables, paths, self._level)
        self._reductions = self._observer.reductions()
        facts = reductions.layout(observables, self._reductions)
        self._numbers = sorted(name for name, law in problem.random.items() if law.is_number)
        self.layout = {**kept, "keepsakes": facts, "random_numbers": self._numbers}
        self._field_slots = {n: slot for slot, n in enumerate(kept["field_steps"])}
        self._series_slots = {n: slot for slot, n in enumerate(kept["series_steps"])}
        if not any(_may_read(o, problem.static_unknowns) for o in observables.values()):
            paths.reads_static = self._field_slots.__contains__
        fields = (len(self._field_slots), self._level.resolution.space.dofs)
        # A sample that may yet fail cannot be merged into the statistics, so each is then held.
        lanes = (paths.width,) if self._level.censor else ()
        self.state = {
            "fields": np.zeros((*(lanes or [2]), len(problem.unknowns), *fields)),
            "path": np.zeros((len(problem.unknowns), *fields)),
            "events": np.zeros((len(kept["events"]), *fields, *lanes), bool if lanes else float),
            "series": np.zeros((len(kept["observables"]), len(self._series_slots), paths.width)),
            **self._observer.state(),
        }

    def record(self, n: int) -> None:
        """Observe the block after n steps."""
        observer, state, t = self._observer, self.state, self.paths.grid.time(n)
        if n == 0:
            observer.start()
        elif observer.tracks:
            observer.track(t)
        if len(observer.values) and (slot := self._series_slots.get(n)) is not None:
            state["series"][:, slot] = observer.read(t)
        if (slot := self._field_slots.get(n)) is not None:
            censors, count = bool(self._level.censor), self.paths.count
            for index, u in enumerate(self._level.u.values()):
                state["fields"][:, index, slot] = u.T if censors else moments(u[:, :count])
                state["path"][index, slot] = u[:, 0]
            for index, holds in enumerate(observer.exceedances(t)):
                if censors:
                    state["events"][index, slot, :, :count] = holds
                else:
                    state["events"][index, slot] = holds.sum(axis=1)

    def finish(self) -> Tally:
        """Return the finished block's statistics."""
        state, first, count = self.state, self.paths.first, self.paths.count
        values = {}
        if self._numbers:
            values["random"] = np.vstack([self._level.system.random[n] for n in self._numbers])
        if self._carrying:
            self._carrying.keep(Block(first, count, self.paths.width), self.paths.state | state)
        if self.layout["final"]:
            values["final"] = np.array(list(self._level.u.values()))
        summaries, grouped = reductions.of_block(self._reductions)
        lanes, counts = np.arange(count), {}
        if censor := self._level.censor:
            for array in (*summaries.values(), *grouped.values()):
                censor.inspect(array.reshape(-1, self.paths.width))
            lanes, values["failed"] = lanes[censor.alive[:count]], censor.failed
        values["observables"] = self._observer.outcomes()
        if censor:
            is_known = ~np.isnan(values["observables"][:, :count])
            series = np.zeros((2, *state["series"].shape[:2]))
            for row, samples in enumerate(state["series"][..., :count]):
                series[:, row] = moments(samples[:, is_known[row]])
            fields = moments(np.moveaxis(state["fields"][lanes], 0, -1))
            events = state["events"][..., lanes].sum(axis=-1, dtype=float)
            counts = dict.fromkeys(["fields", *summaries], np.array(len(lanes)))
            counts["series"] = is_known.sum(axis=1, keepdims=True)
        else:
            series = moments(state["series"][..., :count])
            fields, events = state["fields"], state["events"]
        reduced = {name: moments(array[..., lanes]) for name, array in summaries.items()}
        sums = {n: group_sums(rows[:, lanes], first + lanes, GROUPS) for n, rows in grouped.items()}
        whole = self._level.resolution.space.layout.gathered
        sums |= {"events": whole(events)} | ({"path": whole(state["path"])} if first == 0 else {})
        reduced |= {"fields": whole(fields), "series": series}
        return Tally.of_block(first, count, reduced, sums, values, counts)


def _may_read(observable: Observable, unknowns: Sequence[str]) -> bool:
    """Say whether an observable's entry holds one of some unknowns, or a user's own code."""
    stated = observable.stated.values()
    names = {part for part in stated if isinstance(part, str)}
    names = names.union(*(part.reads.unknowns for part in stated if isinstance(part, Coefficient)))
    return any(name in unknowns or name.startswith(PYTHON_MARK) for name in names)


def usable(samples: Array, setup: Setup) -> Array:
    """Return an observable's samples without the failed ones, and with T for no passage."""
    return known(np.where(np.isinf(samples), setup.problem.T, samples))


def review(setup: Setup, header: Header, tally: Tally) -> None:
    """Collective. Warn of drifting averages, failed samples and unsound standard errors."""
    with together():
        require_finite(tally)
        setup.review.warn(*reductions.about_averages(header, tally))
    steps = tally.per_sample("failed") if "failed" in tally.values else np.zeros(0)
    if len(failed := np.flatnonzero(steps)):
        setup.review.warn(
            f"{len(failed):,} of {tally.count:,} samples failed, such as sample {failed[0]} at t = "
            f"{setup.grid.time(int(steps[failed[0]])):.6g}. The statistics leave them out, and so "
            "are conditional on lasting until T. If the solution itself does not blow up, take "
            "more steps."
        )
    names = header.record["layout"]["observables"]
    for name, samples in zip(names, tally.per_sample("observables"), strict=True):
        setup.review.samples(name, setup.observables[name], usable(samples, setup))


def dataset(header: Header, tallies: Mapping[str, Tally], **keys: Any) -> xr.Dataset:
    """Return a simulation's dataset, from however many samples are finished."""
    record, kept = header.record, header.record["layout"]
    tally = tallies.get(kept["job"], Tally())
    require_finite(tally)
    count, random, names = tally.count, record["random"], kept["observables"]
    lasted = int(tally.count_of("fields"))
    shape = (len(kept["field_steps"]), len(header.coordinates))
    nothing = np.full((2, len(record["unknowns"]), *shape), np.nan)
    fields = tally.moments["fields"] if lasted else nothing
    no_events = np.full((len(kept["events"]), *shape), np.nan)
    events = tally.sums["events"] / lasted if lasted else no_events
    values = tally.per_sample("observables") if count else np.zeros((len(names), 0))
    mean, stderr = np.full((2, len(names), len(kept["series_steps"])), np.nan)
    for row, valid in enumerate((~np.isnan(values)).sum(axis=1)):
        if valid:
            sums = tally.moments["series"][:, row]
            mean[row], stderr[row] = sums[0], np.sqrt(variance(sums, valid, random=random) / valid)
    censored = {"failed": count - lasted} if record["settings"]["failures"] == "censor" else {}

    def times(key: str) -> Any:
        return time_grid(record).reported_times(kept[key])

    field = ("unknown", "field_time", "dof")
    data = (
        begin_dataset(header, count, path_sample=0, **censored, **keys)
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
            variance=(field, variance(fields, lasted, random=random)),
            path=(field, tally.sums.get("path", nothing[0])),
            probability=(("event", "field_time", "dof"), events),
            observable_mean=(("observable", "time"), mean),
            observable_stderr=(("observable", "time"), stderr),
            observable_samples=(("observable", "sample"), values),
            is_passage=("observable", np.isin(names, kept["passages"])),
        )
    )
    if kept["probabilities"]:
        data["is_probability"] = "observable", np.isin(names, kept["probabilities"])
    if "random" in tally.values:
        data = data.assign_coords(random_number=kept["random_numbers"])
        data["random_samples"] = ("random_number", "sample"), tally.per_sample("random")
    if censored:
        steps = tally.per_sample("failed") if count else np.zeros(0)
        ends = [*map(time_grid(record).time, steps.astype(int).tolist())]
        data["failure_time"] = "sample", np.where(steps > 0, ends, np.nan)
    if "final" in tally.values:
        data["final"] = ("sample", "unknown", "dof"), np.moveaxis(tally.per_sample("final"), -1, 0)
    return reductions.with_conclusions(data, header, tally)
