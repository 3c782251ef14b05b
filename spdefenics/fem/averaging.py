"""An integrand with means in place of the data that a run's points and times would get wrong.

Data in t get their mean over each step. Data in x are left alone unless they are rough.
"""

import math
from dataclasses import dataclass

import ufl

from spdefenics.fem.means import Means, Where
from spdefenics.fem.moments import Kind
from spdefenics.fem.separation import Product, Separator, Sort, joined
from spdefenics.fem.step_means import Reading
from spdefenics.model.expressions.arithmetic import ONE
from spdefenics.model.placeholders import Expression, reads


@dataclass
class Averager:
    """Replaces the data in the integrands of one place.

    Attributes:
        kind: That of the functions which stand for data in x. With None those stay as they are.
        reading: What a time reads of data in t, likewise.
        limits: Whether a factor of an unknown keeps its range, as a step needs to be stable.
        has_changed: Whether anything was replaced.
    """

    means: Means
    where: Where
    kind: Kind | None
    reading: Reading | None
    limits: bool = True
    has_changed: bool = False

    def __post_init__(self) -> None:
        self.products = Separator(self._inner).products

    def __call__(self, expression: Expression) -> Expression:
        """Return an expression with the same integral over each step and cell."""
        parts = [joined(part, self.mean(part)) for part in self.products(expression)]
        return sum(parts[1:], parts[0]) if self.has_changed and parts else expression

    def mean(self, product: Product, *, only_rough: bool = False) -> Expression:
        """Return what stands for a product's data."""
        data, needs = dict(product.data), reads(product.rest)
        kind, factors = None if needs.points else self.kind, []
        is_factor = bool(needs.unknowns or needs.arguments or needs.noises) or kind == "layers"
        kind = "limited" if kind == "exact" and is_factor and self.limits else kind
        if "mixed" in data and self._moves(data["mixed"], kind):
            mixed, instant = data.pop("mixed"), self.reading in (None, "instant")
            has = reads(mixed)
            mixed *= (data.pop("x", ONE) if has.x else 1) * (data.pop("t", ONE) if has.t else 1)
            factors.append(self.means.in_both(mixed, self.where, kind or "layers", instant))
        if kind and "x" in data and self._is_rough(data["x"], kind):
            function = self.means.in_space(data["x"], self.where, kind, is_factor=is_factor)
            if function is not None:
                factors.append(function)
                del data["x"]
        if self.reading and "t" in data and (self._is_rough(data["t"], None) or not only_rough):
            mean = self.means.in_time(data["t"], self.reading, self.where.space)
            if mean is not data["t"]:
                factors.append(mean)
                del data["t"]
        self.has_changed |= bool(factors)
        return math.prod([*factors, *data.values()], start=ONE)

    def _is_rough(self, datum: Expression, kind: Kind | None) -> bool:
        if kind == "layers" and self.means.has_pole(datum, self.where):
            return False
        return self.means.is_rough(datum, self.where, has_faces=kind == "nodal")

    def _moves(self, datum: Expression, kind: Kind | None) -> bool:
        return bool(kind if reads(datum).x else self.reading) and self._is_rough(datum, kind)

    def _inner(self, datum: Expression, sort: Sort) -> Expression:
        factor_of = next(iter(self.means.problem.placeholders.w.values()))
        return self.mean(Product({sort: datum}, factor_of), only_rough=True)


def kind_for(measure: ufl.Measure) -> Kind | None:
    """Return the kind of function that a measure's rule integrates as it should the datum."""
    if measure.integral_type() != "cell" and measure.ufl_domain().topological_dimension == 1:
        return None
    return "nodal" if "quadrature_points" in measure.metadata() else "exact"
