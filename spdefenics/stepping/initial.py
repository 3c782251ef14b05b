"""U⁰: the L² projection of u0, or the values that another unknown's u0 implies."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, in_turn, new_block
from spdefenics.blocks.kernel import assembler
from spdefenics.fem.forms import Forms, require_capacity
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.plain_ksp import solve_with_mass
from spdefenics.solvers.solver import Equations
from spdefenics.stepping.algebra import State, residual
from spdefenics.stepping.dirichlet import Dirichlet
from spdefenics.stepping.limited_start import limiter_of
from spdefenics.stepping.linearisation import Residual
from spdefenics.stepping.loads import Loads
from spdefenics.stepping.newton import Newton
from spdefenics.stepping.nonlinear import Nonlinear
from spdefenics.stepping.step_solver import SolveContext


class Initial:
    """Sets the first `count` samples of `u`. `known[name]` is a U⁰ that is not random.

    If steps keep a `balance`, an unknown with a capacity has u0 on its held walls too. The first
    step then counts what it takes to bring them to their data.
    """

    def __init__(self, u: State, loads: Loads, context: SolveContext, balance: bool) -> None:
        self._u, problem, dirichlet = u, loads.symbols.problem, context.dirichlet
        self.known: dict[str, Array] = {}
        self._projections = []
        for name, equation in problem.equations.items():
            require_capacity(forms := Forms(equation, loads.symbols))
            stores = any(t.role == "mass" and name in t.reads.unknowns for t in equation.terms)
            projection = _Projection(forms, loads, dirichlet, not (balance and stores))
            stated = [region.u0 for region in equation.regions]
            stated += filter(None, (condition.dirichlet for condition in equation.conditions))
            if not any(data.reads.random for data in stated):
                self.known[name] = projection.values()
            else:
                self._projections.append(projection.bind(u[name], context.options is None))
        self._derived = [_DerivedStart(u, loads, context, *x) for x in problem.starts.items()]
        # With no guess, an iteration starts from 0, and not from a projection's wiggles.
        unguessed = [
            name
            for name in problem.static_unknowns
            if name not in problem.starts
            and all(region.u0.is_zero for region in problem.equations[name].regions)
        ]
        self._unguessed = dirichlet.free_rows(unguessed)
        self._guesses = [
            (dirichlet.free[u.layout.marks([name])[dirichlet.free]], bounds)
            for name, bounds in problem.bounds.items()
            if name in problem.static_unknowns
        ]

    def __call__(self, count: int) -> None:
        for project in self._projections:
            project(count)
        for name, values in self.known.items():
            self._u[name][:] = values[:, None]
        self._u.block[self._unguessed] = 0
        for rows, bounds in self._guesses:
            self._u.block[rows] = np.clip(self._u.block[rows], *bounds)
        for derive in self._derived:
            derive(count)


class _Projection:
    """Projects one unknown's u0 onto the functions that have its Dirichlet data.

    Lumped, U⁰ is a weighted mean of u0 about each node, and so stays within its range.
    """

    def __init__(self, forms: Forms, loads: Loads, dirichlet: Dirichlet, is_held: bool) -> None:
        self._forms, self._loads, self._dirichlet = forms, loads, dirichlet
        self._name, layout = forms.equation.name, loads.layout
        self._space, marks = layout.spaces[self._name], layout.marks([self._name])
        self._data = marks[dirichlet.fixed] & is_held
        self._fixed = layout.node_of[dirichlet.fixed[self._data]]
        self._free = np.delete(layout.node_of[marks], self._fixed)
        if self._space.lumped:
            self._mass = sparse.diags_array(self._load(of_one=True), format="csr")
        else:
            self._mass = loads.prolongation.restricted(forms.initial_mass(), self._name)
        self._limit = limiter_of(forms, self._space, self._mass, self._fixed)

    def values(self) -> Array:
        """Return U⁰[dof], where all samples share it."""
        u0, free = np.zeros(self._space.dofs), self._free
        u0[self._fixed] = self._dirichlet.at(0.0)[self._data, 0]
        rhs = (self._load(of_one=False) - self._mass @ u0)[free]
        if not np.isfinite(rhs).all():
            raise InputError(
                f"{self._forms.equation.regions[-1].u0.key} is not finite everywhere in the "
                "domain. Look for a division by zero, or a root or logarithm of a negative "
                "number."
            )
        u0[free] = solve_with_mass(self._mass[free][:, free], rhs, self._space.layout.of(free))
        self._limit(u0[:, None])
        return u0

    def bind(self, out: Array, direct: bool) -> Callable[[int], None]:
        """Bind the projection of some first samples' own u0."""
        space, rhs, lift = self._space, new_block(*out.shape), self._mass[:, self._fixed]
        load = in_turn(self._loads.assembler(self._name, self._forms.initial(), {}, rhs))
        equations = Equations.of_matrix(self._mass, self._free, space.domain.dim, space.layout)
        solver = solver_for(equations, None if direct else {}) if len(self._free) else None
        solve, fixed, data = solver and solver.bind(rhs, out), self._fixed, self._data
        dirichlet, limit = self._dirichlet, self._limit

        def project(count: int) -> None:
            load()
            out[fixed] = values = dirichlet.at(0.0)[data]
            np.subtract(rhs, lift @ values, out=rhs)
            if solve:
                solve(count)
            limit(out[:, :count])

        return project

    def _load(self, *, of_one: bool) -> Array:
        column = np.zeros((self._loads.prolongation.fine.sizes[self._name], 1))
        in_turn(assembler(self._forms.initial(of_one=of_one), {}, column))()
        return self._loads.prolongation.restricted(column[:, 0], self._name)


class _DerivedStart:
    """Solves the line of `given`, which has no dt, for the unknown `sought` at t = 0."""

    def __init__(
        self, u: State, loads: Loads, context: SolveContext, given: str, sought: str
    ) -> None:
        self._u, self._given, self._sought, layout = u, given, sought, loads.layout
        self._is_random, dirichlet = bool(loads.symbols.problem.random), context.dirichlet
        self._rows = rows = dirichlet.free[layout.marks([sought])[dirichlet.free]]
        sources = np.arange(layout.size, dtype=np.int32)
        sources[rows] = layout.rows(given, layout.node_of[rows])
        # Where Dirichlet data take the line's place, the start is the mean of its neighbours.
        is_open = np.isin(sources, dirichlet.dropped) & layout.marks([sought])
        sources[is_open], links = np.flatnonzero(is_open), layout.spaces[sought].neighbours.sign()
        excess = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
        whole = layout.embedded(excess, excess.data, sought, sought)
        line = Residual.of(loads.of_rows([given]), u, residual(u), rows, sources)
        line = line._replace(links=sparse.csr_array(whole * is_open[:, None]))
        self._newton = Newton(Nonlinear(line, replace(context, free_constants=None, bounds={})))

    def __call__(self, count: int) -> None:
        self._u.block[self._rows] = 0
        if self._newton(
            np.arange(self._u.block.shape[1]) < (count if self._is_random else 1)
        ).any():
            raise InputError(
                f"equation.u0.{self._given}: no start of {self._sought} was found that gives it. "
                f"State u0 for {self._sought}."
            )
        if not self._is_random:
            self._u[self._sought][:] = self._u[self._sought][:, :1].copy()
