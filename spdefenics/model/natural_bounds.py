"""The bounds that an equation keeps by itself: values at which its noise vanishes and its drift
does not point outwards. They are found from the problem alone, by trying its terms in NumPy."""

import math
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, mesh
from ufl import classes
from ufl.algorithms.analysis import extract_type

from spdefenics.model.bounds import UNBOUNDED, Range
from spdefenics.model.expressions.arithmetic import is_literal, plus
from spdefenics.model.expressions.formula import Formula, Input, Translator
from spdefenics.model.groups import Place
from spdefenics.model.noise import Array
from spdefenics.model.placeholders import Expression, Symbol, reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import Term

_TRIALS = 512
_ROUNDING = 1e-9
_DECADES = np.logspace(-40, 40, 1281)


class NaturalBound(NamedTuple):
    """An unknown's range, with any stated bounds in it.

    Attributes:
        slopes: By noise, how steeply g/m rises from the bounds. A root's slope is infinite.
        roots: The roots and logarithms, of any line, whose arguments vanish at a bound.
        is_singular: Whether the drift or the operator has such a root.
        is_certain: Whether no random input, other unknown or brief pulse can drive it out.
    """

    range: Range
    slopes: Mapping[str, float]
    roots: frozenset[Expression]
    is_singular: bool
    is_certain: bool

    @property
    def has_steep_noise(self) -> bool:
        """Whether g vanishes like a root, so that steps of any size would cross the bound."""
        return math.inf in self.slopes.values()


_FOUND = weakref.WeakKeyDictionary[Problem, dict[str, NaturalBound]]()


def natural_bounds(problem: Problem) -> dict[str, NaturalBound]:
    """Return the bounds of those unknowns that have a root, or a noise that follows them."""
    if problem not in _FOUND:
        names = [name for name in problem.unknowns if _may_have_bounds(problem, name)]
        with np.errstate(all="ignore"):
            found = {name: _Line(problem, name).bound() for name in names}
        _FOUND[problem] = {name: bound for name, bound in found.items() if bound}
    return _FOUND[problem]


def roots_in(*expressions: Expression) -> set[Expression]:
    """Return the roots, fractional powers and logarithms of the unknowns in some expressions."""
    kinds = classes.Sqrt, classes.Ln, classes.Power
    return {
        node
        for whole in expressions
        for node in extract_type(whole, kinds)
        if reads(node.ufl_operands[0]).unknowns
        and not any(is_literal(n) and float(n).is_integer() for n in node.ufl_operands[1:])
    }


def acts_at_nodes(problem: Problem, term: Term) -> bool:
    """Say whether a noise term is a Gaussian scalar times a function of the values at a node."""
    drivers = [*map(problem.drivers.get, term.reads.noises)]  # a vector's component has none
    has_gradient = term.flux.ufl_shape or term.reads.grad
    return not has_gradient and all(driver and driver.noise.gaussian for driver in drivers)


def _may_have_bounds(problem: Problem, name: str) -> bool:
    equation = problem.equations[name]
    masses, noises = ([t for t in equation.terms if t.role == role] for role in ("mass", "noise"))
    if not masses or any(t.reads.varies or t.reads.arguments != {name} for t in masses):
        return False
    if noises:
        return all(name in t.reads.unknowns and acts_at_nodes(problem, t) for t in noises)
    return name in reads(*_roots_of(equation.terms)).unknowns


def _roots_of(terms: Iterable[Term]) -> set[Expression]:
    return roots_in(*(part for term in terms for part in (term.value, term.flux)))


class _Line:
    """Tries one line at random places and times, with the other unknowns about their starts."""

    def __init__(self, problem: Problem, name: str) -> None:
        self._problem, self._name, self._equation = problem, name, problem.equations[name]
        self._noises = [term for term in self._equation.terms if term.role == "noise"]
        self._rng, self._translate = np.random.default_rng(0), Translator()
        self._points: dict[Place, Array] = {}
        self._known: dict[str, Any] = {name: law.median for name, law in problem.random.items()}
        self._known["t"] = self._rng.permutation(np.linspace(0, problem.T, _TRIALS))
        self._signs = self._rng.normal(size=_TRIALS)
        starts = {other: self._start(other) for other in problem.unknowns}
        self._low, self._high = starts[name]
        self._edges = sorted({0.0, *self._zeros()})
        for other, (low, high) in starts.items():
            least, most = min(low, 0.9 * low), max(high, 0.9 * high) if high or low else 1.0
            self._known[other] = least + (most - least) * self._rng.uniform(0.01, 1, _TRIALS)

    def bound(self) -> NaturalBound | None:
        """Return the nearest values that hold, below and above the start."""
        if not math.isfinite(self._high - self._low):
            return None
        edges, slack = self._edges, _ROUNDING * (self._high - self._low)
        lower, upper = self._problem.bounds.get(self._name, UNBOUNDED)
        if lower == -math.inf:
            below = (edge for edge in edges[::-1] if edge <= self._low + slack and edge < upper)
            lower = next((edge for edge in below if self._holds(edge, 1)), lower)
        if upper == math.inf:
            above = (edge for edge in edges if edge >= self._high - slack and edge > lower)
            upper = next((edge for edge in above if self._holds(edge, -1)), upper)
        if (found := Range(lower, upper)) == UNBOUNDED:
            return None
        sides = [(edge, -1 if side else 1) for side, edge in found.finite()]
        slopes = {
            noise: max(self._slope(noise, *side) for side in sides)
            for noise in self._equation.noise_names
        }
        terms = self._problem.terms
        roots = {
            term: {root for side in sides for root in self._vanishing_roots(term, *side)}
            for term in terms
        }
        is_singular = any(roots[term] for term in self._equation.terms if term.role != "noise")
        needs = self._equation.reads
        is_alone = not (needs.t or (needs.names | needs.arguments) - {self._name})
        every = frozenset().union(*roots.values())
        return NaturalBound(found, slopes, every, is_singular, is_alone)

    def _start(self, name: str) -> tuple[float, float]:
        """Return the range of an unknown's u0 and Dirichlet data."""
        equation = self._problem.equations[name]
        stated = [(region.u0, region.part) for region in equation.regions]
        stated += [(wall.dirichlet, wall.part) for wall in equation.conditions if wall.dirichlet]
        values = [
            self._value(data.expression, place) for data, place in stated if self._x(place).size
        ]
        return float(np.min(values)), float(np.max(values))

    def _zeros(self) -> Iterator[float]:
        """Yield where a sum inside g or inside a root changes its sign."""
        only = {Input(self._problem.placeholders.u[self._name])}
        parts = [*(term.value for term in self._noises), *_roots_of(self._equation.terms)]
        for node in {node for part in parts for node in self._translate(part).nodes}:
            if node.head is classes.Sum and node.inputs == only:
                yield from _sign_changes(node)

    def _inside(self, edge: float, inwards: int) -> Array:
        """Return values between a bound and the far end of the start."""
        reach = abs((self._high if inwards > 0 else self._low) - edge)
        reach = reach or min((abs(x - edge) for x in self._edges if x != edge), default=1.0)
        return edge + inwards * reach * np.linspace(0.01, 0.99, _TRIALS)

    def _holds(self, edge: float, inwards: int) -> bool:
        """Say whether the noise and the fluxes vanish at a value, and the rest points inwards."""
        if edge and any(wall.is_total for wall in self._equation.conditions):
            return False

        def is_nil(part: Expression, place: Place, tolerance: float, sign: int = 0) -> bool:
            """With a `sign`, only values of that sign count."""
            usual = np.nan_to_num(abs(self._value(part, place, self._inside(edge, inwards)))).max()
            there, beside = (self._value(part, place, edge + x) for x in (0, inwards * 1e-150))
            there = np.where(np.isnan(there), beside, there)  # as u log u is at 0
            return not np.any((sign * there if sign else abs(there)) > tolerance * usual)

        terms = [term for term in self._equation.terms if self._x(term.place).size]
        rates: dict[Place, Expression] = {}
        for term in (term for term in terms if term.role != "mass"):
            if term.role == "noise":
                if not is_nil(term.value, term.place, 1e-6):  # a root makes 1e-8 of rounding
                    return False
                continue
            axes = range(len(term.flux)) if term.flux.ufl_shape else ()
            if not all(is_nil(term.flux[axis], term.place, _ROUNDING) for axis in axes):
                return False
            rate = term.value if term.role == "drift" else -term.value
            rates[term.place] = plus(rate, rates[term.place]) if term.place in rates else rate
        return all(is_nil(rate, place, _ROUNDING, -inwards) for place, rate in rates.items())

    def _slope(self, noise: str, edge: float, inwards: int) -> float:
        distance, slopes = self._inside(edge, inwards) - edge, [0.0]
        for term in (term for term in self._noises if noise in term.reads.noises):
            if not self._x(term.place).size:
                continue
            m = self._equation.capacity(term.place)
            g = term.value / m.expression if m else term.value
            near, nearer, usual = (
                np.nan_to_num(abs(self._value(g, term.place, edge + x) / x)).max()
                for x in (1e-4 * distance, 1e-7 * distance, distance)
            )
            slopes.append(math.inf if nearer > 1.3 * near else max(near, usual))
        return max(slopes)

    def _vanishing_roots(self, term: Term, edge: float, inwards: int) -> Iterator[Expression]:
        inside = self._inside(edge, inwards)
        roots = _roots_of([term]) if self._x(term.place).size else set()
        if roots and np.isinf(self._value(term.value, term.place, edge)).any():
            return  # the term holds the unknown off, and a step must not stop at its pole
        for root in roots:
            argument = root.ufl_operands[0]
            within, beyond = (
                self._value(argument, term.place, u)
                for u in (inside, edge - 1e-6 * (inside - edge))
            )
            is_cut = term.role == "drift" and term.is_pointwise  # as in sqrt(max(u, 0))
            if np.any((within > 0) & (beyond <= 0 if is_cut else beyond < 0)):
                yield root

    def _x(self, place: Place) -> Array:
        """Return points[axis, trial] at the vertices of a place and between them, if it has any."""
        if place not in self._points:
            domain = self._problem.domain
            dim, entities = domain.dim - (place.kind == "boundary"), place.indices(domain)
            self._points[place] = np.zeros(0)
            if len(entities):
                domain.mesh.topology.create_connectivity(dim, domain.dim)
                picked = entities[np.arange(_TRIALS) * len(entities) // _TRIALS].astype(np.int32)
                corners = domain.mesh.geometry.x[
                    mesh.entities_to_geometry(domain.mesh, dim, picked)
                ]
                weights = self._rng.dirichlet(np.full(corners.shape[1], 0.2), _TRIALS)
                self._points[place] = np.einsum("tc,tca->at", weights, corners)
        return self._points[place]

    def _value(self, expression: Expression, place: Place, u: Any = None) -> Array:
        """Return a scalar in each trial, where the line's own unknown is `u` and has no slope."""
        known = self._known | {"x": self._x(place), self._name: u}

        def value_of(wanted: Input) -> Any:
            source = wanted.source
            if isinstance(source, str):
                return known["x"][wanted.component[0]]
            if isinstance(source, fem.Function) and not wanted.is_gradient:
                return np.quantile(source.x.array, np.linspace(0, 1, _TRIALS))
            if not isinstance(source, Symbol):
                return self._signs
            if wanted.is_gradient:
                return 0.0 if source.name == self._name else self._signs
            if source.kind == "integral":
                return (
                    self._value(source.meaning.expression, place, u) * self._problem.domain.volume
                )
            if source.kind == "call":
                return source.meaning(known) if source.meaning.table else 1.0
            return 1.0 if source.kind == "increment" else known[source.name]

        return np.broadcast_to(self._translate(expression)(value_of), _TRIALS)


def _sign_changes(formula: Formula) -> Iterator[float]:
    """Yield the zeros, other than 0, at which a formula of one variable changes its sign."""

    def signs(u: Any) -> Array:
        return np.asarray(np.sign(formula(lambda _: u)))

    for grid in (_DECADES, -_DECADES):
        found = signs(grid)
        for index in np.flatnonzero((found[:-1] * found[1:] <= 0) & (found[:-1] != 0))[:4]:
            ends = grid[index : index + 2]
            for _ in range(11):
                fine = np.linspace(ends[0], ends[1], 33)
                first = int(np.argmax(signs(fine) != found[index]))
                ends = fine[first - 1 : first + 1]
            typed = float(f"{ends[1]:.13g}")
            yield typed if signs(typed) == 0 else float(ends[1])
