"""Reads a GeoTIFF or an ESRI ASCII grid, whose values belong to the centres of its cells."""

import pickle
import re
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from spdefenics.domain.io.subprocesses import run_reader
from spdefenics.model.inputs.options import Options, chosen
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.memory import memory_limit
from spdefenics.runtime.text import decoded

_BESIDE = ("{stem}.tfw", "{stem}.tifw", "{stem}.TFW", "{stem}.wld", "{name}.aux.xml")
_ESRI_LINE = re.compile(r"(?i)(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value)\s+(\S+)")

# In a process of its own, since GDAL may crash on a damaged file.
_PROGRAM = """
import os, pickle, sys
os.environ["AAIGRID_DATATYPE"] = "Float64"
import rioxarray
path, driver, limit = sys.argv[1:]
with rioxarray.open_rasterio(path, driver=driver, masked=True, parse_coordinates=False) as raster:
    if 8 * raster.size > int(limit):
        sys.exit(f"its bands are larger than the limit of {int(limit) / 1e9:.3g} GB")
    count, attributes = len(raster), raster.attrs
    scales = attributes.get("scales", [attributes.get("scale_factor", 1)] * count)
    offsets = attributes.get("offsets", [attributes.get("add_offset", 0)] * count)
    found = raster.values, scales, offsets, tuple(raster.rio.transform())[:6]
sys.stdout.buffer.write(pickle.dumps(found))
"""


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
            printed = run_reader(_PROGRAM, copy, driver, str(memory_limit() // 4))
        except InputError as error:
            raise InputError(f"{key}: {str(error).replace(folder, str(path.parent))}") from None
    bands, scales, offsets, transform = pickle.loads(printed)  # the pickle is our own program's
    band = chosen(key, "band", "", list(range(1, len(bands) + 1)), options) - 1
    width, turn, left, shear, height, top = transform
    if turn or shear:
        raise InputError(f"{key}: {path.name} is rotated. Turn it north up, as gdalwarp does.")
    numbers = bands[band]
    if (scales[band], offsets[band]) != (1, 0):
        numbers = numbers * np.float64(scales[band]) + offsets[band]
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
