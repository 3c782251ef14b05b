"""One level: a block of samples on one mesh with one step size. It draws no random number."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.linalg import cg

from spdefenics.blocks.block import LANES, Array, Operation, new_block, product
from spdefenics.blocks.kernel import Blocks, assembler
from spdefenics.fem.forms import Forms, Symbols, forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import ancestors, prolongation
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.noise.fields import Field
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.ksp import Options, bind_solver
from spdefenics.stepping.dirichlet import ConstrainedSolve, Dirichlet
from spdefenics.stepping.schemes import SCHEMES

INITIAL = "xi"  # the initial noise's name among the unknowns' noises


@dataclass(frozen=True)
class Resolution:
    """Where a level lives. Its noise and all its integrals are on `host`: `space`, or finer."""

    space: Space
    host: Space
    steps: int
    fields: Mapping[str, Field]
    tau: Mapping[str, Array]  # SUPG's weights on the cells of `space`, by unknown
    options: Options | None  # None for a direct solve


class Level:
    """Holds `u[unknown][dof, sample]`, and `on_host`, the same functions in the host's basis.

    `increments` are the blocks in which someone else puts each noise's ΔW before a step.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        resolution: Resolution,
        increments: Mapping[str, Array],
        width: int,
    ) -> None:
        self.resolution, self.k = resolution, problem.T / resolution.steps
        space, host = resolution.space, resolution.host
        self._symbols = Symbols(problem, host)
        self._time = self._symbols.t.value
        self.increments, self._width = increments, width
        self.u = {name: new_block(space.dofs, width) for name in problem.unknowns}
        self.u0: dict[str, Array] = {}  # U⁰, where it is not random
        self.on_host = self.u
        self._prolong = None if host is space else prolongation(space, host)
        self._prolongings: list[Operation] = []
        if self._prolong is not None:
            self.on_host = {name: new_block(host.dofs, width) for name in problem.unknowns}
            self._prolongings = [product(self._prolong, self.u[n], self.on_host[n]) for n in self.u]

        self._loads: list[Operation] = []
        self._solves: list[ConstrainedSolve] = []
        self._starts: list[Callable[[int], None]] = []
        for own in forms_by_unknown(problem, space).values():
            self._add(own, self._hosted_forms(own.equation.name, settings), settings.scheme)

    def start(self, count: int) -> None:
        """Set the first `count` samples to U⁰."""
        self._time[()] = 0
        for start in self._starts:
            start(count)
        self.refresh()

    def advance(self, n: int, count: int) -> None:
        """Step from tₙ₋₁ to tₙ."""
        self._time[()] = (n - 1) * self.k
        for load in self._loads:
            load()
        for solve in self._solves:
            solve(n * self.k, count)
        for prolong in self._prolongings:
            prolong()

    def refresh(self) -> None:
        """Bring `on_host` up to date after `u` was set from outside."""
        for prolong in self._prolongings:
            prolong()

    def _hosted_forms(self, name: str, settings: Settings) -> Forms:
        problem, resolution = self._symbols.problem, self.resolution
        tau, field = resolution.tau.get(name), resolution.fields.get(name)
        if tau is not None:
            tau = tau[ancestors(resolution.host.domain, resolution.space.domain)]
        variance = field.variance if field and problem.calculus == "stratonovich" else None
        return Forms(
            problem.equations[name],
            self._symbols,
            step=self.k,
            taming=settings.taming,
            tau=tau,
            noise_variance=variance,
        )

    def _add(self, own: Forms, forms: Forms, scheme: str) -> None:
        """Bind one unknown's step and start."""
        name, data = own.equation.name, Dirichlet(own)
        u, rhs = self.u[name], new_block(own.space.dofs, self._width)
        blocks = {self._symbols.u[each]: block for each, block in self.on_host.items()}
        if name in self.increments:
            blocks[forms.dW] = self.increments[name]
        self._loads += self._restricted_assembler(forms.load(), blocks, rhs)
        M, K, C = map(self._restricted, (forms.mass(), forms.stiffness(), forms.transport()))
        implicit, explicit = SCHEMES[scheme](M, K, C, self.k)
        if explicit is not None:
            self._loads.append(product(explicit, u, rhs, add=True))
        self._solves.append(self._solver(implicit, own, data, rhs, self.resolution.options))

        mass = self._restricted(forms.space.mass)
        if any(INITIAL in piece.u0.uses for piece in own.equation.pieces):
            xi = {self._symbols.xi: self.increments[INITIAL]}
            loads = self._restricted_assembler(forms.initial(), xi, rhs)
            project = self._solver(
                mass, own, data, rhs, None if self.resolution.options is None else {}
            )

            def start(count: int) -> None:
                for load in loads:
                    load()
                project(0.0, count)

            self._starts.append(start)
        else:
            self.u0[name] = self._projection(mass, own, forms, data)
            self._starts.append(functools.partial(_fill, u, self.u0[name]))

    def _solver(
        self,
        matrix: sparse.csr_array,
        own: Forms,
        data: Dirichlet,
        rhs: Array,
        options: Options | None,
    ) -> ConstrainedSolve:
        u = self.u[own.equation.name]
        solve = bind_solver(matrix, own.free, rhs, u, dim=own.space.domain.dim, options=options)
        return ConstrainedSolve(matrix, data, solve, rhs, u)

    def _projection(
        self, mass: sparse.csr_array, own: Forms, forms: Forms, data: Dirichlet
    ) -> Array:
        """Return the L² projection of a u0 that is the same for every sample."""
        load, u0, free = new_block(own.space.dofs, LANES), np.zeros(own.space.dofs), own.free
        for operation in self._restricted_assembler(forms.initial(), {}, load):
            operation()
        u0[data.fixed] = data.at(0.0)
        rhs = (load[:, 0] - mass @ u0)[free]
        if not np.isfinite(rhs).all():
            raise InputError(
                f"{own.equation.pieces[-1].u0.key} is not finite everywhere in the domain. Look "
                "for a division by zero, or a root or logarithm of a negative number."
            )
        if scale := abs(rhs).max(initial=0):
            # The diagonal preconditions a mass matrix equally well on every mesh.
            inner = mass[free][:, free]
            jacobi = sparse.diags_array(1 / inner.diagonal())
            solution, unconverged = cg(inner, rhs / scale, rtol=1e-15, maxiter=2000, M=jacobi)
            assert not unconverged
            u0[free] = scale * solution
        return u0

    def _restricted(self, matrix: sparse.csr_array) -> sparse.csr_array:
        P = self._prolong
        return matrix if P is None else sparse.csr_array(P.T @ matrix @ P)

    def _restricted_assembler(self, form: ufl.Form, blocks: Blocks, out: Array) -> list[Operation]:
        if self._prolong is None:
            return assembler(form, blocks, out)
        fine = new_block(self.resolution.host.dofs, out.shape[1])
        return [*assembler(form, blocks, fine), product(self._prolong.T.tocsr(), fine, out)]


def _fill(block: Array, column: Array, count: int) -> None:
    block[:] = column[:, None]
