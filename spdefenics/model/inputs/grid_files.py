"""Reads the files of grids: NetCDF, .npy, GeoTIFF and ESRI ASCII."""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from spdefenics.domain.io.isolation import read_isolated
from spdefenics.domain.io.netcdf import read_variables
from spdefenics.domain.io.parsing import read_text
from spdefenics.model.inputs.entry import DataEntry
from spdefenics.model.inputs.library_calls import read_bands
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.memory import memory_limit

_BESIDE = ("{stem}.tfw", "{stem}.tifw", "{stem}.TFW", "{stem}.wld", "{name}.aux.xml")
_ESRI_LINE = re.compile(r"(?i)(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value)\s+(\S+)")


def read_grid(entry: DataEntry, path: Path) -> xr.Dataset | np.ndarray:
    """Return the object that a NetCDF or .npy file holds."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if path.suffix.lower() == ".npy":
                return np.array(np.lib.format.open_memmap(path, "r"))  # it never unpickles
            return _netcdf(path)
    except InputError as error:
        raise entry.error(error) from None
    except Exception as error:  # numpy and xarray have many kinds
        cause = str(error).partition("\n")[0][:120]
        raise entry.error(
            f"{path.name} cannot be read ({cause}). Save it again, with xarray's to_netcdf "
            "or numpy.save."
        ) from None


def _netcdf(path: Path) -> xr.Dataset:
    """xarray unpacks the values. It knows no valid_range or default fill, which netCDF4 masks."""
    variables = read_isolated(path, read_variables, path, memory_limit() // 4)
    packed = xr.Dataset({name: variable[:3] for name, variable in variables.items()})
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)  # those that xarray saved
    dataset = xr.decode_cf(packed, decode_times=False, decode_timedelta=durations)
    for name, (dims, _, _, gaps) in variables.items():
        if gaps is not None and name in dataset.data_vars:
            dataset[name] = dataset.variables[name].where(~xr.Variable(dims, gaps))
    return dataset.load()


def read_raster(entry: DataEntry, path: Path) -> xr.DataArray:
    """Return one band, with x and y rising. A picture that has no place gets no coordinates."""
    # GDAL sees only a folder of ours and one driver, so no file can send it to another source.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, re.sub(r"[^\w.]", "_", path.name, flags=re.ASCII))
        driver = "GTiff" if path.suffix.lower() in (".tif", ".tiff") else "AAIGrid"
        try:
            if driver == "GTiff":
                _link(path.absolute(), copy)
            else:
                copy.write_bytes(_esri_text(path).encode())
            bands, transform = read_isolated(copy, read_bands, copy, driver, memory_limit() // 4)
        except InputError as error:
            raise entry.error(str(error).replace(folder, str(path.parent))) from None
    numbers = bands[entry.position("band", {i: [str(i + 1)] for i in range(len(bands))})]
    width, turn, left, shear, height, top = transform
    if turn or shear:
        raise entry.error(f"{path.name} is rotated. Turn it north up, as gdalwarp does.")
    rows, columns = (np.arange(count) + 0.5 for count in numbers.shape)
    is_placed = transform != (1, 0, 0, 0, 1, 0)
    places = {"y": top + height * rows, "x": left + width * columns} if is_placed else {}
    raster = xr.DataArray(numbers, places, ("y", "x"))
    return raster[:: 1 if is_placed and height > 0 else -1, :: 1 if width > 0 else -1]


def _link(path: Path, link: Path) -> None:
    """Link a GeoTIFF, and the files beside it that state its place or its nodata."""
    if (mask := path.with_name(f"{path.name}.msk")).exists():
        raise InputError(f"its gaps are in another file, {mask.name}. Save it with a nodata value.")
    link.symlink_to(path)
    for form in _BESIDE:
        source, target = (x.with_name(form.format(stem=x.stem, name=x.name)) for x in (path, link))
        if source.is_file() and not target.exists():
            target.symlink_to(source)


def _esri_text(path: Path) -> str:
    """Return an ESRI grid's text. GDAL would read a word as 0, and ignore surplus values."""
    text = read_text(path).lstrip()
    header = _ESRI_LINE.findall(text[:1000].lower())
    body = _ESRI_LINE.sub("", text, len(header) or 1)
    try:
        numbers = {name: float(word.replace(",", ".")) for name, word in header}
        count = np.fromstring(body.replace(",", "."), sep=" ").size
    except ValueError:
        raise InputError(
            f"{path.name} has a word where a number should be. Write a gap as the number "
            "that NODATA_value states."
        ) from None
    if count != (cells := numbers.get("ncols", 0) * numbers.get("nrows", 0)):
        raise InputError(
            f"{path.name} has {count} values, but ncols and nrows make {cells:.0f}. Correct "
            "them, or copy the file again."
        )
    if not any({f"xll{point}", f"yll{point}"} <= {*numbers} for point in ("corner", "center")):
        raise InputError(f"{path.name} has no place. Give it xllcorner and yllcorner.")
    return text
