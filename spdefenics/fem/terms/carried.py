"""What a flow carries through a wall. It is read off the terms, so any spelling counts.

A term (β.grad u, v) moves u by the flux β u, if β is free of divergence. Where β follows u, as in
Burgers' equation, its mean between 0 and u stands in its place.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_type

from spdefenics.fem.quadrature import lumpable
from spdefenics.fem.space import integrate, is_zero, polynomial_degree
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.term import LINEAR, Role
from spdefenics.model.groups import Part

# A rule for the mean from 0 to 1. Its nodes crowd towards 0, where roots and isotherms are steep.
_ROOTS, _GAUSS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = ((1 + _ROOTS) / 2) ** 3, 3 / 8 * (1 + _ROOTS) ** 2 * _GAUSS


class Flow(NamedTuple):
    """A part β.grad(`carried`) of a term."""

    velocity: Any
    carried: Any


def flows(term: Any, s: Symbols) -> Iterator[Flow]:
    """Yield the flows of a term over cells, each with its mean velocity.

    Another unknown's slope counts only if it is a plain divergence, as grad(q)[0] is.
    """
    plain = copy.copy(s)
    plain.taming, plain.corrected, plain.tau, plain.cell_size = False, False, {}, None
    integrands = [part.integrand() for part in term.form(plain).integrals_by_type("cell")]
    integrand = expand_derivatives(ufl.as_ufl(sum(integrands)))
    integrand = ufl.replace(integrand, {ufl.grad(s.v): ufl.zero(ufl.grad(s.v).ufl_shape), s.v: 1})
    for name, carried in (s.w if term.role in LINEAR else s.u).items():
        if ufl.grad(carried) not in extract_type(integrand, classes.Grad):
            continue
        scalars = expand_indices(integrand)
        parts = [_factor(scalars, carried, axis) for axis in range(s.space.domain.ambient_dim)]
        if is_zero(velocity := ufl.as_vector(parts)):
            continue
        read = extract_type(velocity, (ufl.Coefficient, classes.GeometricQuantity))
        if name != term.unknown and read - {s.u[name]}:
            continue
        if s.u[name] in read:
            velocity = ufl.as_vector([_mean(part, s.u[name]) for part in parts])
        yield Flow(velocity, carried)


def _mean(speed: Any, u: Any) -> Any:
    """Return the mean from 0 to u. Where the speed is not defined, nothing is carried."""
    values = (ufl.replace(ufl.as_ufl(speed), {u: node * u}) for node in _NODES.tolist())
    finite = (ufl.conditional(ufl.lt(value * value, 1e300), value, 0.0) for value in values)
    return sum(weight * value for weight, value in zip(_WEIGHTS.tolist(), finite, strict=True))


def _factor(node: Any, u: Any, axis: int) -> Any:
    """Return the factor of ∂u/∂x[axis] in those parts of an expression that are linear in it."""

    def has_slope(part: Any) -> bool:
        return ufl.grad(u) in extract_type(part, classes.Grad)

    operands = node.ufl_operands
    match node:
        case classes.Indexed() if operands[0] == ufl.grad(u):
            return float(int(operands[1][0]) == axis)
        case classes.Sum():
            return sum(_factor(part, u, axis) for part in operands)
        case classes.Product() if has_slope(operands[0]) != has_slope(operands[1]):
            other, own = sorted(operands, key=has_slope)
            return other * _factor(own, u, axis)
        case classes.Division() if not has_slope(operands[1]):
            return _factor(operands[0], u, axis) / operands[1]
        case classes.Conditional() if has_slope(node) and not has_slope(operands[0]):
            return ufl.conditional(operands[0], *(_factor(x, u, axis) for x in operands[1:]))
    return 0.0


@dataclass(frozen=True)
class Carried:
    """`sign` <(β.n) u, v> on a `part` of the boundary, for the flows of a term over cells.

    With the sign -1 it takes back what they let through, as `total_flux` asks.
    """

    term: Any
    part: Part
    sign: int = 1

    @property
    def role(self) -> Role:
        return self.term.role

    @property
    def unknown(self) -> str:
        return str(self.term.unknown)

    @property
    def key(self) -> str:
        return str(self.term.key)

    def form(self, s: Symbols) -> ufl.Form:
        parts = (self._through(s, velocity, self.sign * u) for velocity, u in flows(self.term, s))
        return integrate(*filter(None, parts))

    def _through(self, s: Symbols, velocity: Any, value: Any) -> tuple[Any, ufl.Measure] | None:
        space, domain = s.space, s.space.domain
        facets = np.intersect1d(self.part.indices(domain), domain.exterior_facets)
        facets = facets[np.isin(space.sides_of(facets)[0], self.term.piece.cells(domain))]
        if not len(facets):
            return None
        ds = space.ds(facets, space.quadrature_degree + min(polynomial_degree(velocity), 4))
        return ufl.dot(velocity, ufl.FacetNormal(space.mesh)) * value * s.v, ds


class Discharge(Carried):
    """(β, grad v) - <β.n, v>, for a velocity that jumps between cells, as Darcy's does.

    Such a flow balances at each node, but not across each facet. This is what a node on the
    boundary lets out besides the flow through its facets.
    """

    def form(self, s: Symbols) -> ufl.Form:
        dx, parts = lumpable(s.space, s.space.dx(self.term.piece.cells(s.space.domain))), []
        for velocity, u in flows(self.term, s):
            if extract_type(velocity, classes.Grad) and u is s.u[self.unknown]:
                parts += [(ufl.dot(velocity, ufl.grad(s.v)), dx), self._through(s, velocity, -1)]
        return integrate(*filter(None, parts))
