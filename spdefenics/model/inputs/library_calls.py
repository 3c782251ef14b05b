"""What is asked of calamine and GDAL. A damaged file can crash them, so calls are isolated."""

import os
from pathlib import Path
from typing import Any

import numpy as np


def read_sheets(path: Path) -> dict[str, list[list[Any]]]:
    """Return the rows of each of a workbook's sheets that has content."""
    import pandas as pd

    with path.open("rb") as file:
        book = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine="calamine"
        )
    return {name: sheet.to_numpy().tolist() for name, sheet in book.items() if sheet.size}


def read_bands(path: Path, driver: str, limit: int) -> tuple[list[np.ndarray], tuple[float, ...]]:
    """Return a raster's unpacked bands, if they take at most `limit` bytes, and its transform."""
    os.environ["AAIGRID_DATATYPE"] = "Float64"
    import rioxarray

    raster: Any = rioxarray.open_rasterio(path, driver=driver, masked=True, parse_coordinates=False)
    if 8 * raster.size > limit:
        raise ValueError(f"its bands are larger than the limit of {limit / 1e9:.3g} GB")
    count, attributes = len(raster), raster.attrs
    scales = attributes.get("scales", [attributes.get("scale_factor", 1)] * count)
    offsets = attributes.get("offsets", [attributes.get("add_offset", 0)] * count)
    bands = [
        band if (scale, offset) == (1, 0) else band * np.float64(scale) + offset
        for band, scale, offset in zip(raster.values, scales, offsets, strict=True)
    ]
    return bands, tuple(raster.rio.transform())[:6]
