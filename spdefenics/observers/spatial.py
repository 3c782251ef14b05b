"""Numbers that are read off the present state: integrals, point values and extrema."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import ufl

from spdefenics.blocks.block import Array
from spdefenics.fem.probes import measure_of
from spdefenics.fem.symbols import Symbols
from spdefenics.model import values
from spdefenics.model.bounds import Range
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.placeholders import Expression
from spdefenics.model.problem import Problem
from spdefenics.model.terms import is_never_negative
from spdefenics.observers.crossings import OVERSHOOT, Motion
from spdefenics.observers.observable import Entry, Measure, Observable, one_of
from spdefenics.observers.probe import Probe
from spdefenics.observers.volatility import Lanes, Volatility, is_kicked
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
        self.is_kicked = is_kicked(entry.problem, of.reads.unknowns)

    def bind(self, probe: Probe) -> Measure:
        integral = probe.integral(self.integrand, region=self.region, boundary=self.boundary)
        return lambda t: integral()

    def motion(self, probe: Probe, volatility: Volatility) -> Motion:
        of = self.integrand
        spread = volatility.of_integral(of, lambda s: self.integrands(s)[0][2])
        lower, upper = _range(probe, of.expression)
        return Motion(spread, Range(0 if lower >= 0 else -np.inf, 0 if upper <= 0 else np.inf))

    def weak_order(self, beta: float, degree: int) -> float:
        """A smooth functional has twice the strong order, and a gradient is one order rougher."""
        differentiates = self.integrand.reads.grad
        one_sided = differentiates and self.boundary is not None  # no errors cancel at a wall
        return min(2 * (beta - differentiates), float(degree) if one_sided else 2.0)

    def path_order(self, beta: float, degree: int) -> float:
        """An integral over a wall, or of a gradient, may be as rough in time as a point value."""
        if self.jumps:
            return super().path_order(beta, degree)
        order, differentiates = self.weak_order(beta, degree), self.integrand.reads.grad
        return min(order, beta - differentiates) if self.boundary or differentiates else order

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
        self.is_kicked = is_kicked(entry.problem, [self.unknown])

    def bind(self, probe: Probe) -> Measure:
        value = probe.at(self.point, self.unknown)
        return lambda t: value()

    def motion(self, probe: Probe, volatility: Volatility) -> Motion:
        symbols, name = probe.symbols, self.unknown
        row = symbols.layout.spaces[name].interpolation(np.array([self.point]))
        bounds = _range(probe, symbols.problem.placeholders.u[name])
        return Motion(volatility.of_row(name, row), bounds)

    def weak_order(self, beta: float, degree: int) -> float:
        return min(2 * beta, 2.0)

    def path_order(self, beta: float, degree: int) -> float:
        return min(beta, 2.0)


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
        self._moves = is_kicked_at_nodes(entry.problem, self.of)
        self.is_kicked = self._moves and not self.running
        self.sees_crossings = self._moves and self.running

    def bind(self, probe: Probe) -> Measure:
        nodal, extreme = probe.nodal(self.of, region=self.region), self._extreme(probe)
        if not self.running:
            return lambda t: extreme(nodal())
        so_far, further = probe.previous(), np.maximum if self.sign > 0 else np.minimum
        reached = probe.reached(self.sign, probe.motion(self.motion if self._moves else None))

        def measure(t: float) -> Any:
            peak = reached(extreme(nodal()), t, so_far)
            return further(peak, so_far) if t else peak

        return measure

    def motion(self, probe: Probe, volatility: Volatility) -> Motion:
        """Its spread is what gives the extremum of the nodes' own overshoots."""
        nodal, extreme = probe.nodal(self.of, region=self.region), self._extreme(probe)
        by_node, dofs = volatility.at_nodes(self.of), probe.dofs(self.region)
        rows, factor = slice(None) if self.region is None else dofs, self.sign * OVERSHOOT

        def spread(lanes: Lanes) -> Array:
            values, shifts = nodal(), factor * by_node(lanes)[rows]
            if shifts.shape[1] == 1 and 3 * len(lanes) > values.shape[1]:  # picking is slow
                return np.asarray((extreme(values + shifts) - extreme(values))[lanes] / factor)
            values = values.take(lanes, axis=1)
            return np.asarray((extreme(values + shifts) - extreme(values)) / factor)

        return Motion(spread, _range(probe, self.of.expression))

    def _extreme(self, probe: Probe) -> Callable[[Array], Any]:
        layout, further = probe.symbols.layout, np.maximum if self.sign > 0 else np.minimum

        def extreme(values: Array) -> Any:  # a rank may have no node of a region
            local = further.reduce(values, initial=-self.sign * np.inf)
            return further.reduce(layout.of_all_ranks(local)) if layout.is_shared else local

        return extreme

    def weak_order(self, beta: float, degree: int) -> float:
        """An extremum has only the strong order, and looking at the steps alone costs √k."""
        return min(beta, 1.0 if self.running else 2.0)

    def corrected_order(self, beta: float, degree: int) -> float:
        return min(beta, 2.0) if self._moves else self.weak_order(beta, degree)

    def path_order(self, beta: float, degree: int) -> float:
        return min(beta, 2.0 if self._moves else 1.0)

    def cost(self, dofs: float) -> float:
        return dofs


def is_kicked_at_nodes(problem: Problem, of: Coefficient) -> bool:
    """Say whether noise drives a field directly, as a function of the nodes' values."""
    is_nodal = not (of.reads.grad or of.tests_an_unknown or problem.degrees)
    is_nodal &= not any(driver.under_divergence for driver in problem.drivers.values())
    return is_nodal and is_kicked(problem, of.reads.unknowns, through_lines=False)


def field_motion(of: Coefficient, probe: Probe, volatility: Volatility) -> Motion:
    """Return how the noise moves a field at each node."""
    return Motion(volatility.at_nodes(of), _range(probe, of.expression))


def _range(probe: Probe, expression: Expression) -> Range:
    """Return what is known of an expression's range: an unknown's bounds, or a square's sign."""
    symbols = probe.symbols.problem.placeholders
    for name, kept in probe.level.system.kept.items():
        if expression is symbols.u[name]:
            return kept.range
    return Range(0 if is_never_negative(expression) else -np.inf, np.inf)
