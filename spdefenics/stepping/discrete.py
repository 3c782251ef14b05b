"""The equation on one mesh, for a block of samples. No scheme and no step size enters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, Operation, new_block, product
from spdefenics.fem.layout import MeshLayout, Prolongation
from spdefenics.fem.means import Means
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.transfer import injection, prolongation
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.stepping.algebra import Part, State
from spdefenics.stepping.binding import Account, Binding
from spdefenics.stepping.censor import Breakdowns, Censor
from spdefenics.stepping.dirichlet import Dirichlet
from spdefenics.stepping.free_constants import free_constants
from spdefenics.stepping.inner_steps import InnerSteps
from spdefenics.stepping.jumps import DataJumps
from spdefenics.stepping.kept import kept_bounds
from spdefenics.stepping.loads import Loads
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import Roughness, orders_of
from spdefenics.stepping.step_solver import SolveContext, StepSolver
from spdefenics.stepping.step_terms import StepTerms
from spdefenics.stepping.transport import limited_transport


@dataclass
class Cursor:
    """The step that is being taken, from 1, and how many of the block's samples are in use.

    Operations hold this and not its owner, since a cycle of references would keep blocks alive.
    """

    step: int = 0
    count: int = 0
    piece: int = 0  # which of the step's inner steps, from 0
    parts: int = 1  # into how many that one has been halved


class Postponed(NamedTuple):
    """Some samples that are to take so many shorter `steps` from the state `old`; others have 0."""

    steps: Array
    old: Array


def _means(
    problem: Problem, settings: Settings, resolution: Resolution, measures: set[str]
) -> Means | None:
    if settings.plain:
        return None
    orders = orders_of(resolution.scheme, Roughness(2.0, multiplicative=False, present=False))
    return Means(problem, resolution.grid, measures, has_slopes=orders.weak > 1)


class DiscreteSystem:
    """The state, the terms and the solvers that the steps of all sizes share.

    Attributes:
        increments: The blocks in which someone else puts each noise's ΔW before a step.
        kept: How the steps keep the unknowns within bounds, stated or inferred.
        bounds: The ranges that every sample surely has, by unknown.
        rejections: Tests that return the samples whose step was not sound.
        breakdowns: The samples for which a guarded step has broken down.
        robust: The robust step, by whether it is limited, once a sample has needed it.
        was_unsound: [1, sample]: 1 where the guard rejected the last step.
        postponed: What the guard has left to `Halving`.
        most_parts: The most shorter steps that it has asked for in place of one.
        spares: States in which it tries things.
        accounts: What has left through walls, where that is observed.
        near_bounds: If ΔW is fitted to bounds, for g at the step's old state: where, [dof, sample].
        drawn: The random inputs' blocks, on the host's mesh. `random` has them on the level's own.
        transport: The limiter of flows, if the mesh may need one.
        wanted: The samples for which the step that is being taken counts.
        on_binding: What is told of each later binding.
        scratches: The states that the scheme has asked for.
        bindings: The loads and solves that it has bound.
        notes: Its warnings, which the study passes on.
        measures: What is done beyond the scheme's plain recursion, in a few words each.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        resolution: Resolution,
        increments: Mapping[str, Array],
        width: int,
    ) -> None:
        self.problem, self.resolution, self.width = problem, resolution, width
        self.settings, self.measures = settings, set[str]()
        self.kept = kept = kept_bounds(problem, settings, resolution)
        self.bounds = problem.bounds | {n: x.range for n, x in kept.items() if x.is_certain}
        is_matched = any(unknown.is_matched for unknown in kept.values())
        self.near_bounds = np.zeros((resolution.space.dofs, width), bool) if is_matched else None
        self.rejections: list[Callable[[], NDArray[np.bool_]]] = []
        space, host = resolution.space, resolution.host
        self.layout = MeshLayout(problem, space)
        self.u, self.cursor = State(self.layout, width), Cursor()
        self.censor = Censor(width) if settings.failures == "censor" else None
        self.breakdowns, self.accounts = Breakdowns(width, self.censor), list[Account]()
        self.robust: dict[bool, Any] = {}
        self.was_unsound, self.most_parts = new_block(1, width), 1.0
        self.postponed, self.spares = list[Postponed](), list[State]()
        self.scratches, self.bindings, self.notes = list[State](), list[Binding](), list[str]()
        self.on_binding: list[Callable[[Binding], None]] = []

        self.increments = {name: x for name, x in increments.items() if name not in problem.random}
        self.drawn = {name: increments[name] for name in problem.random}
        self.random, self._injections = dict(self.drawn), list[Operation]()
        if host is not space and problem.random_fields:
            inputs = self.layout.of_inputs
            inject = injection(prolongation(inputs, host.of_degree(inputs.degree)))
            for name in problem.random_fields:
                self.random[name] = new_block(inputs.dofs, width)
                self._injections.append(product(inject, self.drawn[name], self.random[name]))

        self.means = means = _means(problem, settings, resolution, self.measures)
        self.dirichlet = Dirichlet(Symbols(problem, space, self.random, means))
        self.terms = terms = StepTerms(problem, settings, resolution, self.drawn, means)
        to_host = Prolongation(self.layout, terms.symbols.layout)
        clock = means.steps.clock if means else None
        self.loads = Loads(terms.of_equation(), terms.symbols, self.increments, to_host, clock)
        self.transport = limited_transport(self.loads, terms, self.u, self.dirichlet)
        if self.transport:
            self.loads = self.transport.in_place_of(self.loads)
            self.measures.add(self.transport.measure)
        self.wanted = np.ones(width, bool)
        self.free_constants = free_constants(self.loads, self.u, self.dirichlet)
        self.context = SolveContext(
            self.dirichlet, self.free_constants, self.censor, resolution.options, self.bounds
        )
        self._solvers: dict[frozenset[tuple[object, float]], StepSolver] = {}

    @property
    def is_limited(self) -> bool:
        """Whether the drifts that are bound now have limited transport."""
        return self.transport is not None and self.transport.is_on

    @property
    def in_use(self) -> NDArray[np.bool_]:
        """The samples that are `wanted`, exist and have not failed."""
        used = self.wanted & (np.arange(self.width) < self.cursor.count)
        return used & self.censor.alive if self.censor else used

    def take_up_inputs(self, count: int) -> None:
        """Prepare for other samples' random inputs, of which the first `count` are in use."""
        self.cursor.count = count
        for inject in self._injections:
            inject()
        self.dirichlet.renew(count)

    def solver(self, parts: Sequence[tuple[float, Part]]) -> StepSolver:
        """Return the solver of a sum of matrices. Equal sums share one."""
        roles = {part.role for _, part in parts}
        factors = {role: sum(x for x, part in parts if part.role == role) for role in roles}
        key = frozenset([*factors.items(), *self.loads.varying.factors(parts).items()])
        if key not in self._solvers:
            # Explicit terms lag in a step, so their sum says nothing of a line's solvability.
            checked = not (self.problem.static_reads.t or self.problem.static_reads.unknowns)
            context = replace(self.context, censor=self.breakdowns)
            self._solvers[key] = StepSolver(
                self.loads.linear(parts), self.layout.names, context, checked=checked
            )
        return self._solvers[key]

    @cached_property
    def inner_steps(self) -> InnerSteps:
        """Says how the steps are divided."""
        return InnerSteps(self.problem, self.resolution, self.data_jumps)

    @cached_property
    def data_jumps(self) -> DataJumps:
        """Says in which steps the data jump."""
        space, grid = self.resolution.space, self.resolution.grid
        return DataJumps(self.problem, space, grid, self.dirichlet.means)
