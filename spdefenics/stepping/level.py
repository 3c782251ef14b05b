"""One level: a block of samples, on one mesh and under one scheme. It draws no random number."""

import copy
import weakref
from collections.abc import Mapping

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.binding import is_accountable
from spdefenics.stepping.constraints import Constraints
from spdefenics.stepping.initial import Initial
from spdefenics.stepping.resolution import Resolution as Resolution
from spdefenics.stepping.resolution import Scheme
from spdefenics.stepping.system import System


class Level:
    """Holds `u[unknown][dof, sample]`, and `on_host`, the same functions in the host's basis.

    `increments` are the blocks in which someone else puts each noise's ΔW before a step; those
    given for random inputs are `system.drawn`. `memory` holds the other blocks that the scheme
    carries from step to step. If it `lags`, the unknowns
    with no time derivative are right only after `catch_up`.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        resolution: Resolution,
        increments: Mapping[str, Array],
        width: int,
    ) -> None:
        self.system = s = System(problem, settings, resolution, increments, width)
        self.resolution, self.increments = resolution, s.increments
        self.grid, self.u = resolution.grid, s.u.by_unknown
        self._initial = Initial(s.u, s.loads, s.context)
        following = {*problem.static_unknowns, *problem.starts.values()}
        self.u0 = {name: u0 for name, u0 in self._initial.known.items() if name not in following}

        self._constraints = (
            Constraints(s.u, s.loads, s.context) if problem.static_unknowns else None
        )
        scheme = resolution.scheme
        by_size = {k: _bound(scheme, s, k) for k in self.grid.sizes}
        is_plain = all(is_accountable(op) for operations in by_size.values() for op in operations)
        self.is_accountable = getattr(scheme, "accountable", is_plain)
        drifts = self._constraints is not None and _may_drift(problem, scheme)
        self.lags = drifts and _may_wait(s, scheme)
        this = weakref.proxy(self)  # a cycle would keep the blocks alive
        if drifts and not self.lags:
            for operations in by_size.values():
                operations.append(lambda: this.settle(s.t + s.k, s.count))
        s.loads.forget_matrices()
        self.memory = [] if getattr(scheme, "memoryless", False) else [x.block for x in s.scratches]
        self.censor = s.censor
        self._settle_start: Operation = lambda: this.settle(0.0, s.count)
        if self.censor:
            self._settle_start = self.censor.around_step(self._settle_start, s.u.block, [])
            steps = {k: in_turn(operations) for k, operations in by_size.items()}
            guarded = self.censor.around_step(lambda: steps[s.k](), s.u.block, self.memory)
            by_size = {k: [guarded] for k in by_size}
            self.memory.append(self.censor.failed[None])

        hosted = {name: s.loads.prolongation.prolonged(name, u) for name, u in self.u.items()}
        self.on_host = {name: block for name, (block, _) in hosted.items()}
        prolongings = [operation for _, own in hosted.values() for operation in own]
        self._refresh = in_turn(prolongings)
        self._by_size = {k: operations + prolongings for k, operations in by_size.items()}
        self._take_size_of(1)

    @property
    def k(self) -> float:
        """The size of the step that was taken last, and at the start that of the first."""
        return self.system.k

    def _take_size_of(self, n: int) -> None:
        self.system.use_step_size(self.grid.size(n))
        self._steps_of_this_size, self._operations = self.grid.alike(n), self._by_size[self.k]

    def start(self, count: int) -> None:
        """Set the first `count` samples to U⁰."""
        self._take_size_of(1)
        for block in self.memory:
            block.fill(0)
        self._initial(count)
        for name, bounds in self.system.problem.bounds.items():
            bounds.require(name, self.u[name][:, :count], "u0 or on the boundary at t = 0")
        self.system.count = count
        if self.censor:
            self.censor.step = 1  # in which a sample counts as failed if it cannot even start
        self._settle_start()
        self._refresh()

    def advance(self, n: int, count: int) -> None:
        """Step from tₙ₋₁ to tₙ."""
        if n not in self._steps_of_this_size:
            self._take_size_of(n)
        self.system.begin_step(n, count)
        for operation in self._operations:
            operation()

    def settle(self, t: float, count: int) -> None:
        """Solve the lines without dt, for the other unknowns as they are."""
        if self._constraints:
            self._constraints(t, count)

    def catch_up(self) -> None:
        """Solve the lines without dt at the end of the last step, if steps leave them behind."""
        if self.lags:
            self.settle(self.system.t + self.k, self.system.count)
            self._refresh()

    def conform(self, t: float, count: int) -> None:
        """Put the Dirichlet data back, and solve the lines without dt."""
        s = self.system
        s.u.block[s.dirichlet.fixed] = s.dirichlet.at(t)
        self.settle(t, count)
        self._refresh()

    def refresh(self) -> None:
        """Bring `on_host` up to date after `u` was set from outside."""
        self._refresh()


def _bound(scheme: Scheme, s: System, k: float) -> list[Operation]:
    """Return the operations of a step of size k."""
    if s.problem.is_steady:
        return []
    s.use_step_size(k)
    operations = copy.copy(scheme).bind(s, k)  # what it notes on itself is for this binding alone
    if not isinstance(operations, list | tuple) or not all(map(callable, operations)):
        raise InputError(
            "run.scheme: bind(s, k) must return a list of operations, such as those of s.load "
            "and s.solver."
        )
    return list(operations)


def _may_drift(problem: Problem, scheme: object) -> bool:
    """Say whether the lines without dt may be off after a step."""
    if problem.is_steady:
        return problem.static_reads.t
    is_implicit = getattr(scheme, "ends_with_full_solve", False)
    return not is_implicit or problem.static_reads.t or bool(problem.static_reads.unknowns)


def _may_wait(s: System, scheme: object) -> bool:
    """Say whether no step reads the unknowns of those lines, nor relies on their checks."""
    is_read = s.problem.reads_of(s.problem.unknowns).unknowns & {*s.problem.static_unknowns}
    is_implicit = getattr(scheme, "ends_with_full_solve", False)
    return is_implicit and not (s.problem.is_steady or is_read or s.free_constants or s.censor)
