"""Gives each call of data or of `delta` in a problem a UFL symbol, and checks its arguments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from spdefenics.domain.domain import Domain
from spdefenics.domain.locate import OUTSIDE
from spdefenics.model.digest import digest_ufl
from spdefenics.model.expressions.arithmetic import with_values
from spdefenics.model.expressions.safeguards import in_floats
from spdefenics.model.inputs.call import Call
from spdefenics.model.inputs.table import Array, Table
from spdefenics.model.placeholders import Expression, Placeholders, Reads, Symbol, reads
from spdefenics.runtime.errors import InputError

_TIMES = 257  # at which a call is tried before the run


class Calls:
    """A problem's calls so far. Equal ones share a symbol.

    `medians` has those of the random numbers. `warnings` gets the warnings about the parts of the
    data that the calls read.
    """

    def __init__(
        self,
        domain: Domain,
        T: float,
        medians: Mapping[str, float],
        tables: Mapping[str, Table],
        placeholders: Placeholders,
        warnings: list[str],
    ) -> None:
        self._warnings, self._topics = warnings, set[tuple[str, str]]()
        self._domain, self._T, self._medians = domain, T, medians
        self._tables, self._placeholders = tables, placeholders
        self._symbols: dict[str, Symbol] = {}

    def __call__(self, key: str, name: str, *stated: Any) -> Expression:
        """Return what stands for `name(*stated)`. A name that is no table's is delta."""
        table = self._tables.get(name)
        parts = [ufl.as_tensor(x) if isinstance(x, list | tuple) else ufl.as_ufl(x) for x in stated]
        scalars = (x for part in parts for x in (part if part.ufl_shape else [part]))
        arguments = [in_floats(with_values(scalar)) for scalar in scalars]
        axes = table.axes if table else tuple("xyz"[: self._domain.ambient_dim])
        if len(arguments) != len(axes):
            wanted = "1 argument" if len(axes) == 1 else f"{len(axes)} arguments"
            raise InputError(
                f"{key}: {name} takes {wanted}, for {', '.join(axes)}, not {len(arguments)}. "
                "Decimals are written with a point."
            )
        if table and len(axes) > 1:
            arguments = self._in_order(key, name, axes, arguments)
        call = Call(key, name, table, tuple(arguments))
        self._check_arguments(call)
        if table and not call.reads:
            self._try(call)
            return ufl.as_ufl(float(call({})))
        whole = f"{name}({','.join(map(digest_ufl, arguments))})"
        if whole not in self._symbols:
            self._try(call)
            needs = reads(*arguments)
            needs |= Reads(tables=True) if table else Reads(x=True, points=True)
            symbol = self._placeholders.new("call", whole, needs, call, uniform=not needs.x)
            self._symbols[whole] = symbol
        return self._symbols[whole]

    def _check_arguments(self, call: Call) -> None:
        needs, has_table = call.reads, call.table is not None
        others = {"x": needs.x and not has_table, "data": needs.data, "delta": needs.points}
        unfit = [*sorted(needs.names - self._medians.keys()), *filter(others.get, others)]
        if unfit:
            remedy = "Give the point, as in delta(0.5) for δ(x - 0.5). " if unfit[0] == "x" else ""
            allowed = "position, t" if has_table else "t"
            raise InputError(
                f"{call.key}: the arguments of {call.name} cannot depend on {unfit[0]}. {remedy}"
                f"They may use {allowed}, parameters, series and random numbers."
            )
        for wanted in (wanted for formula in call.formulas for wanted in formula.inputs):
            if wanted.is_gradient or not isinstance(wanted.source, str | Symbol):
                part = "Grad" if wanted.is_gradient else type(wanted.source).__name__
                raise InputError(
                    f"{call.key}: the arguments of data and of delta are plain formulas, with no "
                    f"{part}. Write them with x[0], t, numbers and arithmetic."
                )

    def _in_order(self, key: str, name: str, axes: tuple[str, ...], given: list[Any]) -> list[Any]:
        """Put the time first, as tables have it, and refuse what looks like swapped axes."""
        if axes[0] == "t" and reads(given[0]).x and not reads(given[-1]).x:
            given = [given[-1], *given[:-1]]
        plain = {f"x[{index}]": axis for index, axis in enumerate("xyz")}  # as UFL prints them
        written = [plain.get(str(value), axis) for value, axis in zip(given, axes, strict=True)]
        if written != list(axes) and sorted(written) == sorted(axes):
            raise InputError(
                f"{key}: write {name}({', '.join(axes)}), in this order, however the data are "
                f"stored. To turn them, give data.{name}.axes."
            )
        return given

    def _try(self, call: Call) -> None:
        """Refuse now what would fail during a run."""
        domain, times = self._domain, np.zeros(1)
        if call.reads.t:
            times = np.linspace(0, self._T, 2 if call.reads.x else _TIMES)
        x = domain.mesh.geometry.x[:, : domain.ambient_dim].T
        if call.table and call.table.interpolation != "linear":
            x = cell_centres(domain).T
        known = {"t": times, "x": x[:, :, None], **self._medians}
        if not call.table:
            locate(call, domain, known)
            return
        call(known)
        first = reads(call.arguments[0])
        if first.t and not first.x:
            known["t"] = times = np.linspace(0, self._T, _TIMES)
        read = call.formulas[0].at(known)
        if len(call.table.axes) == 1 and read.shape == (_TIMES,):
            gaps = call.table.ticks[0][np.isnan(call.table.values)]
            call(known | {"t": _times_at(gaps, times, read)})
        low, high = (-np.inf, np.inf) if first.random else (read.min(), read.max())
        for warning in call.table.warnings:
            topic = call.table.key, warning.topic
            if topic not in self._topics and warning.low < high and low < warning.high:
                self._topics.add(topic)
                self._warnings.append(warning.text)


def _times_at(marks: Array, times: Array, argument: Array) -> Array:
    """Return 0, and between each two `times` the one at which an argument passes a mark."""
    before, after = argument[:-1], argument[1:]
    mark = np.append(marks, np.inf)[marks.searchsorted(np.minimum(before, after), "right")]
    passes = mark < np.maximum(before, after)
    share = (mark - before)[passes] / (after - before)[passes]
    return np.append(0, times[:-1][passes] + share * np.diff(times)[passes])


def cell_centres(domain: Domain) -> np.ndarray:
    """Return [cell, axis]."""
    geometry = domain.mesh.geometry
    return geometry.x[geometry.dofmaps[0], : domain.ambient_dim].mean(axis=1)


def locate(call: Call, domain: Domain, known: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the cells that hold a delta's points, and their reference coordinates."""
    *coordinates, times = np.broadcast_arrays(*call.where(known), np.atleast_1d(known["t"]))
    points = np.stack(coordinates, axis=-1).reshape(-1, len(coordinates))
    is_finite = np.isfinite(points).all(axis=1)
    cells, reference = domain.locate(np.where(is_finite[:, None], points, 0))
    if (outside := (cells == OUTSIDE) | ~is_finite).any():
        first = outside.argmax()
        when = f" at t = {times.flat[first]:.6g}" if call.reads.t else ""
        raise InputError(
            f"{call.key}: the point of delta({', '.join(f'{x:.6g}' for x in points[first])}) is "
            f"outside the domain's mesh{when}. Keep it inside, if need be with min, max or mod."
        )
    return cells, reference
