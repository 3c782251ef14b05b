"""`{ integral = "u^2" }`, or the expression alone."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import ufl

from spdefenics.fem.probes import measure_of
from spdefenics.fem.symbols import Symbols
from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.entry import Entry, one_of
from spdefenics.observers.observable import Jump, Measure, Observable
from spdefenics.observers.probe import Probe


@dataclass(frozen=True)
class Integral(Observable):
    """An integral over the domain, a region or a part of the boundary."""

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
        differentiates = "grad" in self.integrand.uses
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
