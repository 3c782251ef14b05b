"""What all results share: the dataset, the report, the files and the pictures."""

import html
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from dolfinx import fem

from spdefenics.domain.deferred import can_be_built
from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.results import folder as storage
from spdefenics.results import paraview
from spdefenics.results.field_space import FieldSpace
from spdefenics.results.heading import paragraph
from spdefenics.results.record import domain_of, labels, record_of, stated_inputs, strict_json
from spdefenics.runtime.errors import InputError, suggest
from spdefenics.runtime.files import Location, Writer
from spdefenics.runtime.parallel import IS_ROOT
from spdefenics.runtime.recent import Recent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Drawings = dict[str, Callable[[], Figure]]

_FIELD_SPACES = Recent[FieldSpace]()
_ON_THE_MESH = ("fields.png", "probability.png")


class Selection(NamedTuple):
    """What pictures of fields show: a kept time, an unknown, and in 3D the eye's angles."""

    time: float | None = None
    unknown: str | None = None
    view: tuple[float, float] | None = None


class Result(ABC):
    """A study's outcome, over the labelled arrays in `data`. No method here is collective."""

    # Patterns for the names in `_files` and `_drawings`. A run checks first that they are free.
    FILE_NAMES: ClassVar[tuple[str, ...]]
    _OF_FIELDS = "fields.png"  # the picture that a `Selection` asks for

    def __init__(self, data: xr.Dataset, *, domain: Domain | None = None) -> None:
        self.data = data
        self._record = record_of(data)
        self._domain = domain

    @property
    def domain(self) -> Domain:
        """The domain on whose mesh the fields live."""
        if self._domain is None:
            self._domain = domain_of(self.data)
        return self._domain

    @property
    def partial(self) -> bool:
        """Whether the study was stopped before it had all its samples."""
        return bool(self._record["partial"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the study issued."""
        return tuple(self._record["warnings"])

    def summary(self) -> dict[str, Any]:
        """Return the numbers and the record of the run as strict JSON: NaN and inf are None."""
        hidden = ("token", "revision", "options")
        record = {key: value for key, value in self._record.items() if key not in hidden}
        record["noise"] = record["noise"] or {"modes": 0, "eigenvalues": []}
        record["random_inputs"] = self._random_inputs()
        versions = json.loads(self.data.attrs["versions"])
        study = {"study": self.data.attrs["study"]}
        return strict_json(study | record | self._findings() | {"versions": versions})

    def table(self, *, warnings: bool = True) -> str:
        """Return the report as plain text."""
        notes = [paragraph(f"Warning: {warning}") for warning in self.warnings if warnings]
        return "\n\n".join(filter(None, [*self._sections(), "\n".join(notes)]))

    def plot(
        self,
        file: Location | None = None,
        *,
        time: float | None = None,
        unknown: str | None = None,
        view: Sequence[float] | None = None,
    ) -> "Figure":
        """Return the main picture. Given a file, rank 0 also writes it, in its suffix's format.

        With any of the keywords it is that of the fields: at one kept `time`, of one `unknown`,
        or in 3D seen from `view`, an azimuth and an elevation in degrees.
        """
        from spdefenics.results.pictures.canvas import written

        selection = self._selection(time, unknown, view)
        drawings = self._drawings(selection)
        name = next(iter(drawings)) if selection == Selection() else self._OF_FIELDS
        return written(drawings[name](), file)

    def save(self, folder: Location, *, overwrite: bool = False) -> None:
        """Write the result, its tables and its ParaView files; `load` gives it back.

        Any rank may call this, or all. A folder that holds a different study's result, or a
        better one of this study, is refused unless `overwrite` is set. Files that spdefenics did
        not write are never touched.
        """
        advantage = None if overwrite else self._advantage_of
        storage.save(folder, self.data, self._writers(), advantage)

    def save_pictures(
        self,
        folder: Location,
        *,
        time: float | None = None,
        unknown: str | None = None,
        view: Sequence[float] | None = None,
    ) -> list[Path]:
        """Write every picture as a PNG file, on rank 0, and return the files' paths.

        The keywords are those of `plot`, and apply to the pictures of fields.
        """
        from spdefenics.results.pictures.canvas import export

        drawings = self._drawings(self._selection(time, unknown, view))
        if not can_be_built(self.domain):
            drawings = {name: draw for name, draw in drawings.items() if name not in _ON_THE_MESH}
        if IS_ROOT:
            writers = {name: partial(export, draw()) for name, draw in drawings.items()}
            storage.save_pictures(folder, self.data, writers)
        return [Path(folder).expanduser() / name for name in drawings]

    def __str__(self) -> str:
        """Return the table on rank 0 alone, so that `print(result)` prints it once."""
        return self.table() if IS_ROOT else ""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}{' (partial)' if self.partial else ''}: {self._gist()}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.table())}</pre>"

    @property
    def _fields(self) -> FieldSpace:
        degree, nodes = self._record["settings"]["degree"], self.data["dof_coordinates"].values
        return _FIELD_SPACES.get(self, lambda: FieldSpace(self.domain, degree, nodes))

    def _function(
        self, variable: str, name: str, time: float | None = None, label: str = ""
    ) -> fem.Function:
        """Return the field of one unknown or event, which `variable` has as its first dimension."""
        field = self.data[variable].loc[name]
        field = field.isel(field_time=self._frame(time), missing_dims="ignore")
        return self._fields.function(field.values, f"{label or variable}_{name}")

    def _paraview(self, data: xr.Dataset, variables: Mapping[str, str]) -> dict[str, Writer]:
        """Return the writers of some variables' fields, which are named LABEL_NAME."""
        if not can_be_built(self.domain):
            return {}
        times = np.atleast_1d(data.get("field_time", self._record["T"]))
        arrays = {
            f"{label}_{name}": data[variable].loc[name].values.reshape(len(times), -1)
            for label, variable in variables.items()
            for name in self._names(str(data[variable].dims[0]))
        }
        return paraview.writers(lambda: self._fields, times.tolist(), arrays)

    def _random_inputs(self) -> dict[str, Any]:
        """Return each random input as it was stated, with the moments of any numbers drawn."""
        inputs = stated_inputs(self._record)
        for name in self._names("random_number") if self.data.sizes.get("sample", 0) > 1 else ():
            drawn = self.data["random_samples"].sel(random_number=name).values
            moments = {"sample_mean": drawn.mean(), "sample_std": drawn.std(ddof=1)}
            inputs[name] = inputs[name] | moments
        return inputs

    def _writers(self) -> dict[str, Writer]:
        summary = text_file(lambda: json.dumps(self.summary(), indent=2, allow_nan=False))
        return {storage.SUMMARY: summary, **self._files()}

    def _selection(self, time: float | None, unknown: str | None, view: Any) -> Selection:
        is_asked = any(keyword is not None for keyword in (time, unknown, view))
        if is_asked and self._OF_FIELDS not in self._drawings(Selection()):
            raise InputError("This result has no fields to draw. Leave out time, unknown and view.")
        return Selection(time, unknown, self._angles(view))

    def _selected(self, selection: Selection) -> xr.Dataset:
        """Return the dataset with only the selected time and unknown."""
        data = self.data.sel(unknown=self._unknowns(selection.unknown))
        if selection.time is None:
            return data
        return data.isel(field_time=[self._frame(selection.time)], missing_dims="ignore")

    def _angles(self, view: Any) -> tuple[float, float] | None:
        if view is None:
            return None
        if self.domain.ambient_dim != 3:
            raise InputError("view: only a picture in 3D can be turned. Leave it out.")
        angles = [values.number("view", angle) for angle in view] if values.is_list(view) else []
        if len(angles) != 2 or abs(angles[1]) > 90:
            meant = "an azimuth, and an elevation from -90 to 90, in degrees, such as (-58, 26)"
            raise values.wrong("view", view, meant)
        return angles[0], angles[1]

    def _kept_times(self) -> Any:
        return np.atleast_1d(self.data.get("field_time", self._record["T"]))

    def _frame(self, time: float | None) -> int:
        """Return the index of a kept time, by default the last."""
        kept = self._kept_times()
        if time is None:
            return len(kept) - 1
        # A field is kept at the step nearest to a time in run.times. Both times select it.
        known = np.append(kept, self._record["settings"]["times"] or [])
        time = values.number("time", time)
        if np.abs(known - time).min() > 1e-5 * self._record["T"]:
            raise InputError(
                f"No field was kept at time {time!r}, only at "
                f"{', '.join(f'{t:.10g}' for t in kept)}. Add it to `times` and simulate again."
            )
        return int(np.abs(kept - time).argmin())

    def _names(self, dimension: str) -> list[str]:
        return labels(self.data, dimension)

    def _named(self, dimension: str, name: str) -> str:
        kind = {"event": "probability field", "average": "time average"}.get(dimension, dimension)
        return require_among(kind, name, self._names(dimension))

    def _unknown(self, name: str | None) -> str:
        names = self._names("unknown")
        if name is None and len(names) > 1:
            raise InputError(f"The problem is a system, so name an unknown: {', '.join(names)}.")
        if name not in names and name in self._names("observable"):
            raise InputError(
                f"{name!r} is an observable, and this is a field of an unknown. Its mean and "
                f'standard error are in summary()["observables"][{name!r}].'
            )
        return self._named("unknown", names[0] if name is None else name)

    def _unknowns(self, name: str | None) -> list[str]:
        """Return the unknown that is named, or else all."""
        return self._names("unknown") if name is None else [self._unknown(name)]

    def _is_saved_in(self, folder: Location) -> bool:
        stored = storage.stored_record(folder)
        return stored is not None and stored["token"] == self._record["token"]

    def _advantage_of(self, other: xr.Dataset) -> str | None:
        """Say what another result of the same study has that this one lacks, if anything."""
        theirs, ours = record_of(other)["samples"], self._record["samples"]
        return f"{theirs:,} samples against {ours:,}" if theirs > ours else None

    @abstractmethod
    def _gist(self) -> str:
        """Return a few words for `repr`."""

    @abstractmethod
    def _findings(self) -> dict[str, Any]:
        """Return the summary's keys that are not in the record."""

    @abstractmethod
    def _sections(self) -> list[str]:
        """Return the report's paragraphs."""

    @abstractmethod
    def _files(self) -> dict[str, Writer]:
        """Return a writer for each of the study's own files."""

    @abstractmethod
    def _drawings(self, selection: Selection) -> Drawings:
        """Return what draws each picture, by file name, the main one first."""


def require_among(kind: str, name: str, names: Collection[str]) -> str:
    """Return a name, or refuse it if the result has nothing of this kind by that name."""
    if name not in names:
        raise InputError(f"The result has no {kind} {name!r}. {suggest(str(name), names)}")
    return name


def text_file(text: Callable[[], str]) -> Writer:
    """Return a writer that makes its text only when the file is wanted."""
    return lambda path: path.write_text(text() + "\n", encoding="utf-8")
