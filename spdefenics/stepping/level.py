"""One level: a block of samples, on one mesh and under one scheme. It draws no random number."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.binding import is_accountable
from spdefenics.stepping.bounds import Bounds
from spdefenics.stepping.constraints import Constraints
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.guard import prefers_halving
from spdefenics.stepping.halving import Halving
from spdefenics.stepping.held_walls import with_held_walls
from spdefenics.stepping.initial import Initial
from spdefenics.stepping.inner_steps import takes_inner_steps, without_chance
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import is_guarded, traits_of
from spdefenics.stepping.system import System

# Given a noise and the inner steps' shares, it puts their increments in place in turn.
type Divider = Callable[[str, Sequence[float]], Iterator[None]]


class Level:
    """Binds the scheme once for each step size of its `grid`, and takes the steps.

    Attributes:
        u: Each unknown's block [dof, sample]. `on_host` has them in the host's basis.
        u0: The starts that are stated and that all samples share, [dof].
        memory: The other blocks that last from step to step.
        bounds: What keeps the unknowns within their bounds, if they have any.
        halving: What divides the steps of a limited flow, if there is one.
        k: The size of the last step, and at the start that of the first.
        lags: Whether the unknowns of lines without dt are right only after `catch_up`.
        is_accountable: Whether outflow can follow the scheme.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        resolution: Resolution,
        increments: Mapping[str, Array],
        width: int,
    ) -> None:
        self.system = system = DiscreteSystem(problem, settings, resolution, increments, width)
        self.resolution, self.grid, self.u = resolution, resolution.grid, system.u.by_unknown
        self.increments, self.censor = system.increments, system.censor
        cursor, clock, size = system.cursor, system.loads.clock, system.loads.symbols.k.value
        self._cursor, self._clock, self._size = cursor, clock, size
        system.dirichlet.means.in_step = False
        self._initial = Initial(
            system.u, system.loads, system.context, is_guarded(settings, resolution.scheme)
        )
        following = {*problem.static_unknowns, *problem.starts.values()}
        self.u0 = {name: u0 for name, u0 in self._initial.known.items() if name not in following}
        self._solve_lines = solve_lines = _solver_of_lines(system)

        self.bounds = bounds = Bounds(system) if system.kept else None
        traits = traits_of(resolution.scheme)
        divides = takes_inner_steps(problem, settings, resolution.scheme)
        inner = system.inner_steps if divides else None
        self._inner = inner if inner and inner.sizes else None
        sizes = [*self.grid.sizes, *(inner.sizes if inner else ())]
        steps = {k: _step(system, bounds, k) for k in sizes}
        system.loads.forget_matrices()
        self.is_accountable = traits.accountable or all(map(is_accountable, steps.values()))
        self.memory = [] if traits.memoryless else [state.block for state in system.scratches]
        self.memory += [system.was_unsound] * is_guarded(settings, resolution.scheme)
        drifts = _lines_drift(problem, traits.ends_with_full_solve)
        self.lags = drifts and traits.ends_with_full_solve and not _steps_need_lines(system)
        ending = [lambda: solve_lines(float(clock + size), cursor.count)] * (
            drifts and not self.lags
        )
        steps = {k: step + ending for k, step in steps.items()}
        self.halving = None
        if (system.transport or prefers_halving(system)) and not problem.is_steady:
            ledgers = [bounds.limiter.ledger] if bounds else []
            self.halving = Halving(system, lambda k: _step(system, bounds, k) + ending, ledgers)
            steps = {k: [self.halving.around(step, k)] for k, step in steps.items()}
            self.memory += [system.transport.ranges] if system.transport else []

        self._solve_start: Operation = lambda: solve_lines(0.0, cursor.count)
        if censor := self.censor:
            self._solve_start = censor.around_step(self._solve_start, system.u.block, [])
            bare = {k: in_turn(step) for k, step in steps.items()}
            guarded = censor.around_step(lambda: bare[float(size)](), system.u.block, self.memory)
            steps = {k: [guarded] for k in steps}
            self.memory.append(censor.failed[None])

        self.on_host, prolongings = dict[str, Array](), list[Operation]()
        for name, u in self.u.items():
            self.on_host[name], operations = system.loads.prolongation.prolonged(name, u)
            prolongings += operations
        self.refresh = in_turn(prolongings)  # brings `on_host` up to date
        self._steps = {k: operations + prolongings for k, operations in steps.items()}
        self._take_size_of(1)

    def _take_size_of(self, n: int) -> None:
        self.k = self._size[...] = self.grid.size(n)
        self._of_this_size, self._operations = self.grid.alike(n), self._steps[self.k]

    def start(self, count: int) -> None:
        """Set the first `count` samples to U⁰."""
        self._take_size_of(1)
        for block in self.memory:
            block.fill(0)
        if self.bounds:
            self.bounds.limiter.ledger.fill(0)
        if self.system.transport:
            self.system.transport.start()
        self._initial(count)
        for name, bounds in self.system.problem.bounds.items():
            bounds.require(name, self.u[name][:, :count], "u0 or on the boundary at t = 0")
        self._cursor.count = count
        if self.censor:
            self.censor.step = 1  # a sample that cannot even start fails in the first step
        self._solve_start()
        self.refresh()

    def advance(self, n: int, count: int, divide: Divider | None = None) -> None:
        """Take step n, for the first `count` samples. `divide` shares the noises out
        between inner steps."""
        if n not in self._of_this_size:
            self._take_size_of(n)
        self._cursor.step, self._cursor.count, self._clock[()] = n, count, self.grid.time(n - 1)
        if self.censor:
            self.censor.step = n
        if self._inner and len(sizes := self._inner.of_step(n)) > 1:
            self._take_inner_steps(sizes, divide)
            return
        for operation in self._operations:
            operation()

    def _take_inner_steps(self, sizes: Sequence[float], divide: Divider | None) -> None:
        shares, start = [size / self.k for size in sizes], float(self._clock)
        problem = self.system.problem
        pieces = [
            divide(name, shares) if divide else without_chance(problem, increment, shares)
            for name, increment in self.increments.items()
        ]
        means = self.system.loads.symbols.means
        assert means is not None
        means.steps.cuts = cuts = tuple(itertools.accumulate(sizes, initial=start))
        try:
            for piece, (size, *_) in enumerate(zip(sizes, *pieces, strict=True)):
                self._cursor.piece, self._size[...], self._clock[()] = piece, size, cuts[piece]
                for operation in self._steps[size]:
                    operation()
        finally:
            self._cursor.piece, self._size[...], self._clock[()] = 0, self.k, start
            means.steps.cuts = ()

    def catch_up(self) -> None:
        """Solve the lines without dt at the end of the last step."""
        self._solve_lines(float(self._clock) + self.k, self._cursor.count)
        self.refresh()

    def conform(self, t: float, count: int) -> None:
        """Put the Dirichlet data back, and solve the lines without dt."""
        dirichlet = self.system.dirichlet
        self.system.u.block[dirichlet.fixed] = dirichlet.at(t)
        self._solve_lines(t, count)
        self.refresh()


def _step(system: DiscreteSystem, bounds: Bounds | None, k: float) -> list[Operation]:
    """Return the operations of the scheme's step of size k."""
    if system.problem.is_steady:
        return []
    system.loads.symbols.k.value[...] = k
    # A copy is bound, so what a scheme stores on itself belongs to this binding alone.
    operations = copy.copy(system.resolution.scheme).bind(System(system, k), k)
    if not isinstance(operations, list | tuple) or not all(map(callable, operations)):
        raise InputError(
            "run.scheme: bind(s, k) must return a list of operations, such as those of s.load "
            "and s.solver."
        )
    return with_held_walls(system, k, [bounds.around(operations)] if bounds else [*operations])


def _solver_of_lines(system: DiscreteSystem) -> Callable[[float, int], None]:
    """Return what solves the lines without dt at a time, for some first samples."""
    if not system.problem.static_unknowns:
        return lambda t, count: None
    return Constraints(system)


def _lines_drift(problem: Problem, ends_with_full_solve: bool) -> bool:
    """Say whether a step may leave the lines without dt unsolved."""
    if not problem.static_unknowns:
        return False
    reads = problem.static_reads
    if problem.is_steady:
        return reads.t
    return not ends_with_full_solve or reads.t or bool(reads.unknowns)


def _steps_need_lines(system: DiscreteSystem) -> bool:
    """Say whether each step reads the unknowns of those lines, or needs their solve's checks."""
    problem = system.problem
    is_read = problem.reads_of(problem.unknowns).unknowns & {*problem.static_unknowns}
    return bool(problem.is_steady or is_read or system.free_constants or system.censor)
