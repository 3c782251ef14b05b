"""The values of an unknown at which its coefficients change abruptly. A step could jump them.

Whatever else a coefficient reads is taken at a typical value.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import chebyshev
from ufl import classes

from spdefenics.blocks.block import Array
from spdefenics.fem.intervals import bounds
from spdefenics.model.expressions.formula import ARBITRARY, Formula, Input, Translator
from spdefenics.model.placeholders import Symbol, tested
from spdefenics.model.problem import Problem

GAUSS_POINTS = 4  # integrate a capacity between two breakpoints

_NODES = chebyshev.chebpts1(2 * GAUSS_POINTS)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_CHATTER, _EXTINCT = 3e-3, 1e-13  # of an unknown's typical size
_TOLERANCE, _NARROWEST = 1e-4, 1e-14
_SCANNED = np.logspace(-7, 7, 141)  # times an unknown's typical size
_MOST_CONTRAST = 30  # of m in a panel, so that Newton's method overshoots by no more
_MOST_POINTS, _MOST_PANELS = 20_000, 200


def typical_size(problem: Problem, unknown: str, default: float = 1.0) -> float:
    """Return the largest magnitude that an unknown is stated to start with, or to be held at."""
    return max(map(abs, problem.typical_values[unknown]), default=default)


class Section:
    """A formula as a function of one unknown."""

    def __init__(self, formula: Formula, unknown: str, problem: Problem) -> None:
        self._formula, self._u = formula, Input(problem.placeholders.u[unknown])
        self._typical = problem.typical_values
        self._centre = problem.domain.mesh.geometry.x.mean(axis=0)

    def __call__(self, values: Array) -> Array:
        return np.asarray(self._formula(lambda read: self._given(read, values)) + 0 * values)

    def between(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return bounds on it over some intervals."""
        return bounds(self._formula, lambda read: (self._given(read, low), self._given(read, high)))

    def _given(self, read: Input, values: Array) -> Array:
        """Return an input's values, where the unknown has these."""
        if read == self._u:
            return values
        if read.source == "x":
            return np.array(self._centre[read.component[0]])
        name = read.source.name if isinstance(read.source, Symbol) else ""
        return np.array(max(self._typical.get(name, ()), key=abs, default=ARBITRARY))


class Barriers:
    """Where a saturating part of the drift has a pole or vanishes. It is false if none does.

    Monod's u/(u + K) has −K and 0. It is level on both sides of them, so that no comparison of its
    values shows a step that has passed.
    """

    def __init__(self, problem: Problem) -> None:
        by_number = enumerate(_barriers(problem, name) for name in problem.unknowns)
        self._values = {i: np.r_[-np.inf, values, np.inf] for i, values in by_number if values}

    def __bool__(self) -> bool:
        return bool(self._values)

    def around(self, least: Array, most: Array) -> tuple[Array, Array]:
        """Return the nearest ones outside some ranges, all as [unknown, sample]."""
        low, high = np.full_like(least, -np.inf), np.full_like(most, np.inf)
        for i, values in self._values.items():
            low[i] = values[values[1:-1].searchsorted(least[i], "right")]
            high[i] = values[1 + values[1:-1].searchsorted(most[i])]
        return low, high


@np.errstate(all="ignore")
def _barriers(problem: Problem, unknown: str) -> list[float]:
    """Noise carries an unknown past all but a pole."""
    terms, u = problem.equations[unknown].terms, Input(problem.placeholders.u[unknown])
    is_pushed = any(term.role == "noise" for term in terms)
    drifts = [t.value for t in problem.terms if t.role == "drift" and unknown in t.reads.unknowns]
    values = set()
    for part in (node for drift in drifts for node in Translator()(drift).nodes):
        if _saturates(part, u):
            section = functools.partial(Section, unknown=unknown, problem=problem)
            roots = np.array([*_affine_roots(part, u, section)])
            sizes, beside = (abs(section(part)(roots + shift * roots)) for shift in (0, 1e-6))
            values |= {*roots[(sizes > 1e3 * beside) | np.isinf(sizes)]}
            values |= set() if is_pushed else {*roots[sizes <= 1e-3 * beside]}
    return sorted(values)


def _saturates(node: Formula, u: Input) -> bool:
    if u not in node.inputs:
        return False
    if node.head is classes.Power:
        power = node.operands[1].head
        return isinstance(power, float) and power < 1
    is_ratio = node.head is classes.Division and u in node.operands[1].inputs
    return is_ratio or node.head in (classes.Sqrt, classes.Ln, classes.Tanh)


def _affine_roots(
    formula: Formula, u: Input, section: Callable[[Formula], Section]
) -> Iterator[float]:
    """Yield the zeros of those parts of a formula that are affine in u, and read nothing else."""
    affine = set[Formula]()
    for node in (node for node in formula.nodes if node.inputs == {u}):
        moving = [part for part in node.operands if part.inputs]
        is_scaled = node.head is classes.Product and len(moving) == 1
        is_scaled |= node.head is classes.Division and not node.operands[1].inputs
        if not node.operands or (affine >= {*moving} and (is_scaled or node.head is classes.Sum)):
            affine.add(node)
            at_zero, far = section(node)(np.array([0.0, 2.0**200]))
            if far != at_zero:
                yield 0.0 - at_zero / (far - at_zero) * 2.0**200


@np.errstate(all="ignore")
def chatter(problem: Problem) -> Array:
    """Return how far each unknown may be off however short the steps, as [unknown, 1].

    A path may slide along a jump of the drift, as under dry friction, where an implicit step has no
    solution. And under a root it may die out, faster than any relative error can follow.
    """
    allowed = np.zeros((len(problem.unknowns), 1))
    for number, name in enumerate(problem.unknowns):
        if _barriers(problem, name):
            allowed[number] = _EXTINCT * typical_size(problem, name, 1e-40)
    for term in (term for term in problem.terms if term.role == "drift"):
        for name in tested(term.value).unknowns:
            if jump := _largest_jump(Translator()(term.value), name, problem):
                size = typical_size(problem, term.unknown, jump * problem.T)
                allowed[problem.unknowns.index(term.unknown)] = _CHATTER * size
    return allowed


def _largest_jump(formula: Formula, unknown: str, problem: Problem) -> float:
    """Find where each test turns by bisection, and compare the drift on both sides."""
    scale = typical_size(problem, unknown)
    drift = Section(formula, unknown, problem)
    points, largest = scale * np.r_[-_SCANNED[::-1], _SCANNED], 0.0
    for node in (node for node in formula.nodes if node.head is classes.Conditional):
        test = Section(node.operands[0], unknown, problem)
        (turns,) = np.nonzero(np.diff(test(points)))
        low, high = points[turns], points[turns + 1]
        for _ in range(45 if len(turns) else 0):
            is_before = test(middle := (low + high) / 2) == test(low)
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        near, far = (
            abs(drift(high + x) - drift(low - x)) for x in (high - low, 1e4 * (high - low))
        )
        largest = near[near > np.maximum(far / 2, 1e-9 * abs(drift(high)))].max(initial=largest)
    return float(largest)


@np.errstate(all="ignore")
def breakpoints(problem: Problem, unknown: str) -> Array:
    """Return, in order, values between which the capacities are nearly polynomials of an unknown.

    The search uses interval arithmetic, which no narrow peak can escape.
    """
    masses = [t for t in problem.terms if t.role == "mass" and unknown in t.reads.unknowns]
    scale = typical_size(problem, unknown)
    values = {0.0} if masses else set()
    for term in masses:
        section = Section(Translator()(term.value), unknown, problem)
        for side in (-scale, scale):
            values |= {*_panels(section, _resolving(section, side * _SCANNED))}
    return np.array(sorted(values))


def _resolving(m: Section, points: Array) -> Array:
    """Add points until m changes by less than a fifth between neighbours, or jumps there."""
    while len(points) < _MOST_POINTS:
        ends = np.sort([points[:-1], points[1:]], axis=0)
        low, high = m.between(*ends)
        is_wide = ends[1] - ends[0] > _NARROWEST * abs(ends[0])
        (cells,) = np.nonzero(is_wide & (high - low > 0.2 * np.maximum(abs(low), abs(high))))
        if not len(cells):
            break
        points = np.insert(points, cells + 1, ends.mean(axis=0)[cells])
    return points


def _panels(m: Section, points: Array) -> list[float]:
    """Return the ends of panels, each as long as a polynomial fits m at all its points."""
    values, first = m(points), 0
    is_singular = not np.allclose(m(points[:1] / 2), values[0], rtol=0.1, atol=0)
    ends = [float(points[0])] if is_singular else []

    def fits(last: int) -> bool:
        middle, radius = (points[first] + points[last]) / 2, (points[last] - points[first]) / 2
        inside, samples = slice(first, last + 1), m(middle + radius * _NODES)
        fitted = chebyshev.chebval((points[inside] - middle) / radius, _FIT @ samples)
        allowed = _TOLERANCE * (abs(values[inside]) + 1e-3 * abs(samples).max())
        is_level = not abs(samples).max() > _MOST_CONTRAST * abs(values[inside]).min()
        return is_level and not (abs(fitted - values[inside]) > allowed).any()

    while len(ends) < _MOST_PANELS and not fits(len(points) - 1):
        good, bad = first + 1, len(points) - 1
        while bad - good > 1:
            trial = min(2 * good - first, (good + bad) // 2)
            good, bad = (trial, bad) if fits(trial) else (good, trial)
        if not ends or abs(points[good] - ends[-1]) > 4 * _NARROWEST * abs(ends[-1]):
            ends.append(float(points[good]))
        if (first := good) == len(points) - 1:
            break
    return ends
