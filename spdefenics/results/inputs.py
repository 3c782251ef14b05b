"""What a result keeps of a problem's inputs: its data, and each sample's random numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from dolfinx import fem

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.fem.transfer import adopt
from spdefenics.model.inputs.data import Data
from spdefenics.model.inputs.random import INITIAL
from spdefenics.model.inputs.table import Table
from spdefenics.model.problem import Problem
from spdefenics.results.record import Record
from spdefenics.results.schema import labels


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
            arrays[f"data{index}"] = function.x.array.reshape(-1, space.dofmap.bs)[
                space.dofmap.list
            ]
    return arrays


def with_data(dataset: xr.Dataset, arrays: Mapping[str, Array]) -> xr.Dataset:
    """Add `data_arrays` to a result's dataset."""
    return dataset.assign(
        {name: ([f"{name}_{i}" for i in range(x.ndim)], x) for name, x in arrays.items()}
    )


def stored_data(dataset: xr.Dataset, record: Record, domain: Domain) -> dict[str, Data]:
    """Undo `with_data`."""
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


def stated_inputs(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return each random input as it was stated."""
    stated = record["problem"]
    initial = {INITIAL: stated["initial_noise"]} if "initial_noise" in stated else {}
    return initial | dict(stated.get("random", {}))


def random_inputs(dataset: xr.Dataset, record: Record) -> dict[str, Any]:
    """Return each random input as it was stated, with the moments of any numbers drawn."""
    inputs = stated_inputs(record)
    for name in labels(dataset, "random_number") if dataset.sizes.get("sample", 0) > 1 else ():
        drawn = dataset["random_samples"].sel(random_number=name).values
        moments = {"sample_mean": np.mean(drawn), "sample_std": np.std(drawn, ddof=1)}
        inputs[name] = inputs[name] | moments
    return inputs
