"""Gives each call of data or of `delta` in a problem a UFL symbol, and checks its arguments."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import ufl

from spdefenics.domain.domain import Domain
from spdefenics.domain.locate import OUTSIDE
from spdefenics.model.digest import digest_ufl
from spdefenics.model.expressions.safeguards import in_floats
from spdefenics.model.inputs.call import TABLES, Call, formula
from spdefenics.model.inputs.table import Array, Table
from spdefenics.model.placeholders import Placeholders, Reads, reads
from spdefenics.runtime.errors import InputError

_TIMES = 257  # at which a call is tried before the run


class Calls:
    """`by_symbol` has the calls so far. Their symbols are entered in `names` too.

    `uses` says what an expression depends on, and `medians` has those of the random numbers.
    `doubts` gets the warnings about the parts of the data that the calls read.
    """

    def __init__(
        self,
        domain: Domain,
        T: float,
        medians: Mapping[str, float],
        names: dict[Any, str],
        placeholders: Placeholders,
        uses: Callable[[Any], Collection[str]],
        doubts: list[str],
    ) -> None:
        self._doubts, self._doubted = doubts, set[tuple[str, str]]()
        self._domain, self._T, self._medians = domain, T, medians
        self._names, self._placeholders, self._uses = names, placeholders, uses
        self._by_name: dict[str, Any] = {}
        self.by_symbol: dict[Any, Call] = {}

    def symbol(self, key: str, name: str, table: Table | None, *stated: Any) -> Any:
        """Return what stands for `name(*stated)`. With no table, that is a delta."""
        parts = [ufl.as_tensor(x) if isinstance(x, list | tuple) else ufl.as_ufl(x) for x in stated]
        arguments = [in_floats(x) for part in parts for x in (part if part.ufl_shape else [part])]
        axes = table.axes if table else tuple("xyz"[: self._domain.ambient_dim])
        if len(arguments) != len(axes):
            raise InputError(
                f"{key}: {name} takes {len(axes)} argument{'s' * (len(axes) > 1)}, for "
                f"{', '.join(axes)}, not {len(arguments)}. Decimals are written with a point."
            )
        if table and len(axes) > 1:
            arguments = self._in_order(key, name, axes, arguments)
        uses = frozenset[str]().union(*map(self._uses, arguments))
        for each in sorted(uses - {"t", TABLES, *self._medians, *["x"] * bool(table)}):
            remedy = "Give the point, as in delta(0.5) for δ(x - 0.5). " * (each == "x")
            raise InputError(
                f"{key}: the arguments of {name} cannot depend on {each}. {remedy}They may use "
                f"{'position, ' * bool(table)}t, parameters, series and random numbers."
            )
        formulas = tuple(formula(key, each, self._names, self.by_symbol) for each in arguments)
        call = Call(key, table, tuple(arguments), formulas, uses - {TABLES})
        if table and not uses:
            self._try(call)
            return ufl.as_ufl(float(call({})))
        whole = f"{name}({','.join(digest_ufl(each, self._names) for each in arguments)})"
        if whole not in self._by_name:
            self._try(call)
            needs = reads(*arguments) | (
                Reads(tables=True) if table else Reads(x=True, points=True)
            )
            symbol = self._placeholders.new("call", whole, needs, call, uniform=not needs.x)
            self._by_name[whole] = symbol
            self._names[symbol], self.by_symbol[symbol] = whole, call
        return self._by_name[whole]

    def _in_order(self, key: str, name: str, axes: tuple[str, ...], given: list[Any]) -> list[Any]:
        """Put the time first, as tables have it, and refuse what looks like swapped axes."""
        if axes[0] == "t" and "x" in self._uses(given[0]) and "x" not in self._uses(given[-1]):
            given = [given[-1], *given[:-1]]
        plain = {f"x[{index}]": axis for index, axis in enumerate("xyz")}  # as UFL prints them
        written = [plain.get(str(each), axis) for each, axis in zip(given, axes, strict=True)]
        if written != list(axes) and sorted(written) == sorted(axes):
            raise InputError(
                f"{key}: write {name}({', '.join(axes)}), in this order, however the data are "
                f"stored. To turn them, give data.{name}.axes."
            )
        return given

    def _try(self, call: Call) -> None:
        """Refuse now what would fail during a run."""
        domain, times = self._domain, np.zeros(1)
        if "t" in call.uses:
            times = np.linspace(0, self._T, 2 if "x" in call.uses else _TIMES)
        x = domain.mesh.geometry.x[:, : domain.ambient_dim].T
        if call.table and call.table.interpolation != "linear":
            x = cell_centres(domain).T
        known = {"t": times, "x": x[:, :, None], **self._medians}
        if not call.table:
            locate(call, domain, known)
            return
        call(known)
        uses = self._uses(call.arguments[0])
        if "t" in uses and "x" not in uses:
            known["t"] = times = np.linspace(0, self._T, _TIMES)
        with np.errstate(all="ignore"):
            read = np.asarray(call.formulas[0](known))
        if len(call.table.axes) == 1 and read.shape == (_TIMES,):
            gaps = call.table.ticks[0][np.isnan(call.table.values)]
            call(known | {"t": _times_at(gaps, times, read)})
        is_random = not self._medians.keys().isdisjoint(uses)
        low, high = (-np.inf, np.inf) if is_random else (read.min(), read.max())
        for doubt in call.table.doubts:
            topic = call.table.key, doubt.topic
            if topic not in self._doubted and doubt.low < high and low < doubt.high:
                self._doubted.add(topic)
                self._doubts.append(doubt.text)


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
        when = f" at t = {times.flat[first]:.6g}" * ("t" in call.uses)
        raise InputError(
            f"{call.key}: the point of delta({', '.join(f'{x:.6g}' for x in points[first])}) is "
            f"outside the domain's mesh{when}. Keep it inside, if need be with min, max or mod."
        )
    return cells, reference
