"""Numbers that are read off the present state: integrals, point values and extrema."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import ufl

from spdefenics.fem.probes import measure_of
from spdefenics.fem.symbols import Symbols
from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.observable import Entry, Jump, Measure, Observable, one_of
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True)
class SpatialIntegral(Observable):
    """`{ integral = "u^2" }`, or the expression alone: over the domain, a region or a wall."""

    integrand: Coefficient
    region: str | None = None
    boundary: str | None = None

    options: ClassVar = {"integral": ("region", "boundary")}
    can_be_shared = True

    @classmethod
    def read(cls, entry: Entry) -> Self:
        if len(entry.options) > 1:
            one_of(entry.key, entry.options, "region", "boundary")
        role = "boundary integral" if "boundary" in entry.options else "integral"
        return cls(entry.coefficient(role), entry.group("region"), entry.group("boundary"))

    def table(self) -> dict[str, Any]:
        return {"integral": self.integrand, "region": self.region, "boundary": self.boundary}

    def bind(self, probe: Probe) -> Measure:
        integral = probe.integral(self.integrand, region=self.region, boundary=self.boundary)
        return lambda t: integral()

    def weak_order(self, beta: float, degree: int) -> float:
        """A smooth functional has twice the strong order, and a gradient is one order rougher."""
        differentiates = self.integrand.reads.grad
        one_sided = differentiates and self.boundary is not None  # no errors cancel at a wall
        return min(2 * (beta - differentiates), float(degree) if one_sided else 2.0)

    @property
    def expands(self) -> bool:
        return not (self.jumps or self.integrand.tested)

    @property
    def jumps(self) -> Jump:
        return "test" if self.integrand.tests_an_unknown else None

    @property
    def is_local(self) -> bool:
        return self.boundary is not None and self.integrand.is_one_name

    def integrands(self, symbols: Symbols) -> list[tuple[str, Any, ufl.Measure]]:
        measure = measure_of(symbols, self.integrand, self.region, self.boundary)
        return [(self.integrand.key, symbols(self.integrand), measure)]


@dataclass(frozen=True)
class PointValue(Observable):
    """`{ at = [0.5, 0.5] }`: an unknown's value at a point."""

    point: tuple[float, ...]
    unknown: str

    options: ClassVar = {"at": ("of",)}
    can_be_shared = is_local = True

    @classmethod
    def read(cls, entry: Entry) -> Self:
        unknown = entry.unknown()
        return cls(_point(entry), unknown)

    def table(self) -> dict[str, Any]:
        return {"at": list(self.point), "of": self.unknown}

    def bind(self, probe: Probe) -> Measure:
        value = probe.at(self.point, self.unknown)
        return lambda t: value()

    def weak_order(self, beta: float, degree: int) -> float:
        return min(2 * beta, 2.0)

    @property
    def uses(self) -> frozenset[str]:
        return frozenset([self.unknown])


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


@dataclass(frozen=True)
class Extremum(Observable):
    """`{ max = "u" }` (sign 1) or `{ min = "u" }` (sign -1) in space; if `running`, so far."""

    of: Coefficient
    sign: int
    region: str | None = None
    running: bool = False

    options = dict.fromkeys(("max", "min"), ("region", "running"))
    can_be_shared = True

    @classmethod
    def read(cls, entry: Entry) -> Self:
        sign = 1 if entry.kind == "max" else -1
        return cls(entry.coefficient("field"), sign, entry.group("region"), entry.flag("running"))

    def table(self) -> dict[str, Any]:
        kind = "max" if self.sign > 0 else "min"
        return {kind: self.of, "region": self.region, "running": self.running}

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

    @property
    def jumps(self) -> Jump:
        return "test" if self.of.tests_an_unknown else None

    @property
    def latches(self) -> bool:
        return self.running

    @property
    def is_local(self) -> bool:
        return self.of.is_one_name

    def cost(self, dofs: float) -> float:
        return dofs
