"""U⁰: the L² projection of u0."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from spdefenics.blocks.block import LANES, Array, in_turn, new_block
from spdefenics.fem.forms import Forms
from spdefenics.fem.matrices import Assembled
from spdefenics.fem.terms.mass import require_capacity
from spdefenics.model.equation import Equation
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.solver import Equations
from spdefenics.stepping.algebra import State
from spdefenics.stepping.derived_start import DerivedStart
from spdefenics.stepping.system import System

# The diagonal preconditions a mass matrix equally well on every mesh.
_BY_DIAGONAL = {"pc_type": "jacobi", "ksp_rtol": "1e-14"}


class Initial:
    """Starts a system's block. `known[name]` is an unknown's U⁰, if that is not random."""

    def __init__(self, s: System) -> None:
        self._s, symbols = s, s.loads.symbols
        equations = s.problem.equations
        all_forms = {name: Forms(equation, symbols) for name, equation in equations.items()}
        for forms in all_forms.values():
            require_capacity(forms)
        mass = {name: self._mass(forms) for name, forms in all_forms.items()}
        random = [name for name, each in equations.items() if _starts_at_random(each, s)]
        self.known = {
            name: self._projection(forms, mass[name], index)
            for index, (name, forms) in enumerate(all_forms.items())
            if name not in random
        }
        self._derived = [DerivedStart(s, *names) for names in s.problem.starts.items()]
        # With no guess, an iteration starts from 0, and not from a projection's wiggles.
        unguessed = [
            name
            for name in s.problem.static_unknowns
            if name not in s.problem.starts and all(p.u0.is_zero for p in equations[name].pieces)
        ]
        self._unguessed = s.dirichlet.free_rows(unguessed)
        self._random = bool(random)
        if random:
            self._rhs = rhs = State(s.problem.unknowns, s.resolution.space.dofs, s.width)
            loads = [s.loads.adder(all_forms[name].initial(), {}, rhs[name]) for name in random]
            self._load = in_turn([operation for each in loads for operation in each])
            masses = sparse.block_diag(list(mass.values()), format="csr")
            solver = s.projector(Assembled(masses, masses.sum(axis=1)), random)
            self._project = solver.bind(rhs.block, s.u.block)

    def __call__(self, count: int) -> None:
        """Set the first `count` samples."""
        if self._random:
            self._rhs.block.fill(0)
            self._load()
            self._project(self._s.dirichlet.at(0.0), count)
        for name, values in self.known.items():
            self._s.u[name][:] = values[:, None]
        self._s.u.block[self._unguessed] = 0
        for derive in self._derived:
            derive(count)

    def _mass(self, forms: Forms) -> sparse.csr_array:
        """Lumped, U⁰ is a weighted mean of u0 about each node, and so stays within its range."""
        loads = self._s.loads
        if not forms.space.lumped:
            return loads.restricted(forms.initial_mass())
        return sparse.diags_array(loads.vector(forms.initial(of_one=True)), format="csr")

    def _projection(self, forms: Forms, mass: sparse.csr_array, index: int) -> Array:
        dofs, dirichlet = mass.shape[0], self._s.dirichlet
        u0 = np.zeros(dofs)
        own = dirichlet.fixed // dofs == index
        u0[dirichlet.fixed[own] % dofs] = dirichlet.at(0.0)[own, 0]
        free = dirichlet.free[dirichlet.free // dofs == index] % dofs
        rhs = (self._s.loads.vector(forms.initial()) - mass @ u0)[free]
        if not np.isfinite(rhs).all():
            raise InputError(
                f"{forms.equation.pieces[-1].u0.key} is not finite everywhere in the domain. Look "
                "for a division by zero, or a root or logarithm of a negative number."
            )
        if forms.space.team.size == 1:
            u0[free] = _solution(mass[free][:, free], rhs)
        elif forms.space.team.any(rhs.any()):
            load = new_block(dofs, LANES)
            load[free, 0] = rhs
            equations = Equations(mass, mass.sum(axis=1), [free], forms.space.domain.dim)
            solver_for(equations, _BY_DIAGONAL, forms.space.numbering).bind(load, load)(1)
            u0[free] = load[free, 0]
        return u0


def _solution(mass: sparse.csr_array, rhs: Array) -> Array:
    if not (scale := abs(rhs).max(initial=0)):
        return rhs
    jacobi = sparse.diags_array(1 / mass.diagonal())
    solution, unconverged = cg(mass, rhs / scale, rtol=1e-15, maxiter=2000, M=jacobi)
    assert not unconverged
    return np.asarray(scale * solution)


def _starts_at_random(equation: Equation, s: System) -> bool:
    stated = [piece.u0 for piece in equation.pieces]
    stated += [each.dirichlet for each in equation.conditions if each.dirichlet is not None]
    return any(not each.uses.isdisjoint(s.problem.random) for each in stated)
