"""The result of `converge`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from spdefenics.results import rates_latex
from spdefenics.results.heading import heading, paragraph, stepping
from spdefenics.results.rates import BY_LEVEL, FIT, MEASURES, Rates
from spdefenics.results.result import Drawings, Result, text_file
from spdefenics.results.tables import Measured, Table, counted, printable, write_csv
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location, Writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Convergence(Result):
    """Strong and weak errors of coarse levels against a reference on the same Brownian paths."""

    def latex(self) -> str:
        """Return the tables for a paper, with captions and labels. They need no package."""
        return rates_latex.tables(Rates.shown(self.data), self._own.name, self._record)

    def plot_cost(self, file: Location | None = None) -> "Figure":
        """Return the picture of each scheme's errors against the operations that a path takes."""
        from spdefenics.results.pictures.canvas import written

        if (draw := self._drawings().get("error_cost.png")) is None:
            raise InputError("This result was stored without costs. Run the same study again.")
        return written(draw(), file)

    @property
    def _own(self) -> Rates:
        return Rates.of_reference(self.data)

    def _references(self) -> dict[str, Measured]:
        """Return the reference's own means."""
        return {
            name: Measured(*(self.data[f"reference_{x}"].item(i) for x in ("mean", "stderr")))
            for i, name in enumerate(self._own.observables)
        }

    def _gist(self) -> str:
        own = self._own
        rates = [f"{axis} rate {own.along(axis)['error']['rate']:.2f}" for axis in own.axes]
        return ", ".join([counted(self._record["samples"], "sample"), *rates])

    def _findings(self) -> dict[str, Any]:
        found = self._own.summary()
        if listed := Rates.listed(self.data):
            found["schemes"] = {each.name: each.summary() for each in listed}
        if means := self._references():
            unsure = self._record.get("unsure", {})
            found["observables"] = {
                name: {"mean": x.value, "stderr": x.stderr, "unsure": unsure.get(name)}
                for name, x in means.items()
            }
        return found

    def _sections(self) -> list[str]:
        record, own, shown = self._record, self._own, Rates.shown(self.data)
        title = f"{'Strong and weak' if own.observables else 'Strong'} convergence"
        means = {f"mean {printable(name)}": str(x) for name, x in self._references().items()}
        tables = [
            _table(each, axis, observable, named=len(shown) > 1)
            for observable in (None, *own.observables)
            for axis in own.axes
            for each in shown
        ]
        top = heading(f"{title} towards this reference", record, stepping(record) | means)
        return [top, *tables, *map(paragraph, self._notes(len(shown)))]

    def _notes(self, schemes: int) -> Iterator[str]:
        yield (
            f"The error is the largest over time of the L{self._record['p']:g} mean over samples "
            "of the L2 distance from the reference. The weighted error is the same, times t. ± is "
            "one standard error."
        )
        if self._own.observables:
            yield (
                "A weak error is the level's mean at T less the reference's. Its rate uses only "
                "the levels at which it exceeds three standard errors; more samples add levels."
            )
        if schemes > 1:
            yield (
                f"The reference has the error of {self._own.name} at its own step. A scheme's "
                "errors level off there, so make the most accurate scheme run.scheme."
            )
        if omitted := self.data.attrs.get("omitted"):
            yield (
                f"There are no weak errors of {omitted}, since version 1 began this run. For "
                "those, start afresh with --overwrite (in Python, overwrite=True)."
            )
        if reasons := self._record.get("outside_theorem"):
            yield f"The theorem does not apply: {'; '.join(reasons)}."

    def _files(self) -> dict[str, Writer]:
        shown = Rates.shown(self.data)
        levels = ["axis", "measure", "level", "size", *BY_LEVEL, *FIT, "theorem_rate"]
        weak = ["axis", "observable", "level", "size", *BY_LEVEL, "difference", *FIT]
        history = ["axis", "level", "time", "error", "stderr", "scheme"]

        def table(header: list[str], *, weak: bool) -> Writer:
            rows = (row for each in shown for row in _level_rows(each, weak=weak))
            return lambda path: write_csv(path, [*header, "cost", "scheme"], rows)

        steps = ([*row, each.name] for each in shown for row in each.history())
        return {
            "convergence.csv": table(levels, weak=False),
            "history.csv": lambda path: write_csv(path, history, steps),
            "convergence.tex": text_file(self.latex),
        } | ({"weak_errors.csv": table(weak, weak=True)} if self._own.observables else {})

    def _drawings(self) -> Drawings:
        from spdefenics.results.pictures import comparisons, rates

        shown, own = Rates.shown(self.data), self._own
        studies = {each.name if len(shown) > 1 else "": each.data for each in shown}
        drawings: Drawings = {
            "convergence.png": lambda: rates.draw_rates(studies),
            "history.png": lambda: rates.draw_history(self.data),
        }
        if own.observables:
            drawings["weak_errors.png"] = lambda: comparisons.draw_weak(shown)
        if f"{own.axes[0]}_cost" in self.data:
            drawings["error_cost.png"] = lambda: comparisons.draw_cost(shown)
        return drawings


def _table(rates: Rates, axis: str, observable: str | None, *, named: bool) -> str:
    rows, fits = rates.cells(axis, observable)
    sizes = ["cells", "h"] if axis == "space" else ["steps", "k"]
    errors = ["weak error", "rate"] if observable else ["error", "rate", "weighted error", "rate"]
    title = ", ".join(filter(None, [f"In {axis}", observable, rates.name if named else None]))
    lines = [printable(title), Table([*sizes, *errors], rows + fits).text()]
    reason = rates.no_rate_because(axis, observable)
    return "\n".join([*lines, f"No rate: {reason}."] if reason else lines)


def _level_rows(rates: Rates, *, weak: bool) -> Iterator[list[Any]]:
    for axis in rates.axes:
        found = rates.along(axis)
        for name, own in (found["weak"] if weak else {x: found[x] for x in MEASURES}).items():
            fit = [own["rate"], own["rate_stderr"], *own["rate_interval"]]
            fit += [] if weak else [found["theorem_rate"]]
            keys = (*BY_LEVEL, "difference") if weak else BY_LEVEL
            for i, level in enumerate(found["levels"]):
                row = [axis, name, level, found["size"][i], *(own[key][i] for key in keys), *fit]
                yield [*row, found["cost"][i] if "cost" in found else None, rates.name]


def plot_convergence(studies: Mapping[str, Convergence], file: Location | None = None) -> "Figure":
    """Draw several studies, by label, in one figure: (space, time) by (plain, weighted)."""
    from spdefenics.results.pictures import canvas, rates

    given = list(studies.values()) if isinstance(studies, Mapping) else []
    if not given or not all(isinstance(study, Convergence) for study in given):
        raise InputError('plot_convergence takes results of converge by label: {"r = 1": study}.')
    datasets = {str(label): study.data for label, study in studies.items()}
    return canvas.written(rates.draw_rates(datasets), file)
