"""Reads `[data]`: series and grids become a `Table`, and a mesh file's array a DOLFINx Function."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dolfinx import fem

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.digest import digest_object
from spdefenics.model.expressions.reader import new_name
from spdefenics.model.inputs.table import INTERPOLATIONS, Table
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded

_OF_ALL = ("file", "values", "interpolation")
_OF_TIME = ("unit", "start")
_OPTIONS = {
    "series": (*_OF_ALL, *_OF_TIME, "column", "time", "decimal", "date_format"),
    "grid": (*_OF_ALL, *_OF_TIME, "variable", "axes", "extent"),
    "mesh array": ("file", "values", "array"),
}
_KINDS = dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), "series")
_KINDS |= dict.fromkeys((".nc", ".nc4", ".cdf", ".npy"), "grid")


@dataclass(frozen=True)
class Data:
    """A problem's own copy of some data. `source` is the name of the file, if there was one."""

    content: Table | fem.Function
    source: str | None = None
    doubts: tuple[str, ...] = ()

    @property
    def digest(self) -> str:
        """What tells it from any other data, wherever and however it was stored."""
        if isinstance(table := self.content, Table):
            return digest_object([table.axes, table.ticks, table.values, table.interpolation])
        return digest_object(self.content)

    def describe(self) -> dict[str, Any]:
        """Return an account of it, fit for JSON. A result keeps the numbers beside that."""
        account: dict[str, Any] = {"source": self.source, "digest": self.digest}
        if isinstance(table := self.content, Table):
            account |= {"axes": list(table.axes), "interpolation": table.interpolation}
        else:
            element = table.function_space.element.basix_element
            family = "DG" if element.discontinuous else "Lagrange"
            account["element"] = [family, element.degree, list(table.ufl_shape)]
        return account


def read_data(stated: Any, domain: Domain, taken: Collection[str]) -> dict[str, Data]:
    """Return the data by name. `taken` are the names that mean something else."""
    found: dict[str, Data] = {}
    for name, value in values.table("data", {} if stated is None else stated).items():
        name = new_name(f"data.{name}", name, [*taken, *found])
        found[name] = value if isinstance(value, Data) else _read(name, value, domain)
    return found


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
    key = f"data.{name}"
    if not isinstance(value, Mapping) or hasattr(value, "data_vars"):
        value = {"file" if isinstance(value, str | os.PathLike) else "values": value}
    options = values.table(key, value, [*{o: 0 for each in _OPTIONS.values() for o in each}])
    path = _path(key, options["file"]) if "file" in options else None
    if ("values" in options) == (path is not None or "array" in options):
        raise InputError(f'{key}: give either a file, as in {name} = "{name}.csv", or values.')
    kind = _kind(key, path, options)
    for option in options.keys() - {*_OPTIONS[kind]}:
        raise InputError(f"{key}.{option}: a {kind} has no {option}. Leave it out.")
    if kind == "mesh array":
        return Data(_mesh_array(key, name, path, options, domain), path.name if path else None)

    from spdefenics.model.inputs import grid_files, grids  # pandas and xarray are slow to import

    how = options.get("interpolation", "linear")
    is_stated = "interpolation" in options
    options["interpolation"] = values.choice(f"{key}.interpolation", how, INTERPOLATIONS)
    if path is None:
        table = grids.from_object(key, name, options["values"], options, domain)
    elif kind == "grid":
        table = grids.from_object(key, name, grid_files.read(key, path), options, domain)
    else:
        table = grids.from_series(key, _sheet(key, name, path, options), options)
    doubts = []
    if not is_stated and (hole := table.hole()):
        doubts.append(
            f"{key}: its times are evenly spaced, but none lies between t = {hole[0]:.6g} and "
            f"{hole[1]:.6g}, so a straight line bridges that gap. Add the missing rows, or accept "
            'it with interpolation = "linear".'
        )
    return Data(table, path.name if path else None, tuple(doubts))


def _path(key: str, written: Any) -> Path:
    if not isinstance(written, str | os.PathLike) or not str(written).isprintable():
        raise values.wrong(key, written, "a file's path, written with /")
    if not os.path.isfile(path := Path(os.path.expanduser(written))):
        raise InputError(f"{key}: there is no file {path}. Check its name and its folder.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{key}: the file {path} may not be read. Check its permissions.")
    return path


def _kind(key: str, path: Path | None, options: Mapping[str, Any]) -> str:
    if "array" in options or isinstance(options.get("values"), fem.Function):
        return "mesh array"
    if path is None:
        return "series" if type(options["values"]).__module__.startswith("pandas") else "grid"
    if path.suffix.lower() in (".xls", ".xlsx", ".ods"):
        raise InputError(f"{key}: {path.name} is a workbook. Save the sheet as CSV.")
    return _KINDS.get(path.suffix.lower(), "mesh array")


def _sheet(key: str, name: str, path: Path, options: Mapping[str, Any]) -> Any:
    from spdefenics.model.inputs.spreadsheet import Sheet

    if "\0" in (text := decoded(path.read_bytes())):
        raise InputError(f"{key}: {path.name} holds no text. Save it as CSV, in UTF-8.")
    return Sheet(key, text, options).series(name)


def _mesh_array(
    key: str, name: str, path: Path | None, options: Mapping[str, Any], domain: Domain
) -> fem.Function:
    if isinstance(function := options.get("values"), fem.Function):
        if function.ufl_element().family_name != "P" or len(function.ufl_shape) > 1:
            raise InputError(f"{key}: give a scalar or a vector in a Lagrange or a DG space.")
        return function.collapse() if len(function.function_space.component()) else function.copy()
    try:
        return domain.read_array(values.text(f"{key}.array", options.get("array", name)), path)
    except InputError as error:
        others = "" if "array" in options else f" Other data must end in {', '.join(_KINDS)}."
        raise InputError(f"{key}: {error}{others}") from None
