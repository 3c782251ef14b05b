"""The result of `sample`."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from spdefenics.results import bulk, netcdf
from spdefenics.results import folder as storage
from spdefenics.results.bulk import Bulk
from spdefenics.results.heading import heading, stepping
from spdefenics.results.record import time_grid
from spdefenics.results.result import Drawings, Result, Selection
from spdefenics.results.tables import Tabular, counted
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Writer

_MEANINGS = {
    "unknown": "an unknown",
    "input": "a random input",
    "noise": "a noise, summed from t = 0",
    "increments": "a noise, step by step",
}


class Samples(Result):
    """A dataset. `data[name]`, or `result[name]`, is an array (sample, ...) of what was kept.

    If it is in a folder, numbers are read only when asked for, so select before `.values`.
    """

    FILE_NAMES = ("fields.png",)

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.data[self._named("array", name)]

    @classmethod
    def _adopt(cls, file: Path, folder: Path) -> None:
        """Make a file whose samples are all written the result of a folder."""
        with netcdf.lazily(file) as data:
            storage.save(folder, data, cls(data)._writers(), None, written=file)

    @property
    def _kinds(self) -> dict[str, str]:
        return dict(json.loads(self.data.attrs["arrays"]))

    @property
    def _arrays(self) -> dict[str, Bulk]:
        arrays = {name: self.data[name] for name in self._kinds}
        return {
            name: Bulk({str(dim): x.sizes[dim] for dim in x.dims[1:]}, x.dtype.name)
            for name, x in arrays.items()
        }

    def _names(self, dimension: str) -> list[str]:
        return [name for name, kind in self._kinds.items() if dimension in ("array", kind)]

    def _kept_times(self) -> Any:
        return self.data["time"].values

    def _gist(self) -> str:
        return f"{counted(self._record['samples'], 'sample')} of {', '.join(self._names('array'))}"

    def _findings(self) -> dict[str, Any]:
        arrays, size = {}, 0
        for name, kind in self._kinds.items():
            x = self.data[name]
            arrays[name] = {"kind": kind, "dims": x.dims, "shape": x.shape, "dtype": x.dtype.name}
            size += x.nbytes
        return {"field_times": self.data["time"], "bytes": size, "arrays": arrays}

    def _sections(self) -> list[str]:
        rows = []
        for name, kind in self._kinds.items():
            array = self.data[name]
            sizes = ", ".join(f"{dim} {size:,}" for dim, size in array.sizes.items())
            rows.append((name, _MEANINGS[kind], sizes, array.dtype.name, array.nbytes / 1e6))
        table = Tabular(["array", "is", "dimensions", "type", "MB"], rows)
        return [heading("Samples", self._record, stepping(self._record)), table.text()]

    def _files(self) -> dict[str, Writer]:
        if not self._record["samples"]:
            raise InputError("No sample is finished, so there is nothing to save. Run it again.")
        return {storage.RESULT: lambda path: bulk.write(self.data, self._arrays, path)}

    def _drawings(self, selection: Selection) -> Drawings:
        from spdefenics.results.pictures.field_plots import draw_samples

        name, frame = selection.unknown, self._frame(selection.time)
        if not self._record["samples"]:
            raise InputError("No sample is finished, so there is nothing to draw. Run it again.")
        step = time_grid(self._record).nearest(self._kept_times()[frame])
        moment = {"time": frame, "step": max(step - 1, 0), "component": 0}
        shown = self.data[[self._named("array", name)] if name else self._names("array")]
        shown = shown.isel(moment, missing_dims="ignore")
        return {"fields.png": lambda: draw_samples(self._fields, shown, selection.view)}
