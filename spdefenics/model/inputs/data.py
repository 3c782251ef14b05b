"""Reads `[data]`: series and grids become a `Table`, and a mesh file's array a DOLFINx Function."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dolfinx import fem

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.digest import digest_object
from spdefenics.model.expressions.reader import new_name
from spdefenics.model.inputs.entry import DataEntry
from spdefenics.model.inputs.table import Table
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded

_OF_ALL = ("file", "values", "interpolation", "missing")
_OF_TIME = ("unit", "start", "timezone", "gaps")
_OF_SERIES = (*_OF_ALL, *_OF_TIME, "column", "time", "decimal", "date_format")
_OPTIONS = {
    "series": _OF_SERIES,
    "workbook": (*_OF_SERIES, "sheet"),
    "grid": (*_OF_ALL, *_OF_TIME, "variable", "axes", "extent"),
    "raster": (*_OF_ALL, "band", "extent"),
    "mesh array": ("file", "values", "array"),
}
_KINDS = dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".rdb", ".asc"), "series")
_KINDS |= dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "workbook")
_KINDS |= dict.fromkeys((".nc", ".nc4", ".cdf", ".npy"), "grid")
_KINDS |= dict.fromkeys((".tif", ".tiff"), "raster")


@dataclass(frozen=True)
class Data:
    """A problem's own copy of some data. `source` is the name of the file, if there was one."""

    content: Table | fem.Function
    source: str | None = None

    @property
    def digest(self) -> str:
        """What tells it from any other data, wherever and however it was stored."""
        if isinstance(table := self.content, Table):
            parts = [table.axes, table.ticks, table.values, table.interpolation]
            return digest_object([*parts, "raster"] if table.is_raster else parts)
        return digest_object(self.content)

    def describe(self) -> dict[str, Any]:
        """Return an account of it, fit for JSON. A result keeps the numbers beside that."""
        account: dict[str, Any] = {"source": self.source, "digest": self.digest}
        if isinstance(table := self.content, Table):
            account |= {"axes": list(table.axes), "interpolation": table.interpolation}
            account |= {"raster": True} if table.is_raster else {}
        else:
            element = table.function_space.element.basix_element
            family = "DG" if element.discontinuous else "Lagrange"
            account["element"] = [family, element.degree, list(table.ufl_shape)]
        return account


def read_data(stated: Any, domain: Domain, taken: Collection[str]) -> dict[str, Data]:
    """Return the data by name. `taken` are the names that mean something else."""
    data: dict[str, Data] = {}
    for name, value in values.table("data", {} if stated is None else stated).items():
        name = new_name(f"data.{name}", name, [*taken, *data])
        data[name] = value if isinstance(value, Data) else _read(name, value, domain)
    return data


def in_folder(stated: Any, folder: Path) -> dict[str, Any]:
    """Return a problem file's `[data]`, with each file's name taken from that file's folder."""

    def placed(value: Any) -> Any:
        if isinstance(value, str):
            return folder / os.path.expanduser(value.replace("\\", "/"))
        if isinstance(value, Mapping):
            return {k: placed(v) if values.find(k, ["file"]) else v for k, v in value.items()}
        return value

    return {name: placed(value) for name, value in values.table("data", stated).items()}


def _read(name: str, value: Any, domain: Domain) -> Data:
    if not isinstance(value, Mapping) or hasattr(value, "data_vars"):
        value = {"file" if isinstance(value, str | os.PathLike) else "values": value}
    known = dict.fromkeys(sum(_OPTIONS.values(), ()))
    entry = DataEntry(name, values.table(f"data.{name}", value, known))
    path = _path(entry) if "file" in entry else None
    if ("values" in entry) == (path is not None or "array" in entry):
        raise entry.error(f'give either a file, as in {name} = "{name}.csv", or values.')
    kind = _kind(entry, path)
    for option in entry.options.keys() - {*_OPTIONS[kind]}:
        raise entry.error(f"a {kind} has no {option}. Leave it out.", option)
    if kind == "mesh array":
        return Data(_mesh_array(entry, path, domain), path.name if path else None)
    return Data(_table(entry, kind, path, domain), path.name if path else None)


def _path(entry: DataEntry) -> Path:
    written = entry.options["file"]
    if not isinstance(written, str | os.PathLike) or not str(written).isprintable():
        raise values.wrong(entry.key, written, "a file's path, written with /")
    if not os.path.isfile(path := Path(os.path.expanduser(written))):
        raise entry.error(f"there is no file {path}. Check its name and its folder.")
    if not os.access(path, os.R_OK):
        raise entry.error(f"the file {path} may not be read. Check its permissions.")
    return path


def _kind(entry: DataEntry, path: Path | None) -> str:
    if "array" in entry or isinstance(value := entry.options.get("values"), fem.Function):
        return "mesh array"
    if path is None:
        return "series" if type(value).__module__.startswith("pandas") else "grid"
    if (kind := _KINDS.get(path.suffix.lower(), "mesh array")) == "series":
        with path.open("rb") as file:  # ESRI grids end in .asc or .txt, as loggers' files do
            if re.match(r"(?i)\s*n(cols|rows)\s+\d", decoded(file.read(64))):
                return "raster"
    return kind


def _table(entry: DataEntry, kind: str, path: Path | None, domain: Domain) -> Table:
    if kind in ("series", "workbook"):
        from spdefenics.model.inputs import cells, series, spreadsheet  # pandas is slow to import

        if path is None:
            return series.of_object(entry, entry.options["values"])
        split = cells.of_workbook if kind == "workbook" else cells.of_text
        return spreadsheet.read(entry, split(entry, path))

    from spdefenics.model.inputs import grid_files, grids  # and xarray is slower

    read = grid_files.read_raster if kind == "raster" else grid_files.read_grid
    grid = read(entry, path) if path else entry.options["values"]
    return grids.read(entry, grid, domain, is_raster=kind == "raster")


def _mesh_array(entry: DataEntry, path: Path | None, domain: Domain) -> fem.Function:
    if isinstance(function := entry.options.get("values"), fem.Function):
        if function.ufl_element().family_name != "P" or len(function.ufl_shape) > 1:
            raise entry.error("give a scalar or a vector in a Lagrange or a DG space.")
        return function.collapse() if len(function.function_space.component()) else function.copy()
    name = entry.text("array") if "array" in entry else entry.name
    try:
        return domain.read_array(name, path)
    except InputError as error:
        others = "" if "array" in entry else f" Other data must end in {', '.join(_KINDS)}."
        raise entry.error(f"{error}{others}") from None
