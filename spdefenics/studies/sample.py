"""`sample`: a dataset of every sample's fields, random inputs and noise."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.planning.conflicts import Feature
from spdefenics.planning.memory import Needs
from spdefenics.planning.plan import OutOfMemory, Plan
from spdefenics.results import folder, netcdf
from spdefenics.results.header import Header
from spdefenics.results.record import Record
from spdefenics.results.samples import Samples
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import on_root, together
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.studies.driver import Request, Round, Rounds, Run, Study, drive
from spdefenics.studies.keywords import takes_settings
from spdefenics.studies.methods import contents
from spdefenics.studies.methods.datasets import begin_dataset
from spdefenics.studies.methods.keeping import BUFFER, Flushing, Keeping
from spdefenics.studies.methods.stores import SMALLER, InMemory, OnDisk, Store

_PER_POINT = 400  # bytes that it takes to find a point of a grid in the mesh


@takes_settings("times")
def sample(
    problem: Problem,
    *,
    grid: int | Sequence[int] | None = None,
    keep: str | Sequence[str] | None = None,
    dtype: Any = "float64",
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> Samples:
    """Return every sample's fields, at `times` and at T. Sample i is `simulate`'s sample i.

    Collective. `data` has each unknown as (sample, time, dof). With `out` the samples go straight
    to out/result.nc, and are read only when asked for. Other arguments are those of `simulate`.

    Args:
        problem: The equation.
        grid: The points along each axis of the domain's bounding box, ends included, but for the
            far end of a periodic axis. Fields are then (sample, time, x, y, z), and NaN outside.
        keep: Names of unknowns and of random inputs; all of them if left out. "W" is the noise
            W(t) at the kept times, and "dW" its increment in every step, (sample, step, dof).
        dtype: "float64", or "float32" for half the size.
        out: A folder for checkpoints and the result. The same call resumes or extends it.
        overwrite: Discard what `out` holds of ours, and start afresh.
        progress: Show a progress bar, if on a terminal.

    Example:
        >>> import spdefenics as spde
        >>> problem = spde.Problem(spde.Domain.interval(8), noise=spde.SpectralNoise(r=1))
        >>> result = spde.sample(problem, steps=10, samples=20, times=[0, 0.5], keep=["u", "W"])
        >>> result.data["u"].shape
        (20, 3, 9)
    """
    options = {"grid": grid, "keep": keep, "dtype": dtype}
    return drive(SampleStudy, Request(problem, stated, None, options, out, overwrite, progress))


class SampleStudy(Study[Samples]):
    """One round, whose job writes the samples to a store and tallies only which are done."""

    name, function, result_class = "sample", staticmethod(sample), Samples
    features = (Feature.NEEDS_EVERY_SAMPLE,)

    def __init__(self, request: Request, stored: Record | None = None) -> None:
        super().__init__(request, stored)
        dtype = request.options["dtype"]
        dtype = np.dtype(dtype).name if dtype in (float, np.float32, np.float64) else dtype
        self._items = contents.parse_keep(request.problem, request.options["keep"])
        self._grid = grid = contents.parse_grid(request.problem.domain, request.options["grid"])
        self.options = {
            "keep": list(self._items),
            "grid": grid,
            "dtype": values.choice("sample.dtype", dtype, ("float64", "float32")),
            # A stored dataset keeps its grid.
            "repeats_ends": bool(grid and stored and stored["options"]["repeats_ends"]),
        }

    def needs(self) -> Needs:
        setup, arrays = self.setup, len(self._items)
        points = math.prod(self._grid) if self._grid else 0
        if (locating := _PER_POINT * points) > setup.memory:
            raise OutOfMemory(
                f"sample.grid: its {points:.3g} points would need about {locating / 1e9:.3g} GB of "
                f"memory, and {setup.memory / 1e9:.3g} GB is available. Take fewer."
            )
        return Needs(
            samples=setup.samples,
            numbers=(arrays * BUFFER + locating) / 32 + setup.samples,
            sample_fields=2 * arrays,
            sample_numbers=2 * arrays * points,
        )

    def job(self, paths: Paths) -> Keeping:
        return Keeping(paths, self._contents, self._store)

    def rounds(self, run: Run) -> Rounds:
        setup, samples = self.setup, self.setup.samples
        if repeats_ends := self.options["repeats_ends"]:
            setup.review.warn(
                "sample.grid: version 2 began this dataset, so its grid keeps both ends of a "
                "periodic axis. To leave out the repeated end, start afresh with --overwrite (in "
                "Python, overwrite=True)."
            )
        plan, level = setup.finest(self.needs())
        axes = {}
        if self._grid:
            axes = contents.grid_axes(level.space, self._grid, repeats_ends=repeats_ends)
        self._contents = contents.Contents(setup, level, self._items, axes, self.options["dtype"])
        self._store = store = self._make_store(run, plan)
        setup.review.finest(level, {})
        checkpoint = None
        if isinstance(store, OnDisk):
            checkpoint = Flushing(store, self.job_name, run.identity)
        sampler = run.sampler(
            self.job_name, self.job, plan, [level], at_most=samples, checkpoint=checkpoint
        )
        if checkpoint:
            checkpoint.keeping = sampler.job
        yield Round({})  # clears the folder, if it is to be overwritten

        header = run.header()
        with together():
            rest = begin_dataset(header, samples).merge(self._contents.labels(header.coordinates))
            rest.attrs["arrays"] = json.dumps({n: item.kind for n, item in self._items.items()})
        if isinstance(store, InMemory):
            yield Round({sampler: samples}, f"{samples} samples")
            self._data = rest.assign(store.gathered())
            return
        if run.samples_in_result() < samples or on_root(lambda: store.result_is_damaged):
            on_root(lambda: store.prepare(rest))
            with ExitStack() as stack:
                with together():
                    stack.enter_context(store.opened())
                yield Round({sampler: samples}, f"{samples} samples")
            on_root(store.finish)
        with together():
            self._data = folder.read(store.out)

    @staticmethod
    def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
        """The finished samples of a run that was stopped stay in its growing file."""
        assert header.checkpoints is not None
        finished = tallies.get(SampleStudy.job_name, Tally()).samples
        if not (path := header.checkpoints / folder.GROWING).exists():
            raise InputError(f"{path.parents[1]} holds no samples. Run the same command again.")
        data = netcdf.lazily(path).isel(sample=finished)
        return data.assign_attrs(begin_dataset(header, len(finished)).attrs)

    def result(self, header: Header, tallies: Mapping[str, Tally]) -> Samples:
        return Samples(self._data, domain=header.domain)

    def _make_store(self, run: Run, plan: Plan) -> Store:
        """Collective. Return the place for the samples, or refuse a dataset that cannot fit."""
        samples, arrays = self.setup.samples, self._contents.arrays
        if run.out is not None:
            store = OnDisk(run.out, run.identity, arrays, samples)
            on_root(lambda: store.require_room(overwrite=run.overwrite))
            if not run.overwrite:
                on_root(store.forget_lost_samples)
            return store
        needed = samples * sum(array.bytes for array in arrays.values())
        with together():
            if needed > (free := self.setup.memory - plan.needed):
                raise OutOfMemory(
                    f"The dataset would take {needed / 1e9:.3g} GB of memory on each rank, and "
                    f"{free / 1e9:.3g} GB is available. Give a folder as out=, and it goes to the "
                    f"disk instead. Or: {SMALLER}."
                )
            return InMemory(arrays, samples)
