"""Reads a GeoTIFF or an ESRI ASCII grid, whose values belong to the centres of its cells."""

import re
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from spdefenics.domain.io.isolation import read_isolated
from spdefenics.model.inputs.library_calls import read_bands
from spdefenics.model.inputs.options import Options, chosen
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.memory import memory_limit
from spdefenics.runtime.text import decoded

_BESIDE = ("{stem}.tfw", "{stem}.tifw", "{stem}.TFW", "{stem}.wld", "{name}.aux.xml")
_ESRI_LINE = re.compile(r"(?i)(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value)\s+(\S+)")


def read(key: str, path: Path, options: Options) -> xr.DataArray:
    """Return one band, with x and y rising. A picture that has no place gets no coordinates."""
    # GDAL sees only a folder of ours and one driver, so no file can send it to another source.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, re.sub(r"[^\w.]", "_", path.name, flags=re.ASCII))
        driver = "GTiff" if path.suffix.lower() in (".tif", ".tiff") else "AAIGrid"
        if driver == "GTiff":
            _link(key, path.absolute(), copy)
        else:
            copy.write_bytes(_checked_text(key, path).encode())
        try:
            bands, transform = read_isolated(copy, read_bands, copy, driver, memory_limit() // 4)
        except InputError as error:
            raise InputError(f"{key}: {str(error).replace(folder, str(path.parent))}") from None
    band = chosen(key, "band", "", list(range(1, len(bands) + 1)), options) - 1
    width, turn, left, shear, height, top = transform
    if turn or shear:
        raise InputError(f"{key}: {path.name} is rotated. Turn it north up, as gdalwarp does.")
    numbers = bands[band]
    rows, columns = (np.arange(count) + 0.5 for count in numbers.shape)
    is_placed = transform != (1, 0, 0, 0, 1, 0)
    places = {"y": top + height * rows, "x": left + width * columns} if is_placed else {}
    raster = xr.DataArray(numbers, places, ("y", "x"))
    raster = raster[:: 1 if is_placed and height > 0 else -1, :: 1 if width > 0 else -1]
    raster.encoding["is_raster"] = True
    return raster


def _link(key: str, path: Path, link: Path) -> None:
    """Link a GeoTIFF, and the files beside it that state its place or its nodata."""
    if (mask := path.with_name(f"{path.name}.msk")).exists():
        raise InputError(
            f"{key}: its gaps are in another file, {mask.name}. Save it with a nodata value."
        )
    link.symlink_to(path)
    for form in _BESIDE:
        source, target = (x.with_name(form.format(stem=x.stem, name=x.name)) for x in (path, link))
        if source.is_file() and not target.exists():
            target.symlink_to(source)


def _checked_text(key: str, path: Path) -> str:
    """Return an ESRI grid's text. GDAL would read a word as 0, and ignore surplus values."""
    text = decoded(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n").lstrip()
    header = _ESRI_LINE.findall(text[:1000].lower())
    body = _ESRI_LINE.sub("", text, len(header) or 1)
    try:
        numbers = {name: float(word.replace(",", ".")) for name, word in header}
        count = np.fromstring(body.replace(",", "."), sep=" ").size
    except ValueError:
        raise InputError(
            f"{key}: {path.name} has a word where a number should be. Write a gap as the number "
            "that NODATA_value states."
        ) from None
    if count != (cells := numbers.get("ncols", 0) * numbers.get("nrows", 0)):
        raise InputError(
            f"{key}: {path.name} has {count} values, but ncols and nrows make {cells:.0f}. Correct "
            "them, or copy the file again."
        )
    if not any({f"xll{point}", f"yll{point}"} <= {*numbers} for point in ("corner", "center")):
        raise InputError(f"{key}: {path.name} has no place. Give it xllcorner and yllcorner.")
    return text
