"""Compute one sample of a simulation again, from its seed, its index and the stored inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dolfinx import fem

from spdefenics.blocks.block import LANES, Array
from spdefenics.domain.domain import Domain
from spdefenics.fem.transfer import adopt
from spdefenics.model.inputs.data import Data
from spdefenics.model.inputs.table import Table
from spdefenics.model.problem import Problem
from spdefenics.noise.report import same_field
from spdefenics.planning.plan import Plan
from spdefenics.planning.setup import Setup, require_problem
from spdefenics.results.identity import StoredRun
from spdefenics.results.migrations.corrections import stored_fault
from spdefenics.results.record import Record, record_of, time_grid
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import alone
from spdefenics.schemes.registry import named_scheme
from spdefenics.stepping.paths import Paths


def require_same_problem(problem: Problem, run: StoredRun) -> None:
    """Refuse any problem but the one that a result was computed from."""
    require_problem(problem)
    if key := run.problem_difference(problem):
        raise InputError(
            f"problem: it is not the one that this result was computed from, since {key} differs."
        )


def require_same_scheme(scheme: object, record: Record) -> None:
    """Refuse any scheme but the one that a result was computed by."""
    if named_scheme("scheme", scheme)[0] != record["settings"]["scheme"]:
        raise InputError("scheme: it is not the one that this result was computed by.")


def replay(
    dataset: xr.Dataset,
    domain: Domain,
    problem: Problem | None,
    index: int,
    times: Sequence[float] | None,
    scheme: object = None,
) -> tuple[Array, Array, Mapping[str, Array]]:
    """Return the steps' times nearest to `times`, values[unknown, time, dof], and random inputs.

    Not collective. With no `problem`, it is rebuilt on `domain`, the mesh of the result.
    """
    record = record_of(dataset)
    if record["settings"]["ranks_per_sample"] > 1:
        raise InputError(
            "run.ranks_per_sample: ranks shared this run's mesh, so one alone cannot compute a "
            'sample again. Sample 0 is in data["path"]. For others, run `sample` with the same '
            "problem and settings: its sample i is this one's."
        )
    stated = record["settings"] | ({} if times is None else {"times": times})
    stated["scheme"] = stated["scheme"] if scheme is None else scheme
    if problem is None:
        data = _stored_data(dataset, record, domain)
        problem, stated["refine"] = Problem.from_description(domain, record["problem"], data), 0
    if fault := stored_fault(problem, record, observed=False):
        raise InputError(
            f'Its paths cannot be computed again: {fault}. Sample 0 is in data["path"]. Run the '
            "study again for right ones."
        )
    setup = Setup(problem, stated)
    setup.grid = time_grid(record)
    settings, grid, resolver = setup.settings, setup.grid, setup.resolver
    kept = setup.kept_steps if times is None else sorted({*map(grid.nearest, settings.times or ())})

    with alone(), setup.working():
        solver = record["solver"]
        plan = Plan([LANES], solver["kind"] == "direct", solver["direct_eigenproblem"], 0)
        resolver.recall(record)
        resolution = resolver.resolve(settings.refine, grid, plan)
        for name, field in resolution.fields.items():
            if not same_field(record["noises"][name], field.report.summary()):
                raise InputError(
                    f"{resolver.noises[name].key}: its modes or their variances are not those that "
                    "this result was computed with. Pass the same problem, or run the study again."
                )
        paths = Paths(problem, settings, [resolution], width=LANES)
        paths.start(index, 1)
        states = np.empty((len(problem.unknowns), len(kept), resolution.space.dofs))
        for slot, n in enumerate(kept):
            paths.advance(n, lambda n: None)
            states[:, slot] = [u[:, 0] for u in paths.levels[0].u.values()]
    drawn = {name: block[:, 0].copy() for name, block in paths.levels[0].system.random.items()}
    return grid.reported_times(kept), states, drawn


def data_arrays(problem: Problem, domain: Domain) -> dict[str, Array]:
    """Return the numbers of a problem's data, with mesh arrays on `domain`, the result's own."""
    arrays = {}
    for index, data in enumerate(problem.data.values()):
        if isinstance(content := data.content, Table):
            arrays[f"data{index}"] = content.values
            for axis, ticks in zip(content.axes, content.ticks, strict=True):
                arrays[f"data{index}_{axis}"] = ticks
        else:
            space = (function := adopt(domain, content)).function_space
            by_node = function.x.array.reshape(-1, space.dofmap.bs)
            arrays[f"data{index}"] = by_node[space.dofmap.list]
    return arrays


def _stored_data(dataset: xr.Dataset, record: Record, domain: Domain) -> dict[str, Data]:
    """Undo `data_arrays`."""
    by_name = {}
    for index, (name, account) in enumerate(record["problem"].get("data", {}).items()):
        values = dataset[f"data{index}"].values
        if "axes" in account:
            axes = tuple(account["axes"])
            ticks = tuple(dataset[f"data{index}_{axis}"].values for axis in axes)
            how = account["interpolation"], account.get("raster", False)
            content: Any = Table(f"data.{name}", axes, ticks, values, *how)
        else:
            family, degree, shape = account["element"]
            space = fem.functionspace(domain.mesh, (family, degree, tuple(shape)))
            content = fem.Function(space, name=name)
            content.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = values
        by_name[name] = Data(content, account["source"])
    return by_name
