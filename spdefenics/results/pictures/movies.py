"""A path, a mean or a spread over time, as an MP4 or a GIF."""

import io
import signal
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.animation import AbstractMovieWriter, FFMpegWriter
from PIL import Image

from spdefenics.model import values
from spdefenics.results.field_space import Array, FieldSpace
from spdefenics.results.heading import samples_shown
from spdefenics.results.pictures import scales
from spdefenics.results.pictures.canvas import drafted, house_style, literal
from spdefenics.results.pictures.field_plots import moment_panels
from spdefenics.results.pictures.sheets import Maps, Panel, Profiles, wrapped
from spdefenics.results.pictures.views import Angles
from spdefenics.results.record import labels, record_of
from spdefenics.runtime.errors import ComputationError, InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.numbers import evenly_chosen
from spdefenics.runtime.parallel import IS_ROOT
from spdefenics.runtime.signals import ignore_broken_pipes

_SECONDS = 5
_DPI = 130


class Scene(NamedTuple):
    """A panel for each unknown, with a frame for each of `times`."""

    panels: list[Panel]
    times: Array
    note: str


class GifWriter(AbstractMovieWriter):
    """Writes a GIF. matplotlib's writer picks colours by area, which makes colour bars flicker."""

    def setup(self, fig: Any, outfile: Any, dpi: float | None = None) -> None:
        super().setup(fig, outfile, dpi)
        self._images: list[Image.Image] = []

    def grab_frame(self, **options: Any) -> None:
        pixels = io.BytesIO()
        self.fig.savefig(pixels, format="rgba", dpi=self.dpi)
        image = Image.frombuffer("RGBA", self.frame_size, pixels.getvalue()).convert("RGB")
        self._images.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))

    def finish(self) -> None:
        for first in self._images[:1]:  # there is none after an early failure
            rest, pause = self._images[1:], round(1000 / self.fps)
            first.save(self.outfile, save_all=True, append_images=rest, duration=pause, loop=0)


def of_path(path: xr.DataArray, note: str, frames: int) -> Scene:
    """Return the scene of one sample (unknown, time, dof), at up to `frames` of its times."""
    path = path.isel(time=evenly_chosen(path.sizes["time"], frames))
    panels = [
        Panel(literal(str(name)), field, scales.signed(field))
        for name, field in zip(path["unknown"].values, path.values, strict=True)
    ]
    return Scene(panels, path["time"].values, note)


def of_statistic(data: xr.Dataset, what: str, frames: int) -> Scene:
    """Return a simulation's "mean" or "spread", at up to `frames` of its kept times."""
    if (kept := data.sizes["field_time"]) < 2:
        raise InputError(
            f"A movie of the {what} needs fields at several times, and this run kept only the "
            "last. List the times in run.times (in Python, times=) and run again, or film a path."
        )
    if np.isnan(data["mean" if what == "mean" else "variance"]).all():
        raise InputError(
            f"This result has too few samples for a {what}. Take more, or film a path."
        )
    data = data.isel(field_time=evenly_chosen(kept, frames))
    pairs = (moment_panels(data, unknown, slice(None)) for unknown in labels(data, "unknown"))
    panels = [mean if what == "mean" else spread for mean, spread in pairs]
    return Scene(panels, data["field_time"].values, samples_shown(record_of(data)))


def film(
    fields: FieldSpace,
    scene: Callable[[int], Scene],
    file: Location,
    angles: Angles,
    frames: Any,
    fps: Any,
) -> Path:
    """Check the options, then write the movie of `scene(frames)` on rank 0. Return its path."""
    path = Path(file).expanduser()
    if path.suffix.lower() not in (".mp4", ".gif"):
        raise InputError(f"Cannot tell the format of the movie {path}. End it in .mp4 or .gif.")
    if path.suffix.lower() == ".mp4" and not FFMpegWriter.isAvailable():
        raise InputError("An .mp4 needs ffmpeg, which is not on PATH. Install it, or write a .gif.")
    if fps is not None and not 0.1 <= (fps := values.number("fps", fps)) <= 100:
        raise values.wrong("fps", fps, "a number from 0.1 to 100")
    shown = scene(values.count("frames", frames, minimum=2))
    if IS_ROOT:
        _write(fields, shown, path, angles, fps)
    return path


def _write(fields: FieldSpace, scene: Scene, path: Path, angles: Angles, fps: float | None) -> None:
    """Write the movie whole, or not at all. All frames share their axes and their colour scale."""
    rate = fps or min(max(round(len(scene.times) / _SECONDS), 1), 30)
    writer = (FFMpegWriter if path.suffix.lower() == ".mp4" else GifWriter)(rate)  # type: ignore[arg-type]
    # Every title has the same decimals, enough to tell the frames apart, so it does not jitter.
    decimals = max(0, 1 - int(np.floor(np.log10(np.diff(scene.times).min()))))
    style = f".{decimals}f" if decimals <= 6 else ".3e"
    titles = [f"$t$ = {time:{style}}, {scene.note}" for time in scene.times]
    ignore_broken_pipes()
    with house_style(), drafted(path) as draft:
        rows = wrapped(scene.panels, 3)
        is_line = fields.domain.ambient_dim == 1
        sheet = Profiles(fields, rows) if is_line else Maps(fields, rows, angles)
        sheet.show(-1, titles[-1])
        sheet.figure.draw_without_rendering()
        sheet.figure.set_layout_engine("none")  # or the panels would shift from frame to frame
        try:
            # ffmpeg would read a relative path as an option (-out/) or a protocol (06:15/).
            with writer.saving(sheet.figure, draft.absolute(), _DPI):
                for frame, title in enumerate(titles):
                    sheet.show(frame, title)
                    writer.grab_frame()
        except subprocess.CalledProcessError as error:
            said = str(error.stderr).strip()[-300:] or f"status {error.returncode}"
            if error.returncode < 0:
                said = str(signal.strsignal(-error.returncode))
            raise ComputationError(
                f"ffmpeg could not write {path}: {said}\nCheck the folder's space and "
                "permissions, or write a .gif."
            ) from None
