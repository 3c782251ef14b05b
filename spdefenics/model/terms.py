"""A term of an equation in UFL, and the terms that the letters stand for.

A line reads  mass(du) + [stiffness(u) + transport(u)] dt = drift dt + noise.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from spdefenics.model.coefficient import Coefficient
from spdefenics.model.expressions.arithmetic import ZERO
from spdefenics.model.groups import Place
from spdefenics.model.placeholders import Expression, Reads, Symbol, is_zero, reads

# The last two are derived from the noise: Itô's correction, and Milstein's term.
type Role = Literal[
    "mass", "stiffness", "transport", "drift", "noise", "correction", "iterated noise"
]
type Label = Literal["m", "a", "b", "c", "f", "g", "robin", "flux", "total_flux"]

LINEAR: tuple[Role, ...] = ("mass", "stiffness", "transport")  # the roles that become matrices


class Rule(NamedTuple):
    """A term's quadrature: the space's own, raised by the polynomial degree of some coefficients.
    On a lumped space, a `lumpable` term is taken at the nodes instead."""

    lumpable: bool = True
    raised_by: tuple[Expression, ...] = ()


PLAIN_RULE = Rule()


@dataclass(frozen=True, eq=False)
class Term:
    """(value, v) + (flux, grad v) on some cells or facets, in the line of one unknown.

    It is written in the problem's `Placeholders`, and knows no mesh and no scheme. The `LINEAR`
    roles act on the arguments w, of any unknown, and so may couple several.

    Attributes:
        unknown: The unknown whose line it is in, and whose test function is v.
        key: Where the user stated it, for messages.
        factor: What the user stated, unless the term is derived from others.
        label: The letter that this factor is, if it is one.
    """

    unknown: str
    role: Role
    place: Place
    key: str
    value: Expression = ZERO
    flux: Expression = ZERO
    rule: Rule = PLAIN_RULE
    factor: Coefficient | None = None
    label: Label | None = None

    @functools.cached_property
    def reads(self) -> Reads:
        """What it depends on."""
        return reads(self.value, self.flux)

    @property
    def differentiates(self) -> bool:
        """Whether it acts on the gradient of an argument."""
        slopes = extract_type(self.value, classes.Grad) | extract_type(self.flux, classes.Grad)
        return any(reads(slope).arguments for slope in slopes)

    @property
    def noise_names(self) -> set[str]:
        """The noises that it holds, or holds a component of."""
        return {name.partition("[")[0] for name in self.reads.noises}

    @property
    def on_boundary(self) -> bool:
        """Whether its place is a set of facets."""
        return self.place.kind == "boundary"

    @property
    def is_pointwise(self) -> bool:
        """Whether it stands neither under a divergence nor on the boundary."""
        return is_zero(self.flux) and not self.on_boundary


def stated(
    unknown: str,
    role: Role,
    place: Place,
    factor: Coefficient,
    operand: Expression = 1,
    label: Label | None = None,
    rule: Rule = PLAIN_RULE,
) -> Iterator[Term]:
    """Yield (factor operand, v), unless it is 0. In a drift, point sources are a term apart."""
    for part in factor.apart() if role == "drift" else [factor]:
        if not part.is_zero:
            value = part.expression * operand
            yield Term(unknown, role, place, factor.key, value, ZERO, rule, factor, label)


def diffusion(unknown: str, place: Place, a: Coefficient, w: Symbol) -> Iterator[Term]:
    """Yield (a grad w, grad v), unless it is 0."""
    if a.is_zero:
        return
    conductivity = a.expression
    if a.reads.unknowns and not (conductivity.ufl_shape or is_never_negative(conductivity)):
        conductivity = ufl.max_value(conductivity, 0)  # a solution may undershoot at a front
    # An a that reads a field of the mesh is known no better than f is, and gets the same rule.
    rule = Rule(lumpable=False, raised_by=() if a.reads_a_field else (a.expression,))
    yield Term(unknown, "stiffness", place, a.key, ZERO, conductivity * ufl.grad(w), rule, a, "a")


def transport(
    unknown: str, place: Place, b: Coefficient, c: Coefficient, w: Symbol
) -> Iterator[Term]:
    """Yield (b.grad w, v) and (c w, v), unless they are 0. They share a rule."""
    both = b.expression, c.expression
    if not b.is_zero:
        value = ufl.dot(b.expression, ufl.grad(w))
        yield Term(unknown, "transport", place, b.key, value, ZERO, Rule(False, both), b, "b")
    yield from stated(unknown, "transport", place, c, w, "c", Rule(True, both))


def is_never_negative(node: Expression) -> bool:
    """Say whether a scalar's very form shows that, as that of exp(Y)*(1 + u^2) does."""
    operands = node.ufl_operands
    match node:
        case classes.ScalarValue():
            return float(node) >= 0
        case classes.Exp() | classes.Abs() | classes.Sqrt() | classes.Zero():
            return not node.ufl_shape
        case classes.Power() if isinstance(operands[1], classes.ScalarValue):
            return float(operands[1]) % 2 == 0 or is_never_negative(operands[0])
        case classes.MaxValue():
            return any(map(is_never_negative, operands))
        case classes.Sum() | classes.Product() | classes.Division() | classes.MinValue():
            return all(map(is_never_negative, operands))
    return False
