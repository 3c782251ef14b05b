"""One scheme's errors and rates, read from a convergence study's dataset."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import xarray as xr

from spdefenics.model.coefficient import PYTHON_MARK
from spdefenics.results.record import Record, labels, record_of, stated_inputs
from spdefenics.results.tables import Cell, Measured, rate_interval, rate_measured

MEASURES = ("error", "weighted_error")
BY_LEVEL = ("value", "stderr", "successive_rate", "successive_rate_stderr")
FIT = ("rate", "rate_stderr", "rate_low", "rate_high")

type Rows = list[list[Cell]]


class Verdict(IntEnum):
    """Whether a weak error has a rate, or why not. Datasets hold the numbers."""

    FITTED = 0
    UNRESOLVED = 1
    CHANGES_SIGN = 2
    EXACT = 3


_NO_RATE = {
    Verdict.UNRESOLVED: "too few levels stand out of the sampling error",
    Verdict.CHANGES_SIGN: "the error changes sign",
    Verdict.EXACT: "every level agrees with the reference",
}


def allowed_rate(record: Record, axis: str) -> float | None:
    """Return the strong rate that the roughest of the noises allows, if there is one."""
    inputs = stated_inputs(record)
    driving = [noise for name, noise in record["noises"].items() if name not in inputs]
    rates = [noise.get(f"{axis}_rate") for noise in driving or [record["noise"] or {}]]
    return None if None in rates else min(filter(None, rates))


@dataclass(frozen=True)
class Rates:
    """`data` has the scheme's variables under their plain names."""

    name: str
    data: xr.Dataset
    is_reference: bool = True  # whether the reference has this scheme too

    @classmethod
    def of_reference(cls, data: xr.Dataset) -> "Rates":
        """Return those of `run.scheme`."""
        name = record_of(data)["settings"]["scheme"]
        return cls(name.split()[-2] if name.startswith(PYTHON_MARK) else name, data)

    @classmethod
    def listed(cls, data: xr.Dataset) -> list["Rates"]:
        """Return those of `converge.schemes`."""
        listed, prefixed = [], [str(n) for n in data.data_vars if str(n).startswith("scheme_")]
        for index, name in enumerate(labels(data, "scheme")):
            scheme = data.isel(scheme=index, drop=True)
            scheme = scheme.assign({key.removeprefix("scheme_"): scheme[key] for key in prefixed})
            listed.append(cls(name, scheme, bool(scheme["is_reference"])))
        return listed

    @classmethod
    def shown(cls, data: xr.Dataset) -> list["Rates"]:
        """Return every scheme that has levels, once."""
        listed = cls.listed(data)
        has_it = any(rates.is_reference for rates in listed)
        return listed if has_it else [cls.of_reference(data), *listed]

    @property
    def axes(self) -> list[str]:
        """Those of "space" and "time" that have levels."""
        return [axis for axis in ("space", "time") if f"{axis}_value" in self.data]

    @property
    def observables(self) -> list[str]:
        """Those that have weak errors."""
        return labels(self.data, "observable")

    def summary(self) -> dict[str, Any]:
        """Return everything that was measured, by axis."""
        return {"space": None, "time": None} | {axis: self.along(axis) for axis in self.axes}

    def along(self, axis: str) -> dict[str, Any]:
        """Return everything that was measured along one axis, in plain lists."""
        data, record = self.data, record_of(self.data)
        applies = self.is_reference and not record["outside_theorem"]
        along = {
            "levels": data[f"{axis}_level"].values.tolist(),
            "size": data[f"{axis}_size"].values.tolist(),
            "theorem_rate": allowed_rate(record, axis) if applies else None,
        }
        for key in ("cells", "cost"):
            if f"{axis}_{key}" in data:
                along[key] = data[f"{axis}_{key}"].values.tolist()
        for measure in MEASURES:
            along[measure] = self._fit(axis, (*BY_LEVEL, *FIT), measure=measure)
        if self.observables:
            along["weak"] = {name: self._weak(axis, name) for name in self.observables}
        return along

    def _fit(self, prefix: str, keys: tuple[str, ...], **which: str) -> dict[str, Any]:
        fit = {key: self.data[f"{prefix}_{key}"].sel(which).values.tolist() for key in keys}
        fit["rate_interval"] = [fit.pop("rate_low"), fit.pop("rate_high")]
        return fit

    def _weak(self, axis: str, name: str) -> dict[str, Any]:
        keys = (*BY_LEVEL, "difference", "resolved", *FIT, "verdict")
        fit = self._fit(f"{axis}_weak", keys, observable=name)
        fit["resolved"] = list(map(bool, fit["resolved"]))
        fit["no_rate_because"] = _NO_RATE.get(fit.pop("verdict"))
        return fit

    def cells(self, axis: str, observable: str | None) -> tuple[Rows, Rows]:
        """Return a table's rows by level and its fits: of the strong errors, or of weak ones.

        A row has the cells or steps, the size, and then each error with its successive rate.
        """
        along = self.along(axis)
        fits = [along["weak"][observable]] if observable else [along[key] for key in MEASURES]
        rows: Rows = []
        for level, count in enumerate(along["cells" if axis == "space" else "levels"]):
            rows.append([int(count), along["size"][level]])
            for fit in fits:
                value, stderr, rate, rate_stderr = (fit[key][level] for key in BY_LEVEL)
                signed = fit["difference"][level] if observable else value
                rows[-1] += [Measured(signed, stderr), rate_measured(rate, rate_stderr)]
        footer: dict[str, list[Cell]] = {
            "least squares": [rate_measured(fit["rate"], fit["rate_stderr"]) for fit in fits],
            "95% interval": [rate_interval(*fit["rate_interval"]) or math.nan for fit in fits],
        }
        if observable and fits[0]["no_rate_because"]:
            return rows, []
        if not observable and math.isfinite(theorem := along["theorem_rate"] or math.nan):
            footer["theorem"] = [float(theorem)] * 2
        return rows, [
            [label, "", *(cell for value in cells for cell in ("", value))]
            for label, cells in footer.items()
        ]

    def no_rate_because(self, axis: str, observable: str | None) -> str | None:
        """Say why an observable has no weak rate, if it has none."""
        return self._weak(axis, observable)["no_rate_because"] if observable else None

    def history(self) -> Iterator[list[Any]]:
        """Yield the axis, level, time, error and standard error of every step."""
        for axis in self.axes:
            times = self.data[f"{axis}_t"].values.tolist()
            errors, stderrs = (self.data[f"{axis}_{k}"] for k in ("history", "history_stderr"))
            for index, level in enumerate(self.data[f"{axis}_level"].values.tolist()):
                columns = errors.values[index].tolist(), stderrs.values[index].tolist()
                for time, error, stderr in zip(times, *columns, strict=True):
                    if not math.isnan(error):
                        yield [axis, level, time, error, stderr]
