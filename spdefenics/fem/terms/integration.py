"""Integrated data: terms in which means stand for the data that points and times would miss."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from spdefenics.fem.averaging import Averager, kind_for
from spdefenics.fem.means import Means, Where
from spdefenics.fem.separation import Product, joined
from spdefenics.fem.step_means import Reading
from spdefenics.fem.symbols import Symbols
from spdefenics.model.expressions.arithmetic import ONE, plus
from spdefenics.model.placeholders import Expression, reads, symbols_in
from spdefenics.model.terms import Term, diffusion


def integrated(terms: Iterable[Term], s: Symbols) -> list[Term]:
    """Return the terms with the symbols' means for their data, if they have any."""
    return [_term(t, s, s.means) if s.means and (t.reads.x or t.reads.t) else t for t in terms]


def _term(term: Term, s: Symbols, means: Means) -> Term:
    problem, space = s.problem, s.layout.spaces[term.unknown]
    where = Where(space, measure := s.measure(term))
    reading: Reading | None = "ends" if term.role == "drift" else "line"
    if term.role == "mass" or problem.is_steady:
        reading = None
    elif term.unknown in problem.static_unknowns:
        reading = "instant"
    elif not means.has_slopes:
        reading = "mean"
    kind = kind_for(measure)
    if kind == "exact" and (term.differentiates or term.label == "total_flux"):
        kind = None  # the mean of a velocity would have a divergence, and a has its own
    if term.label == "a":
        term = _layered(term, s, Averager(means, where, "layers", None))
    averager = Averager(means, where, kind, reading)
    mean = averager if term.role != "noise" else lambda part: _noise(part, term, averager)
    value, flux = mean(term.value), mean(term.flux)
    return replace(term, value=value, flux=flux) if averager.has_changed else term


def _layered(term: Term, s: Symbols, layers: Averager) -> Term:
    """Return a diffusion with the harmonic mean across layers, and the plain one along them."""
    assert term.factor is not None
    a, domain, formula = term.factor.expression, s.space.domain, layers.means.formula
    if a.ufl_shape or not term.reads.x:
        return term
    parts = layers.products(a)
    axes = {read.component for p in parts for x in p.data.values() for read in formula(x).inputs}
    if domain.dim > 1 and (len(axes := axes - {()}) != 1 or domain.dim < domain.ambient_dim):
        return term
    if len(parts) == 1:
        inverse = parts[0]._replace(data={sort: 1 / x for sort, x in parts[0].data.items()})
        across = parts[0].rest / layers.mean(inverse)
    elif term.factor.reads.unknowns:  # it may be 0
        across = layers(a)
    else:
        across = 1 / layers(1 / a)
    if not layers.has_changed:
        return term

    def flux(conductivity: Expression) -> Expression:
        factor = replace(term.factor, expression=conductivity)  # type: ignore[type-var]
        w = s.problem.placeholders.w[term.unknown]
        return next(diffusion(term.unknown, term.place, factor, w)).flux  # type: ignore[arg-type]

    if domain.dim == 1:
        return replace(term, flux=flux(across))
    (axis,), fluxes = axes.pop(), (flux(layers(a)), flux(across))
    factor = replace(term.factor, expression=a * ufl.Identity(domain.dim))
    components = [fluxes[n == axis][n] for n in range(domain.dim)]
    return replace(term, flux=ufl.as_vector(components), factor=factor)


def _noise(expression: Expression, term: Term, averager: Averager) -> Expression:
    """Return a noise's term with the same variance.

    Independent kicks add up in squares: those of a step's instants, and for a noise that is white
    at the scale of the mesh, those of a cell's points. Any other is the same all over a cell.
    """
    problem, kind = averager.means.problem, averager.kind
    noises = [problem.drivers[name].noise for name in term.noise_names]
    is_white = not any(
        noise.is_trace_class(problem.domain.dim) or isinstance(noise.modes, int) for noise in noises
    )
    parts = averager.products(expression)
    means = [averager.mean(part) for part in parts]
    if not (parts and averager.has_changed):
        return expression

    def mean_product(p: Product, q: Product) -> Expression:
        sorts = {**p.data, **q.data}
        squared = [x for x in sorts if is_white or not reads(sorts[x]).x]
        both = {x: p.data.get(x, ONE) * q.data.get(x, ONE) for x in squared}
        rests = ({x: one.data[x] for x in one.data if x not in both} for one in (p, q))
        return math.prod(averager.mean(p._replace(data=data)) for data in (both, *rests))

    def signed_root(square: Expression, sign: Expression) -> Expression:
        return ufl.conditional(ufl.lt(sign, 0.0), -1.0, 1.0) * ufl.sqrt(ufl.max_value(square, 0.0))

    def is_rough(part: Product) -> bool:
        data = (x for x in part.data.values() if is_white or not reads(x).x)
        return any(
            averager.means.is_rough(x, averager.where, has_faces=kind == "nodal") for x in data
        )

    increments = symbols_in(expression, "increment")
    is_plain = len(increments) == 1 and not extract_type(expression, classes.Grad)
    if len(parts) > 1 and is_plain and not expression.ufl_shape and any(map(is_rough, parts)):
        rests = [ufl.replace(part.rest, {increments[0]: ONE}) for part in parts]
        terms = [
            joined(Product({}, r * s, p.is_chosen or q.is_chosen), mean_product(p, q))
            for (p, r), (q, s) in itertools.product(zip(parts, rests, strict=True), repeat=2)
        ]
        signs = (joined(p._replace(rest=r), m) for p, r, m in zip(parts, rests, means, strict=True))
        return signed_root(plus(*terms), plus(*signs)) * increments[0]
    roots = [
        joined(part, signed_root(mean_product(part, part), mean) if part.data else mean)
        for part, mean in zip(parts, means, strict=True)
    ]
    return sum(roots[1:], roots[0])
