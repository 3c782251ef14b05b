"""How far the noise moves an observable within a step: σ √k, at each sample's own state.

The noise's load reaches the unknowns through (M + kA/16)⁻¹. For the modes that the step resolves
this is M⁻¹, and σ² is the observable's variance rate. The quicker modes relax many times within a
step, and count for less. Coefficients that vary enter A at u0 and at the inputs' medians.
Each sample's own capacity and reaction then scale the result, node by node.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse
from ufl.algorithms import expand_derivatives

from spdefenics.blocks.block import LANES, Array, Operation, in_turn, new_block, product
from spdefenics.blocks.compiler import compile_form
from spdefenics.blocks.factor import is_symmetric
from spdefenics.blocks.kernel import assembler
from spdefenics.fem.matrices import Assembled, assemble
from spdefenics.fem.probes import NodalValues, integrator
from spdefenics.fem.symbols import Placeholder, Symbols
from spdefenics.fem.terms.integration import integrated
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.expressions.arithmetic import ONE, ZERO
from spdefenics.model.expressions.slope import slope
from spdefenics.model.placeholders import Reads, is_constant, is_zero, reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR, Term
from spdefenics.noise.fields import Field
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import State
from spdefenics.stepping.level import Level
from spdefenics.stepping.step_solver import StepSolver
from spdefenics.stepping.varying import Linear

type Lanes = NDArray[np.intp]
type Spread = Callable[[Lanes], Array]  # σ √k of the last step, [..., those samples or 1 for all]
type _Narrow = Callable[[], Array]  # the same, of the samples that have been gathered

_DAMPING = 1 / 16  # with less, a point value under white noise would be overcorrected
_PROBES, _PROBES_AT_ONCE = 128, 32


def kicks(problem: Problem) -> dict[str, list[Term]]:
    """Return the terms of each Gaussian noise, or of each component of one."""
    gaussian = {name for name, driver in problem.drivers.items() if driver.noise.gaussian}
    terms: dict[str, list[Term]] = {}
    for term in (term for term in problem.terms if term.role == "noise"):
        for component in sorted(term.reads.noises):
            if component.partition("[")[0] in gaussian:
                terms.setdefault(component, []).append(term)
    return terms


def is_kicked(problem: Problem, unknowns: Iterable[str], *, through_lines: bool = True) -> bool:
    """Say whether a Gaussian noise drives one of some unknowns directly, or else if it may do so
    `through_lines` without dt. Any other unknown is smooth in time, but for jumps."""
    driven = {term.unknown for terms in kicks(problem).values() for term in terms}
    if driven and through_lines:
        driven.update(problem.static_unknowns)
    return not driven.isdisjoint(unknowns)


class Volatility:
    """Binds the spreads of one level's observables. Collective on a shared mesh.

    Few samples need theirs in any one step, so those are gathered into narrow blocks.
    """

    def __init__(self, level: Level) -> None:
        self._level, system = level, level.system
        self._problem = problem = system.problem
        self._kicks, self._layout = kicks(problem), system.layout
        width = max(LANES, system.width // (4 * LANES) * LANES)
        self._u = State(self._layout, width)
        random = {name: new_block(len(block), width) for name, block in system.random.items()}
        self._gathered = [(system.u.block, self._u.block)]
        self._gathered += [(system.random[name], block) for name, block in random.items()]
        self._s = s = Symbols(problem, level.resolution.space, random, system.means)
        self._kicks = {noise: integrated(terms, s) for noise, terms in self._kicks.items()}
        for name, u0 in level.u0.items():
            s.u[name].x.array[:] = u0
        self._blocks: dict[Any, Array] = {s.u[name]: self._u[name] for name in s.u}
        self._fields = {
            name: level.resolution.fields[name.partition("[")[0]] for name in self._kicks
        }
        s.dW |= {name: Placeholder(field.space.V) for name, field in self._fields.items()}
        mass, operator = (
            assemble(integrated((t for t in problem.terms if t.role in roles), s), s)
            for roles in (LINEAR[:1], LINEAR[1:])
        )
        context = replace(system.context, censor=None)
        self._solvers = {
            k: StepSolver(
                Linear(self._transposed(mass + _DAMPING * k * operator), {}),
                self._layout.names,
                context,
                checked=False,
            )
            for k in level.grid.sizes
        }
        scales = {name: self._scale(name) for name in self._layout.names}
        self._scales = {name: scale for name, (scale, _) in scales.items() if scale}
        noises = Reads.union(term.reads for terms in self._kicks.values() for term in terms)
        self._varies = noises.varies or any(varies for _, varies in scales.values())

    def of_integral(self, integrand: Coefficient, measure: Callable[[Symbols], Any]) -> Spread:
        """Return the spread [sample] of an integral."""
        s, gradient = self._s, self._u.like()
        form = s(s.averaged(integrand.expression, measure(s))) * measure(s)
        operations, varies = [], False
        for name, block in gradient.by_unknown.items():
            part = ufl.Form([])
            if name in integrand.reads.unknowns:
                part = expand_derivatives(ufl.derivative(form, s.u[name], s.tests[name]))
                varies |= any(u in self._blocks for u in part.coefficients())
            operations += assembler(part, self._blocks, block)
        varies |= integrand.reads.without("unknowns").varies
        return self._along(gradient, in_turn(operations), varies)

    def of_row(self, unknown: str, row: sparse.csr_array) -> Spread:
        """Return the spread [sample] of `row` times an unknown."""
        gradient = self._u.like()

        def fill() -> None:
            gradient.block.fill(0)
            gradient[unknown][row.indices] = row.data[:, None]

        return self._along(gradient, fill, False)

    def at_nodes(self, of: Coefficient) -> Spread:
        """Return the spread [dof, sample or 1] of an expression in the unknowns' values.

        It is the response to a noise that is 1 everywhere, times the standard deviation of what
        the solve leaves of the true noise. That is exact for a noise that is constant in space.
        """
        s, symbols = self._s, self._problem.placeholders
        slopes = {name: slope(of.expression, symbols.u[name]) for name in sorted(of.reads.unknowns)}
        factors = {name: self._nodal(factor) for name, factor in slopes.items()}
        load, response = self._u.like(), self._u.like()

        def share(k: float, noise: str, unknown: str) -> _Narrow:
            form = self._noise_form(noise, 1.0, {unknown: s.tests[unknown]})
            loading = self._assembler(form, self._blocks, load[unknown])
            solve = self._solve(k, load, response)
            size = np.sqrt(k) * self._deviations(k, self._fields[noise], unknown)

            def moved() -> Array:
                if len(load.by_unknown) > 1:
                    load.block.fill(0)
                loading()
                solve()
                return np.asarray(response[unknown] * (size * factors[unknown]()))

            return moved

        def bind(k: float) -> _Narrow:
            shares = [
                [share(k, noise, name) for name in slopes if any(t.unknown == name for t in terms)]
                for noise, terms in self._kicks.items()
            ]
            by_noise = [parts for parts in shares if parts]

            def spread() -> Array:
                first, *rest = (functools.reduce(np.add, (f() for f in fs)) for fs in by_noise)
                return np.asarray(functools.reduce(np.hypot, rest, np.abs(first, out=first)))

            return spread

        return self._by_step(bind, reads(*slopes.values()).varies)

    def _along(self, gradient: State, fill: Operation, varies: bool) -> Spread:
        """The adjoint's way: solve for the gradient, and test the noises' terms with that."""
        s, adjoint = self._s, gradient.like()
        tests = {name: Placeholder(v.ufl_function_space()) for name, v in s.tests.items()}
        blocks = self._blocks | {tests[name]: adjoint[name] for name in tests}
        loadings, variances = [], []
        for noise, field in self._fields.items():
            form = self._noise_form(noise, ufl.TestFunction(field.space.V), tests)
            load = new_block(field.space.dofs, gradient.block.shape[1])
            loadings.append(self._assembler(form, blocks, load))
            variances.append(field.variance_of(load))

        def bind(k: float) -> _Narrow:
            operations = in_turn([fill, self._solve(k, gradient, adjoint), *loadings])

            def spread() -> Array:
                operations()
                return np.asarray(np.sqrt(k * sum(variance() for variance in variances)))

            return spread

        return self._by_step(bind, varies)

    def _by_step(self, bind: Callable[[float], _Narrow], varies: bool) -> Spread:
        """Choose by the step's size. A spread that never changes is found now, once."""
        level, t = self._level, self._s.t.value
        if not (varies or self._varies):
            with np.errstate(all="ignore"):
                known = {k: _finite(bind(k)()[..., :1].copy()) for k in self._solvers}
            return lambda lanes: known[level.k]
        spreads, gathered = {k: bind(k) for k in self._solvers}, self._gathered
        width = self._u.block.shape[1]

        def spread(lanes: Lanes) -> Array:
            t[()], parts = level.grid.time(level.system.cursor.step) - level.k / 2, []
            for first in range(0, len(lanes), width):
                some = lanes[first : first + width]
                for block, narrow in gathered:
                    block.take(np.resize(some, width), 1, narrow, "clip")
                parts.append(spreads[level.k]()[..., : len(some)])
            return _finite(np.concatenate(parts, axis=-1))

        return spread

    def _solve(self, k: float, rhs: State, out: State) -> Operation:
        solve, width = self._solvers[k].bind(rhs.block, out.block), rhs.block.shape[1]
        scales, size = self._scales, self._s.k.value

        def solve_all() -> None:
            _finite(rhs.block)
            with contextlib.suppress(SolveFailed):  # a sample that blows up fails by itself
                solve(None, width)
            size[()] = k
            for name, scale in scales.items():
                np.multiply(out[name], scale(), out=out[name])

        return solve_all

    def _noise_form(self, noise: str, increment: Any, tests: Mapping[str, Any]) -> ufl.Form:
        """Return one noise's terms in some lines, with another increment and test functions."""
        s, integrals = self._s, []
        increments = dict.fromkeys(s.dW.values(), 0.0) | {s.dW[noise]: increment}
        for term in (term for term in self._kicks[noise] if term.unknown in tests):
            swap = increments | {s.tests[term.unknown]: tests[term.unknown]}
            integrals += ufl.replace(expand_derivatives(s.form(term)), swap).integrals()
        return ufl.Form(integrals)

    def _assembler(self, form: ufl.Form, blocks: Mapping[Any, Array], out: Array) -> Operation:
        """Bind `out = form`, after the problem's integrals if it reads any."""
        s, blocks, operations = self._s, dict(blocks), []
        if any(integral in form.coefficients() for integral in s.integrals.values()):
            for name, integral in s.integrals.items():
                blocks[integral] = total = new_block(1, out.shape[1])
                operations += integrator(s.space, s.integral_form(name), blocks, total)
        return in_turn(operations + assembler(form, blocks, out))

    def _nodal(self, expression: Any) -> Callable[[], Any]:
        space = self._s.space
        if isinstance(expression, ufl.classes.ScalarValue):
            return functools.partial(float, expression)
        dofs = np.arange(space.dofs, dtype=np.int32)
        if is_constant(expression):
            column = NodalValues(space, self._s(expression), space.dx(), dofs)()[:, :1]
            return lambda: column
        return NodalValues(space, self._s(expression), space.dx(), dofs, self._blocks)

    def _deviations(self, k: float, field: Field, unknown: str) -> Array:
        """Return, as [dof, 1], the standard deviation of what the solve makes of a noise, over
        what it makes of 1. Probe p sums the normals p, p + 128, … with random signs."""
        numbers, total = field.local_normals() or (np.arange(field.size), field.size)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], total)[numbers, None]
        rhs, out = (State(self._layout, _PROBES_AT_ONCE) for _ in range(2))
        normals, noise = (
            new_block(rows, _PROBES_AT_ONCE) for rows in (field.size, field.space.dofs)
        )
        colour = in_turn(field.colour(normals, noise))
        weigh = product(field.space.mass, noise, rhs[unknown])
        solve = self._solvers[k].bind(rhs.block, out.block)

        def squares() -> Array:
            rhs.block.fill(0)
            weigh()
            solve(None, _PROBES_AT_ONCE)
            return np.asarray(np.square(out[unknown]).sum(axis=1, keepdims=True))

        noise.fill(_PROBES_AT_ONCE**-0.5)
        unit = squares()
        variance = np.zeros_like(unit)
        for first in range(0, min(total, _PROBES), _PROBES_AT_ONCE):
            normals[:] = signs * (numbers[:, None] % _PROBES == first + np.arange(_PROBES_AT_ONCE))
            colour()
            variance += squares()
        return np.asarray(np.sqrt(np.divide(variance, unit, np.zeros_like(unit), where=unit > 0)))

    def _scale(self, unknown: str) -> tuple[Callable[[], Array] | None, bool]:
        """Bind the capacity in the matrix over each sample's own, to which a reaction that damps
        adds. Return that unless it is 1, and whether it varies."""
        s, equation, u = (
            self._s,
            self._problem.equations[unknown],
            self._problem.placeholders.u[unknown],
        )
        space, typical, own, read = s.layout.spaces[unknown], [], [], Reads()
        drifts = [
            t for t in equation.terms if t.role == "drift" and not (t.reads.grad or t.reads.points)
        ]
        is_one = True
        for region in equation.regions if equation.evolves else ():
            m = capacity.expression if (capacity := equation.capacity(region.part)) else ONE
            rate = -sum((slope(t.value, u) for t in drifts if t.place == region.part), ZERO)
            v, dx = s.tests[unknown], space.at_nodes(space.dx(region.cells(space.domain)))
            typical += (s(m) * v * dx).integrals()
            own += ((s(m) + _DAMPING * s.k * ufl.max_value(s(rate), 0)) * v * dx).integrals()
            read |= reads(m, rate)
            is_one &= is_zero(rate) and not reads(m).varies
        if is_one:
            return None, False
        column = fem.assemble_vector(compile_form(ufl.Form(typical))).array.copy()
        column, block = space.layout.combine(column)[:, None], self._u.like()[unknown]
        assemble_own = self._assembler(ufl.Form(own), self._blocks, block)

        def scale() -> Array:
            assemble_own()
            return _finite(column / space.layout.combine(block))

        return scale, read.varies

    def _transposed(self, left: Assembled) -> Assembled:
        if self._layout.all(is_symmetric(left.matrix)):
            return left
        matrix = sparse.csr_array(left.matrix.T)
        return Assembled(matrix, self._layout.within_and_between(matrix)[0].sum(axis=1))


def _finite(values: Array) -> Array:
    """Put 0 for what is not finite, as a root's slope at 0 is, or a lane that is not in use."""
    if not np.isfinite(np.vdot(values, values)):
        np.nan_to_num(values, copy=False, posinf=0, neginf=0)
    return values
