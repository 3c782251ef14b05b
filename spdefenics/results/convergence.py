"""The result of `converge`, with its tables as text, CSV and LaTeX."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from spdefenics.results.heading import heading, paragraph, stepping
from spdefenics.results.rates import BY_LEVEL, FIT, MEASURES, Rates
from spdefenics.results.record import Record, time_grid
from spdefenics.results.result import Drawings, Result, Selection, text_file
from spdefenics.results.tables import Cell, Measured, Tabular, counted, latex, printable
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location, Writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FOOTERS = {"least squares": "fitted rate"}
_GAP = r"U^n - U_{\mathrm{ref}}(t_n)"


class Convergence(Result):
    """Strong and weak errors of coarse levels against a reference on the same Brownian paths."""

    FILE_NAMES = (
        *("convergence.csv", "history.csv", "weak_errors.csv", "convergence.tex"),
        *("convergence.png", "history.png", "weak_errors.png", "error_cost.png"),
    )

    def latex(self) -> str:
        """Return the tables for a paper, with captions and labels. They need no package."""
        return _latex_tables(Rates.shown(self.data), self._rates.name, self._record)

    def plot_cost(self, file: Location | None = None) -> "Figure":
        """Return the picture of each scheme's errors against the operations that a path takes."""
        from spdefenics.results.pictures.canvas import written

        if (draw := self._drawings(Selection()).get("error_cost.png")) is None:
            raise InputError("This result was stored without costs. Run the same study again.")
        return written(draw(), file)

    @property
    def _rates(self) -> Rates:
        return Rates.of_reference(self.data)

    def _references(self) -> dict[str, Measured]:
        """Return the reference's own means."""
        return {
            name: Measured(*(self.data[f"reference_{x}"].item(i) for x in ("mean", "stderr")))
            for i, name in enumerate(self._rates.observables)
        }

    def _gist(self) -> str:
        rates = [
            f"{axis} rate {self._rates.along(axis)['error']['rate']:.2f}"
            for axis in self._rates.axes
        ]
        return ", ".join([counted(self._record["samples"], "sample"), *rates])

    def _findings(self) -> dict[str, Any]:
        findings, unsure = self._rates.summary(), self._record["unsure"]
        if listed := Rates.listed(self.data):
            findings["schemes"] = {rates.name: rates.summary() for rates in listed}
        if means := self._references():
            findings["observables"] = {
                name: {"mean": mean.value, "stderr": mean.stderr, "unsure": unsure.get(name)}
                for name, mean in means.items()
            }
        return findings

    def _sections(self) -> list[str]:
        record, names, shown = self._record, self._rates.observables, Rates.shown(self.data)
        title = f"{'Strong and weak' if names else 'Strong'} convergence"
        means = {f"mean {printable(name)}": str(x) for name, x in self._references().items()}
        tables = [
            _table(rates, axis, observable, named=len(shown) > 1)
            for observable in (None, *names)
            for axis in shown[0].axes
            for rates in shown
        ]
        top = heading(f"{title} towards this reference", record, stepping(record) | means)
        return [top, *tables, *map(paragraph, self._notes(len(shown)))]

    def _notes(self, schemes: int) -> Iterator[str]:
        yield (
            f"The error is the largest over time of the L{self._record['p']:g} mean over samples "
            "of the L2 distance from the reference. The weighted error is the same, times t. ± is "
            "one standard error."
        )
        if self._rates.observables:
            yield (
                "A weak error is the level's mean at T less the reference's. Its rate uses only "
                "the levels at which it exceeds three standard errors; more samples add levels."
            )
        if schemes > 1:
            yield (
                f"The reference has the error of {self._rates.name} at its own step. A scheme's "
                "errors level off there, so make the most accurate scheme run.scheme."
            )
        if omitted := self.data.attrs.get("omitted"):
            yield (
                f"There are no weak errors of {omitted}, since version 1 began this run. For "
                "those, start afresh with --overwrite (in Python, overwrite=True)."
            )
        if reasons := self._record["outside_theorem"]:
            yield f"The theorem does not apply: {'; '.join(reasons)}."

    def _files(self) -> dict[str, Writer]:
        shown = Rates.shown(self.data)
        levels = ["axis", "measure", "level", "size", *BY_LEVEL, *FIT, "theorem_rate"]
        weak = ["axis", "observable", "level", "size", *BY_LEVEL, "difference", *FIT]
        history = ["axis", "level", "time", "error", "stderr", "scheme"]

        def writer(header: list[str], *, weak: bool) -> Writer:
            rows = (row for rates in shown for row in _level_rows(rates, weak=weak))
            return Tabular([*header, "cost", "scheme"], rows).write_csv

        steps = ([*row, rates.name] for rates in shown for row in rates.history())
        return {
            "convergence.csv": writer(levels, weak=False),
            "history.csv": Tabular(history, steps).write_csv,
            "convergence.tex": text_file(self.latex),
        } | ({"weak_errors.csv": writer(weak, weak=True)} if self._rates.observables else {})

    def _drawings(self, selection: Selection) -> Drawings:
        from spdefenics.results.pictures import rates as pictures

        shown = Rates.shown(self.data)
        studies = {rates.name if len(shown) > 1 else "": rates.data for rates in shown}
        drawings: Drawings = {
            "convergence.png": lambda: pictures.draw_rates(studies),
            "history.png": lambda: pictures.draw_history(self.data),
        }
        if shown[0].observables:
            drawings["weak_errors.png"] = lambda: pictures.draw_weak(shown)
        if f"{shown[0].axes[0]}_cost" in self.data:
            drawings["error_cost.png"] = lambda: pictures.draw_cost(shown)
        return drawings


def plot_convergence(studies: Mapping[str, Convergence], file: Location | None = None) -> "Figure":
    """Draw several studies, by label, in one figure: (space, time) by (plain, weighted)."""
    from spdefenics.results.pictures import canvas, rates

    given = list(studies.values()) if isinstance(studies, Mapping) else []
    if not given or not all(isinstance(study, Convergence) for study in given):
        raise InputError('plot_convergence takes results of converge by label: {"r = 1": study}.')
    datasets = {str(label): study.data for label, study in studies.items()}
    return canvas.written(rates.draw_rates(datasets), file)


def _header(axis: str, observable: str | None) -> list[str]:
    sizes = ["cells", "h"] if axis == "space" else ["steps", "k"]
    errors = ["weak error", "rate"] if observable else ["error", "rate", "weighted error", "rate"]
    return sizes + errors


def _table(rates: Rates, axis: str, observable: str | None, *, named: bool) -> str:
    rows, fits = rates.cells(axis, observable)
    title = ", ".join(filter(None, [f"In {axis}", observable, rates.name if named else None]))
    lines = [printable(title), Tabular(_header(axis, observable), rows + fits).text()]
    reason = rates.no_rate_because(axis, observable)
    return "\n".join([*lines, f"No rate: {reason}."] if reason else lines)


def _level_rows(rates: Rates, *, weak: bool) -> Iterator[list[Any]]:
    for axis in rates.axes:
        along = rates.along(axis)
        for name, error in (along["weak"] if weak else {x: along[x] for x in MEASURES}).items():
            fit = [error["rate"], error["rate_stderr"], *error["rate_interval"]]
            fit += [] if weak else [along["theorem_rate"]]
            keys = (*BY_LEVEL, "difference") if weak else BY_LEVEL
            for i, level in enumerate(along["levels"]):
                row = [axis, name, level, along["size"][i], *(error[key][i] for key in keys), *fit]
                yield [*row, along["cost"][i] if "cost" in along else None, rates.name]


def _latex_tables(schemes: Sequence[Rates], reference: str, record: Record) -> str:
    """Return, for each axis, a table of strong errors and one for each observable."""
    names, made = schemes[0].observables, []
    slugs = [re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-") for name in names]
    if len(set(slugs)) < len(slugs) or not all(slugs):
        slugs = [str(number + 1) for number in range(len(names))]
    labels = {None: "strong"} | {n: f"weak-{slug}" for n, slug in zip(names, slugs, strict=True)}
    for axis in schemes[0].axes:
        for observable, label in labels.items():
            count, size, *errors = header = _header(axis, observable)
            lines = [
                r"\begin{table}[htbp]",
                r"\centering",
                rf"\caption{{{' '.join(_caption(axis, observable, reference, record))}}}",
                rf"\label{{tab:{label}-{axis}}}",
                r"\smallskip\footnotesize\setlength{\tabcolsep}{3pt}",
                r"\renewcommand{\arraystretch}{1.2}",
                rf"\begin{{tabular}}{{{'r' * len(header)}}}",
                r"\hline",
                _row([count, f"${size}$", *errors]),
                *_body(schemes, axis, observable, len(header)),
                r"\hline",
                r"\end{tabular}",
                r"\end{table}",
            ]
            made.append("\n".join(lines))
    return "\n\n".join(made)


def _body(schemes: Sequence[Rates], axis: str, observable: str | None, width: int) -> Iterator[str]:
    for scheme in schemes:
        rows, fits = scheme.cells(axis, observable)
        yield r"\hline"
        if len(schemes) > 1:
            yield _row([_across(width, rf"\textit{{{latex(scheme.name)}}}")])
        for count, size, *errors in rows:
            yield _row([latex(count), _size(size), *map(latex, errors)])
        for label, _, _, *fitted in fits:
            yield _row([_across(3, latex(_FOOTERS.get(str(label), label))), *map(latex, fitted)])
        if reason := scheme.no_rate_because(axis, observable):
            yield _row([_across(width, f"no rate: {reason}")])


def _caption(axis: str, observable: str | None, reference: str, record: Record) -> Iterator[str]:
    if observable:
        yield (
            rf"Weak errors in {axis}: $\mathrm{{E}}[\varphi(U) - \varphi(U_{{\mathrm{{ref}}}})]$ "
            rf"at $T$, where $\varphi$ is \textit{{{latex(observable)}}}."
        )
    else:
        p = f"{record['p']:g}"
        yield (
            rf"Strong errors in {axis}: $\max_n (\mathrm{{E}} \Vert {_GAP} \Vert_{{L^2}}^{{{p}}})"
            rf"^{{1/{p}}}$, and the same with the weight $t_n$."
        )
    settings, T = record["settings"], float(record["T"])
    lumped = "lumped " if settings["lumped"] else ""
    k, h = (_size(size).strip("$") for size in (time_grid(record).longest, record["h"]))
    yield (
        f"The reference has the scheme {latex(reference)}, $k = {k}$, $T = {latex(T).strip('$')}$, "
        f"and {lumped}elements of degree {settings['degree']} with $h = {h}$."
    )
    if record["random"]:
        yield (
            rf"All levels share the same {latex(int(record['samples']))} paths, and $\pm$ is one "
            "standard error."
        )
    if observable and record["random"]:
        yield "Rates use only the levels whose error exceeds three standard errors."


def _size(size: Cell) -> str:
    power = math.log2(size) if isinstance(size, float) else math.nan
    return f"$2^{{{power:.0f}}}$" if power < 0 and abs(power - round(power)) < 1e-9 else latex(size)


def _across(columns: int, text: str) -> str:
    return rf"\multicolumn{{{columns}}}{{l}}{{{text}}}"


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
