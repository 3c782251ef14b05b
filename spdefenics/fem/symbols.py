"""The UFL symbols in which terms and observables are written, on one mesh."""

import copy
import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Self

import ufl
from dolfinx import fem

from spdefenics.blocks.block import Array
from spdefenics.blocks.kernel import Sampled
from spdefenics.fem import upwinding
from spdefenics.fem.inputs import called
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import adopt
from spdefenics.model.coefficient import Coefficient, Parameter, Scope
from spdefenics.model.equation import Piece
from spdefenics.model.inputs.call import Call
from spdefenics.model.problem import Problem


class Placeholder(ufl.Coefficient):
    """A function with no values of its own: a kernel reads them from a block."""

    @property
    def function_space(self) -> fem.FunctionSpace:
        return self.ufl_function_space()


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
        v: The test function, which is the same for every unknown.
        k: The step, for taming and for the Itô correction.
        taming: Whether the drift is tamed.
        corrected: Whether the drift of a Stratonovich equation holds the Itô correction.
        tau: SUPG's weight in each cell, by unknown.
        cell_size: With SUPG, the h from which that weight follows where a or b varies.
        variance: Σ qⱼ eⱼ(x)², for those noises where it is known.
    """

    def __init__(
        self, problem: Problem, space: Space, drawn: Mapping[str, Array] | None = None
    ) -> None:
        self.problem, self.space = problem, space
        self.v = ufl.TestFunction(space.V)
        self.t = Parameter(space.mesh, 0.0)
        self.u: Mapping[str, Any] = {name: fem.Function(space.V) for name in problem.unknowns}
        self.random = {name: self._random(name, drawn) for name in problem.random}
        self.w = {name: Placeholder(space.V) for name in problem.unknowns}
        self.dW: dict[str, Any] = defaultdict(lambda: Placeholder(space.V))
        self.k = Parameter(space.mesh, 0.0)
        self.integrals = self._numbers()
        self.taming, self.corrected = False, True
        self.tau: Mapping[str, fem.Function] = {}
        self.cell_size: fem.Function | None = None
        self.variance: Mapping[str, fem.Function] = {}
        self._parameters: dict[tuple[str, float], Parameter] = {}
        self._called: dict[tuple[Call, int, Any], Any] = {}
        self._adopted: dict[int, tuple[fem.Function, fem.Function]] = {}

    def __call__(self, stated: Any, factors: int = 1, /, **unknowns: Any) -> Any:
        """Bind a coefficient, or any UFL over placeholders; `unknowns` replaces some of them.

        `factors` is 2 where it multiplies both `w` and `v`, which a delta must know to be exact.
        """
        call = functools.partial(self._call, factors)
        u = {**self.u, **self.integrals, **unknowns}
        shared = self._adopt, self._parameters, call, self.w, self.dW
        scope = Scope(self.space.mesh, self.t, u, self.random, *shared)
        return scope.bind(stated.expression if isinstance(stated, Coefficient) else stated)

    def for_stage(self) -> Self:
        """Return a copy with its own time and unknowns, so that one form can hold several."""
        stage = copy.copy(self)
        stage.t = Parameter(self.space.mesh, 0.0)
        stage.u = stage.w = {name: Placeholder(self.space.V) for name in self.u}
        stage.integrals = self._numbers()
        return stage

    def test(self, unknown: str, piece: Piece) -> Any:
        """Return an unknown's test function, which SUPG tilts along b."""
        tau = self.tau.get(unknown)
        if self.cell_size is not None and piece.flow_varies:
            a, b = (self.space.tangential(self(each)) for each in (piece.a, piece.b))
            tau = upwinding.weight(a, b, self.cell_size)
        return self.v if tau is None else self.v + tau * ufl.dot(self(piece.b), ufl.grad(self.v))

    @property
    def data(self) -> list[fem.Function]:
        """The user's functions that the coefficients so far have held, each on its own mesh."""
        return [original for original, _ in self._adopted.values()]

    def _call(self, factors: int, call: Call) -> Any:
        if (
            key := (call, 1 if call.table else factors, self.t if "t" in call.uses else None)
        ) not in self._called:
            self._called[key] = called(call, self.space, self.t, self.random, factors)
        return self._called[key]

    def _random(self, name: str, drawn: Mapping[str, Array] | None) -> Sampled:
        stated, space = self.problem.random[name], self.space
        function = Sampled(
            fem.functionspace(space.mesh, ("DG", 0)) if stated.is_number else space.V
        )
        function.x.array[:] = stated.median
        function.block = drawn[name] if drawn else None
        return function

    def _numbers(self) -> dict[str, Placeholder]:
        return {name: Placeholder(self.space.V) for name in self.problem.integrals}

    def _adopt(self, data: fem.Function) -> fem.Function:
        if id(data) not in self._adopted:
            self._adopted[id(data)] = data, adopt(self.space.domain, data)
        return self._adopted[id(data)][1]
