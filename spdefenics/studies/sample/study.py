"""`sample`: a dataset of every sample's fields, random inputs and noise."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.model.settings import takes_settings
from spdefenics.planning.plan import OutOfMemory, Plan, make_plan
from spdefenics.planning.sharing import require_sharing
from spdefenics.results import folder, netcdf
from spdefenics.results.bulk import Bulk
from spdefenics.results.header import Header
from spdefenics.results.samples import Samples
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import on_root, together
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.studies.run import Run, folder_path, running
from spdefenics.studies.sample import contents
from spdefenics.studies.sample.keeping import BUFFER, Flushing, Keeping
from spdefenics.studies.sample.stores import SMALLER, InMemory, OnDisk
from spdefenics.studies.setup import Setup
from spdefenics.studies.simulate.recording import JOB, begin_dataset
from spdefenics.studies.table import Study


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
    with together():
        setup = Setup.checked("sample", problem, stated)
        require_sharing(problem, setup.settings, {})
        settings, samples, kept_steps = setup.settings, setup.samples, setup.kept_steps()
        items, points, dtype = _parse(problem, keep, grid, dtype)

    counts = list(points.counts) if points else None

    def repeats_ends() -> bool:
        """A stored dataset keeps its grid."""
        stored = folder.stored_run(
            None if values.flag("overwrite", overwrite) else folder_path(out)
        )
        return stored is not None and bool(stored.record["options"].get("repeats_ends"))

    if points and on_root(repeats_ends):
        points = replace(points, repeats_ends=True)
        setup.warn(
            "sample.grid: version 2 began this dataset, so its grid keeps both ends of a "
            "periodic axis. To leave out the repeated end, start afresh with --overwrite (in "
            "Python, overwrite=True)."
        )
    options = {"keep": list(items), "grid": counts, "dtype": dtype}
    options["repeats_ends"] = bool(points and points.repeats_ends)
    with (
        running(
            "sample", setup, {}, options, out=out, overwrite=overwrite, progress=progress
        ) as run,
        ExitStack() as stack,
    ):
        with together():
            plan = _plan(run, len(items), points)
        resolution = setup.resolve(settings.refine, settings.steps, plan)
        arrays = contents.shapes(items, problem, resolution, len(kept_steps), points, dtype)
        store = _store(run, plan, arrays, overwrite)
        setup.review(resolution, {})
        checkpoint = Flushing(run.out / folder.CHECKPOINT, JOB, run.identity) if run.out else None

        def job(width: int) -> Keeping:
            paths = Paths(problem, settings, [resolution], width=width)
            with together():
                setup.review_start({}, paths)
                keeping = Keeping(problem, paths, items, arrays, kept_steps, points, store)
            if checkpoint:
                checkpoint.keeping = keeping
            return keeping

        sampler = run.sampler(JOB, job, plan, checkpoint)
        run.require_at_most(sampler, samples)
        header = run.header(resolution, plan, sampler.width, samples_requested=samples, layout={})
        run.commit(header)
        with together():
            rest = begin_dataset(header, samples).merge(
                contents.coordinates(
                    items, problem, resolution, header.coordinates, samples, kept_steps, points
                )
            )
            rest.attrs["arrays"] = json.dumps({name: item.kind for name, item in items.items()})
        label = run.label(f"{samples} samples")
        if isinstance(store, InMemory):
            sampler.extend(samples, label=label)
            data = rest.assign(store.gathered())
            return run.finish(lambda: Samples(data, domain=header.domain))

        held = on_root(lambda: run.folder.samples_in_result() if run.folder else 0)
        if held < samples or on_root(lambda: store.result_is_damaged):
            on_root(lambda: store.prepare(rest))
            with together():
                stack.enter_context(store.opened())
            sampler.extend(samples, label=label)
            on_root(store.finish)
        return run.finish(lambda: Samples(folder.read(store.out), domain=header.domain))


def _parse(
    problem: Problem, keep: Any, grid: Any, dtype: Any
) -> tuple[dict[str, contents.Item], contents.Grid | None, str]:
    dtype = np.dtype(dtype).name if dtype in (float, np.float32, np.float64) else dtype
    return (
        contents.parse_keep(problem, keep),
        contents.parse_grid(problem.domain, grid),
        values.choice("sample.dtype", dtype, ("float64", "float32")),
    )


def _check(setup: Setup, observe: Any, stated: Mapping[str, Any]) -> None:
    _parse(setup.problem, stated["keep"], stated["grid"], stated["dtype"])


def _plan(run: Run, arrays: int, grid: contents.Grid | None) -> Plan:
    setup, points = run.setup, math.prod(grid.counts) if grid else 0
    if (finding := contents.grid_bytes(grid)) > run.memory:
        raise OutOfMemory(
            f"sample.grid: its {points:.3g} points would need about {finding / 1e9:.3g} GB of "
            f"memory, and {run.memory / 1e9:.3g} GB is available. Take fewer."
        )
    return make_plan(
        setup.problem,
        setup.settings,
        run.memory,
        refines=[setup.settings.refine],
        modes=setup.modes,
        samples=setup.samples,
        numbers=(arrays * BUFFER + finding) / 32 + setup.samples,
        observing=lambda dofs: 2 * arrays * (dofs + points),
    )


def _store(run: Run, plan: Plan, arrays: Mapping[str, Bulk], overwrite: Any) -> InMemory | OnDisk:
    """Collective. Return the place for the samples, or refuse a dataset that cannot fit."""
    samples = run.setup.samples
    if run.out is not None:
        store = OnDisk(run.out, run.identity, arrays, samples)
        afresh = on_root(lambda: values.flag("overwrite", overwrite))
        on_root(lambda: store.require_room(overwrite=afresh))
        if not afresh:
            on_root(store.forget_lost_samples)
        return store
    needed, free = samples * sum(each.bytes for each in arrays.values()), run.memory - plan.needed
    with together():
        if needed > free:
            raise OutOfMemory(
                f"The dataset would take {needed / 1e9:.3g} GB of memory on each rank, and "
                f"{free / 1e9:.3g} GB is available. Give a folder as out=, and it goes to the "
                f"disk instead. Or: {SMALLER}."
            )
        return InMemory(arrays, samples)


def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
    """Return the finished samples of a run that was stopped. They stay in its growing file."""
    assert header.checkpoints is not None
    finished, path = tallies.get(JOB, Tally()).samples, header.checkpoints / folder.GROWING
    if not path.exists():
        raise InputError(f"{path.parents[1]} holds no samples. Run the same command again.")
    data = netcdf.lazily(path).isel(sample=finished)
    return data.assign_attrs(begin_dataset(header, len(finished)).attrs)


STUDY = Study(sample, Samples, dataset, check=_check)
