"""A convergence study as LaTeX tables with captions and labels. They need no package."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from spdefenics.results.rates import Rates
from spdefenics.results.record import time_grid
from spdefenics.results.tables import Cell, latex

_COLUMNS = {"space": ["cells", "$h$"], "time": ["steps", "$k$"]}
_FOOTERS = {"least squares": "fitted rate"}
_GAP = r"U^n - U_{\mathrm{ref}}(t_n)"


def tables(schemes: Sequence[Rates], reference: str, record: Mapping[str, Any]) -> str:
    """Return, for each axis, a table of strong errors and one for each observable."""
    names, made = schemes[0].observables, []
    slugs = [re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-") for name in names]
    if len(set(slugs)) < len(slugs) or not all(slugs):
        slugs = [str(number + 1) for number in range(len(names))]
    labels = {None: "strong"} | {n: f"weak-{slug}" for n, slug in zip(names, slugs, strict=True)}
    for axis in schemes[0].axes:
        for observable, label in labels.items():
            errors = ["weak error"] if observable else ["error", "weighted error"]
            header = [*_COLUMNS[axis], *(word for error in errors for word in (error, "rate"))]
            lines = [
                r"\begin{table}[htbp]",
                r"\centering",
                rf"\caption{{{' '.join(_caption(schemes, axis, observable, reference, record))}}}",
                rf"\label{{tab:{label}-{axis}}}",
                r"\smallskip\footnotesize\setlength{\tabcolsep}{3pt}",
                r"\renewcommand{\arraystretch}{1.2}",
                rf"\begin{{tabular}}{{{'r' * len(header)}}}",
                r"\hline",
                _row(header),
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


def _caption(
    schemes: Sequence[Rates],
    axis: str,
    observable: str | None,
    reference: str,
    record: Mapping[str, Any],
) -> Iterator[str]:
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
