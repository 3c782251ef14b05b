"""The figures' common style, and figures that need no display and no pyplot."""

import io
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from spdefenics.results.tables import printable
from spdefenics.runtime import files
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import IS_ROOT

Z_95 = 1.96
INK = "0.15"
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP"

_LONGEST_NAME = 40
_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "figure.titlesize": 11,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.6,
    "axes.axisbelow": True,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "errorbar.capsize": 2.5,
    "text.usetex": False,
    "text.parse_math": True,
}


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, "png", 110)


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and render in our own style for a while. The user's settings are left alone."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each letter of a name
        yield


def panels(
    rows: int, columns: int, width: float = 4.3, height: float = 3.2, **options: Any
) -> tuple[Figure, NDArray[Any]]:
    """Return a figure and its array of axes, each about `width` by `height` inches."""
    figure = Picture(figsize=(columns * width, rows * height + 0.3), layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def ordered_colours(count: int) -> NDArray[np.float64]:
    """Return colours for a sequence, such as times or levels, that ends in the darkest."""
    return matplotlib.colormaps["viridis"](np.linspace(0.15, 0.85, count)[::-1])


def band(axes: Axes, x: Any, middle: Any, reach: Any, colour: Any = None) -> None:
    """Shade the interval round a curve: lighter where it has a `colour`, as one of several."""
    shade = {"fc": COLOURS[0], "alpha": 0.25} if colour is None else {"fc": colour, "alpha": 0.22}
    axes.fill_between(x, middle - reach, middle + reach, **shade)


def logarithmic(axes: Axes) -> None:
    """Make the y axis logarithmic, unless there is nothing positive to show on it."""
    if any((np.asarray(line.get_ydata(), dtype=float) > 0).any() for line in axes.lines):
        axes.set_yscale("log")


def literal(name: str) -> str:
    """Return a user's name as a label that matplotlib will not read as mathematics."""
    text = printable(name)
    if len(text) > _LONGEST_NAME:
        text = text[: _LONGEST_NAME - 1] + "…"
    return text.replace("$", r"\$")


def export(figure: Figure, target: Path, dpi: int = 180) -> None:
    """Write a figure in the format of the target's suffix."""
    # matplotlib's own writers can hide a failed write behind another exception.
    target.write_bytes(_rendered(figure, target.suffix[1:], dpi))


def _rendered(figure: Figure, kind: str, dpi: int) -> bytes:
    content = io.BytesIO()
    with house_style():
        figure.savefig(content, dpi=dpi, format=kind)
    return content.getvalue()


def written(figure: Figure, location: Location | None) -> Figure:
    """Return the figure, which rank 0 first writes if it is given a path."""
    if location is None:
        return figure
    path = Path(location).expanduser()
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"Cannot tell the format of {path}. End its name in .png, .pdf or .svg.")
    if IS_ROOT:
        with drafted(path) as draft:
            export(figure, draft)
    return figure


def drafted(path: Path) -> AbstractContextManager[Path]:
    """Return `files.atomic` for a path whose folder may not exist yet."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another.") from None
    return files.atomic(path)
