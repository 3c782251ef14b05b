"""The UFL symbols in which terms and observables are written, on one mesh."""

import copy
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Self

import ufl
from dolfinx import fem
from ufl import classes

from spdefenics.blocks.block import Array, new_block
from spdefenics.blocks.kernel import Sampled
from spdefenics.fem.averaging import Averager, kind_for
from spdefenics.fem.inputs import called
from spdefenics.fem.layout import MeshLayout
from spdefenics.fem.means import Means, Where
from spdefenics.fem.space import Space, integrate, polynomial_degree
from spdefenics.fem.transfer import adopt
from spdefenics.fem.upscaling import in_series
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.inputs.call import Call
from spdefenics.model.placeholders import Expression, is_zero, reads
from spdefenics.model.problem import Problem
from spdefenics.model.scope import Parameter, bind
from spdefenics.model.terms import LINEAR, Term

_MOST_EXTRA_DEGREE = 4


class Placeholder(ufl.Coefficient):
    """A function with no values of its own: a kernel reads them from a block."""

    @property
    def function_space(self) -> fem.FunctionSpace:
        return self.ufl_function_space()

    def new_block(self, width: int) -> Array:
        """Return a block that can hold its values."""
        return new_block(self.function_space.dofmap.index_map.size_local, width)


class Symbols:
    """What a form may depend on. Calling it translates a coefficient.

    Attributes:
        t: The time.
        u: The unknowns, by name.
        w: The unknowns again, where a mass or operator term acts on them linearly.
        dW: The noises' increments, by name. A vector's components are "W[0]" and so on.
        integrals: The values of `pde`'s integrals, one number for each sample.
        random: The random inputs, by name. Kernels read them from the blocks `drawn`; without
            those, and in any other assembly, they are at their medians.
        tests: Each unknown's test function.
        layout: Each unknown's space and rows.
        k: The step, for taming and for the Itô correction.
        means: What stands in for data that are integrated. Without, all data are sampled.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        drawn: Mapping[str, Array] | None = None,
        means: Means | None = None,
    ) -> None:
        self.means = means
        self.problem, self.space, self.layout = problem, space, MeshLayout(problem, space)
        spaces = {name: part.V for name, part in self.layout.spaces.items()}
        self.tests = {name: ufl.TestFunction(V) for name, V in spaces.items()}
        self.t = Parameter(space.mesh, 0.0)
        self.u: Mapping[str, Any] = {name: fem.Function(V) for name, V in spaces.items()}
        self.random = {name: self._random(name, drawn) for name in problem.random}
        self.w = self._unknowns()
        self.dW: dict[str, Any] = defaultdict(lambda: Placeholder(space.V))
        self.k = Parameter(space.mesh, 0.0)
        self.integrals = self._numbers()
        self._parameters: dict[Any, Parameter] = {}
        self._called: dict[tuple[Call, int, Any], Any] = {}
        self._adopted: dict[int, tuple[fem.Function, fem.Function]] = {}

    def __call__(self, stated: Any, factors: int = 1, /, **unknowns: Any) -> Any:
        """Bind a coefficient, or any UFL over placeholders; `unknowns` replaces some of them.

        `factors` is 2 where it multiplies both `w` and `v`, which a delta must know to be exact.
        """
        expression = stated.expression if isinstance(stated, Coefficient) else stated
        if self.space.domain.dim == self.space.degree == 1 and not self.space.plain:
            expression = in_series(ufl.as_ufl(expression), self.problem)
        named: dict[str, Any] = {"unknown": {**self.u, **unknowns}, "argument": self.w}
        named |= {"increment": self.dW, "random": self.random, "integral": self.integrals}

        def meaning(symbol: Any) -> Any:
            if isinstance(symbol, fem.Function):
                return self._adopt(symbol)
            if symbol.kind == "call":
                return self._call(factors, symbol.meaning)
            return self.t if symbol.kind == "time" else named[symbol.kind][symbol.name]

        return bind(expression, self.space.mesh, meaning, self._parameters)

    def form(self, term: Term) -> ufl.Form:
        """Return a term's (value, v) + (flux, grad v)."""
        factors = 2 if term.role in LINEAR[1:] else 1
        v = self.tests[term.unknown]
        pairs = (term.value, v), (term.flux, ufl.grad(v))
        parts = (_tested(self(part, factors), test) for part, test in pairs if not is_zero(part))
        return integrate((sum(parts), self.measure(term)))

    def measure(self, term: Term) -> ufl.Measure:
        """Return a term's place on this mesh, with its quadrature rule."""
        space, factors = self.space, 2 if term.role in LINEAR[1:] else 1
        degrees = (polynomial_degree(self(part, factors)) for part in term.rule.raised_by)
        degree = space.quadrature_degree + min(max(degrees, default=0), _MOST_EXTRA_DEGREE)
        over = space.ds if term.on_boundary else space.dx
        measure = over(term.place.indices(space.domain), degree)
        return self.layout.spaces[term.unknown].lumpable(measure) if term.rule.lumpable else measure

    def integral_form(self, name: str) -> ufl.Form:
        """Return a form whose entries add up to one of the problem's integrals."""
        one = ufl.TestFunction(fem.functionspace(self.space.mesh, ("DG", 0)))
        integrand, dx = self.problem.integrals[name], self.space.dx()
        measure = dx if integrand.reads.grad else self.space.lumpable(dx)
        return integrate((self(self.averaged(integrand.expression, measure)) * one, measure))

    def averaged(
        self,
        expression: Expression,
        measure: ufl.Measure,
        space: Space | None = None,
        *,
        limited: bool = False,
    ) -> Expression:
        """Return an integrand of one instant with means for its rough data, or else that very one.

        It is still unbound. If `limited`, the means stay within the data's range at any cost.
        """
        if not (self.means and reads(expression).x and (kind := kind_for(measure))):
            return expression
        kind = "limited" if limited and kind == "exact" else kind
        where = Where(space or self.space, measure)
        return Averager(self.means, where, kind, None, limits=False)(expression)

    def for_stage(self) -> Self:
        """Return a copy with its own time and unknowns, so that one form can hold several."""
        stage = copy.copy(self)
        stage.t = Parameter(self.space.mesh, 0.0)
        stage.u = stage.w = self._unknowns()
        stage.integrals = self._numbers()
        return stage

    @property
    def data(self) -> list[fem.Function]:
        """The user's functions that the coefficients so far have held, each on its own mesh."""
        return [original for original, _ in self._adopted.values()]

    def _call(self, factors: int, call: Call) -> Any:
        key = call, 1 if call.table else factors, self.t if call.reads.t else None
        if key not in self._called:
            self._called[key] = called(call, self.space, self.t, self.random, factors)
        return self._called[key]

    def _random(self, name: str, drawn: Mapping[str, Array] | None) -> Sampled:
        stated, space = self.problem.random[name], self.layout.of_inputs
        function = Sampled(
            fem.functionspace(space.mesh, ("DG", 0)) if stated.is_number else space.V
        )
        function.x.array[:] = stated.median
        function.block = drawn[name] if drawn else None
        return function

    def _unknowns(self) -> dict[str, Placeholder]:
        return {name: Placeholder(space.V) for name, space in self.layout.spaces.items()}

    def _numbers(self) -> dict[str, Placeholder]:
        return {name: Placeholder(self.space.V) for name in self.problem.integrals}

    def _adopt(self, data: fem.Function) -> fem.Function:
        if id(data) not in self._adopted:
            self._adopted[id(data)] = data, adopt(self.space.domain, data)
        return self._adopted[id(data)][1]


def _tested(part: Any, test: Any) -> Any:
    """Return inner(part, test), with any scalar factor of a vector in front.

    FFCx then computes the rest once for all terms, as it must SUPG's b.grad v.
    """
    match part.ufl_operands:
        case classes.Product(ufl_operands=factors), classes.MultiIndex() as indices:
            scalar, entry = sorted(factors, key=lambda factor: len(factor.ufl_free_indices))
            if isinstance(part, classes.ComponentTensor) and not scalar.ufl_free_indices:
                return scalar * ufl.inner(ufl.as_tensor(entry, indices.indices()), test)
    return ufl.inner(part, test)
