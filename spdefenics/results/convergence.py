"""The result of `converge`."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from spdefenics.results.heading import heading, paragraph, stepping
from spdefenics.results.result import Drawings, Result, text_file
from spdefenics.results.tables import (
    Cell,
    Measured,
    Table,
    counted,
    rate_interval,
    rate_measured,
    write_csv,
)
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location, Writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = ("error", "weighted_error")
_BY_LEVEL = ("value", "stderr", "successive_rate", "successive_rate_stderr")


class Convergence(Result):
    """Strong errors of coarse levels against a reference on the same Brownian paths."""

    @property
    def _axes(self) -> list[str]:
        return [axis for axis in ("space", "time") if f"{axis}_value" in self.data]

    @property
    def _outside_theorem(self) -> list[str]:
        return self._record.get("outside_theorem", [])

    def _axis(self, axis: str) -> dict[str, Any]:
        """Return everything that was measured along one axis, in plain lists."""
        data, rates = self.data, self._record["noise"] or {}
        found = {
            "levels": data[f"{axis}_level"].values.tolist(),
            "size": data[f"{axis}_size"].values.tolist(),
            "theorem_rate": None if self._outside_theorem else rates.get(f"{axis}_rate"),
        }
        if axis == "space":
            found["cells"] = data["space_cells"].values.tolist()
        for measure in _MEASURES:
            own = {
                key: data[f"{axis}_{key}"].sel(measure=measure).values.tolist()
                for key in (*_BY_LEVEL, "rate", "rate_stderr", "rate_low", "rate_high")
            }
            own["rate_interval"] = [own.pop("rate_low"), own.pop("rate_high")]
            found[measure] = own
        return found

    def _table(self, axis: str) -> Table:
        found = self._axis(axis)
        measures = [found[measure] for measure in _MEASURES]
        rows: list[list[Cell]] = []
        for level, count in enumerate(found["cells" if axis == "space" else "levels"]):
            rows.append([int(count), found["size"][level]])
            for own in measures:
                value, stderr, rate, rate_stderr = (own[key][level] for key in _BY_LEVEL)
                rows[-1] += [Measured(value, stderr), rate_measured(rate, rate_stderr)]
        theorem = math.nan if found["theorem_rate"] is None else float(found["theorem_rate"])
        footer: dict[str, list[Cell]] = {
            "least squares": [rate_measured(own["rate"], own["rate_stderr"]) for own in measures],
            "95% interval": [rate_interval(*own["rate_interval"]) or math.nan for own in measures],
        }
        if math.isfinite(theorem):
            footer["theorem"] = [theorem, theorem]
        rows += [
            [label, "", "", plain, "", weighted] for label, (plain, weighted) in footer.items()
        ]
        sizes = ["cells", "h"] if axis == "space" else ["steps", "k"]
        return Table([*sizes, "error", "rate", "weighted error", "rate"], rows)

    def _level_rows(self) -> Iterator[list[Any]]:
        for axis in self._axes:
            found = self._axis(axis)
            for measure in _MEASURES:
                own = found[measure]
                fit = [
                    own["rate"],
                    own["rate_stderr"],
                    *own["rate_interval"],
                    found["theorem_rate"],
                ]
                columns = [found["levels"], found["size"], *(own[key] for key in _BY_LEVEL)]
                yield from ([axis, measure, *row, *fit] for row in zip(*columns, strict=True))

    def _history_rows(self) -> Iterator[list[Any]]:
        for axis in self._axes:
            times = self.data[f"{axis}_t"].values.tolist()
            for level in self.data[f"{axis}_level"].values.tolist():
                own = self.data.sel({f"{axis}_level": level})
                columns = [
                    own[f"{axis}_{k}"].values.tolist() for k in ("history", "history_stderr")
                ]
                for time, error, stderr in zip(times, *columns, strict=True):
                    if not math.isnan(error):
                        yield [axis, level, time, error, stderr]

    def _gist(self) -> str:
        rates = [f"{axis} rate {self._axis(axis)['error']['rate']:.2f}" for axis in self._axes]
        return ", ".join([counted(self._record["samples"], "sample"), *rates])

    def _findings(self) -> dict[str, Any]:
        return {"space": None, "time": None} | {axis: self._axis(axis) for axis in self._axes}

    def _sections(self) -> list[str]:
        record = self._record
        legend = (
            f"The error is the largest over time of the L{record['p']:g} mean over samples of "
            "the L2 distance from the reference. The weighted error is the same, times t. ± is "
            "one standard error."
        )
        return [
            heading("Strong convergence towards this reference", record, stepping(record)),
            *(f"In {axis}\n{self._table(axis).text()}" for axis in self._axes),
            paragraph(legend),
            paragraph(f"The theorem does not apply: {'; '.join(self._outside_theorem)}.")
            if self._outside_theorem
            else "",
        ]

    def _latex(self) -> str:
        tables = [f"% Strong errors in {axis}\n{self._table(axis).latex()}" for axis in self._axes]
        return "\n\n".join(tables)

    def _files(self) -> dict[str, Writer]:
        fit = ["rate", "rate_stderr", "rate_low", "rate_high", "theorem_rate"]
        levels = ["axis", "measure", "level", "size", *_BY_LEVEL, *fit]
        history = ["axis", "level", "time", "error", "stderr"]
        return {
            "convergence.csv": lambda path: write_csv(path, levels, self._level_rows()),
            "history.csv": lambda path: write_csv(path, history, self._history_rows()),
            "convergence.tex": text_file(self._latex),
        }

    def _drawings(self) -> Drawings:
        from spdefenics.results.pictures import rates

        return {
            "convergence.png": lambda: rates.draw_rates({"": self.data}),
            "history.png": lambda: rates.draw_history(self.data),
        }


def plot_convergence(studies: Mapping[str, Convergence], file: Location | None = None) -> "Figure":
    """Draw several studies, by label, in one figure: (space, time) by (plain, weighted)."""
    from spdefenics.results.pictures import canvas, rates

    given = list(studies.values()) if isinstance(studies, Mapping) else []
    if not given or not all(isinstance(study, Convergence) for study in given):
        raise InputError('plot_convergence takes results of converge by label: {"r = 1": study}.')
    datasets = {str(label): study.data for label, study in studies.items()}
    return canvas.written(rates.draw_rates(datasets), file)
