"""Numbers that are read off the present state: integrals, point values and extrema."""

from typing import Any, ClassVar

import numpy as np
import ufl

from spdefenics.fem.probes import measure_of
from spdefenics.fem.symbols import Symbols
from spdefenics.model import values
from spdefenics.observers.observable import Entry, Measure, Observable, one_of
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError


class SpatialIntegral(Observable):
    """`{ integral = "u^2" }`, or the expression alone: over the domain, a region or a wall."""

    options: ClassVar = {"integral": ("region", "boundary")}
    can_be_shared = True

    def __init__(self, entry: Entry) -> None:
        if len(entry.options) > 1:
            one_of(entry.key, entry.options, "region", "boundary")
        role = "boundary integral" if "boundary" in entry.options else "integral"
        self.integrand = of = entry.coefficient(role)
        self.region, self.boundary = entry.group("region"), entry.group("boundary")
        self.stated = {"integral": of, "region": self.region, "boundary": self.boundary}
        self.jumps = "test" if of.tests_an_unknown else None
        self.expands = not (self.jumps or of.tested)
        self.is_local = self.boundary is not None and of.is_one_name

    def bind(self, probe: Probe) -> Measure:
        integral = probe.integral(self.integrand, region=self.region, boundary=self.boundary)
        return lambda t: integral()

    def weak_order(self, beta: float, degree: int) -> float:
        """A smooth functional has twice the strong order, and a gradient is one order rougher."""
        differentiates = self.integrand.reads.grad
        one_sided = differentiates and self.boundary is not None  # no errors cancel at a wall
        return min(2 * (beta - differentiates), float(degree) if one_sided else 2.0)

    def integrands(self, symbols: Symbols) -> list[tuple[str, Any, ufl.Measure]]:
        measure = measure_of(symbols, self.integrand, self.region, self.boundary)
        return [(self.integrand.key, symbols(self.integrand), measure)]


class PointValue(Observable):
    """`{ at = [0.5, 0.5] }`: an unknown's value at a point."""

    options: ClassVar = {"at": ("of",)}
    can_be_shared = is_local = True

    def __init__(self, entry: Entry) -> None:
        self.unknown, self.point = entry.unknown(), _point(entry)
        self.stated = {"at": list(self.point), "of": self.unknown}

    def bind(self, probe: Probe) -> Measure:
        value = probe.at(self.point, self.unknown)
        return lambda t: value()

    def weak_order(self, beta: float, degree: int) -> float:
        return min(2 * beta, 2.0)


def _point(entry: Entry) -> tuple[float, ...]:
    key, stated, domain = entry.where, entry.value, entry.problem.domain
    point = [values.number(key, x, entry.problem.parameters) for x in values.items(key, stated)]
    if len(point) != domain.ambient_dim:
        raise values.wrong(key, stated, f"one coordinate for each axis, in {domain.ambient_dim}D")
    if domain.locate(np.array([point]))[0][0] < 0:
        nodes = domain.mesh.geometry.x[:, : domain.ambient_dim]
        nearest = nodes[np.abs(nodes - point).sum(axis=1).argmin()]
        raise InputError(
            f"{key}: the point {point} is outside the domain's mesh. Move it inside; the nearest "
            f"node is at [{', '.join(f'{x:.10g}' for x in nearest)}]."
        )
    return tuple(point)


class Extremum(Observable):
    """`{ max = "u" }` (sign 1) or `{ min = "u" }` (sign -1) in space; if `running`, so far."""

    options = dict.fromkeys(("max", "min"), ("region", "running"))
    can_be_shared = True

    def __init__(self, entry: Entry) -> None:
        self.of, self.sign = entry.coefficient("field"), 1 if entry.kind == "max" else -1
        self.region, self.running = entry.group("region"), entry.flag("running")
        self.stated = {entry.kind: self.of, "region": self.region, "running": self.running}
        self.jumps = "test" if self.of.tests_an_unknown else None
        self.latches, self.is_local = self.running, self.of.is_one_name

    def bind(self, probe: Probe) -> Measure:
        nodal = probe.nodal(self.of, region=self.region)
        layout, extreme = probe.symbols.layout, np.maximum if self.sign > 0 else np.minimum

        def now() -> Any:  # a rank may have no node of a region
            local = extreme.reduce(nodal(), initial=-self.sign * np.inf)
            return extreme.reduce(layout.of_all_ranks(local)) if layout.is_shared else local

        if not self.running:
            return lambda t: now()
        so_far = probe.previous()
        return lambda t: extreme(now(), so_far) if t else now()

    def weak_order(self, beta: float, degree: int) -> float:
        """An extremum has only the strong order, and looking at the steps alone costs √k."""
        return min(beta, 1.0 if self.running else 2.0)

    def cost(self, dofs: float) -> float:
        return dofs
