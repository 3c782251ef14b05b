"""`System`: all that a scheme sees of the equation and of the mesh."""

import functools
import weakref
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from spdefenics.blocks.block import Array, Operation, in_turn, new_block, product
from spdefenics.blocks.factor import is_symmetric
from spdefenics.fem.layout import MeshLayout, Prolongation
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.transfer import injection, prolongation
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.stratonovich import obstacle
from spdefenics.model.terms import LINEAR
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.binding import Binding
from spdefenics.stepping.censor import Censor
from spdefenics.stepping.dirichlet import Dirichlet
from spdefenics.stepping.free_constants import free_constants
from spdefenics.stepping.jumps import DataJumps
from spdefenics.stepping.loads import Loads
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.step_solver import SolveContext, StepSolver
from spdefenics.stepping.step_terms import StepTerms

type Time = float | None
type Stage = State | None


class System:
    """The equation  mass(du) + operator(u) dt = drift(u) dt + noise(u),  for a block of samples.

    Its parts add, and multiply by numbers. `load` and `solver` turn such sums into operations,
    which take no arguments. A time `after` counts from the start of the step.

    Attributes:
        problem: The problem as it was stated.
        u: The solution. A step finds the old one there, and leaves the new one.
        k: The size of the step that is being bound or taken.
        step: The number of the step that is being taken, from 1.
        count: How many of the block's samples are in use.
        drawn: The random inputs' blocks, on the host's mesh. `random` has them on the level's own.
        on_new_inputs: What must be done again whenever those blocks have changed.
        notes: Warnings from the scheme, which the study passes on.
        layout: The rows of a state, and the reductions over them.
        bindings: The loads and solves that have been bound.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        resolution: Resolution,
        increments: Mapping[str, Array],
        width: int,
    ) -> None:
        self.problem, self.resolution = problem, resolution
        self.increments = {n: x for n, x in increments.items() if n not in problem.random}
        self.k, self.width = resolution.grid.size(1), width
        self.step = self.count = 0
        self.censor = Censor(width) if settings.failures == "censor" else None
        space, host = resolution.space, resolution.host
        self.layout = MeshLayout(problem, space)
        self.u = State(self.layout, width)
        self.team = space.team
        self.notes: list[str] = []
        self.bindings: list[Binding] = []
        self.scratches: list[State] = []
        self._scratches_taken = 0
        self.drawn = drawn = {name: increments[name] for name in problem.random}
        self.random, self.on_new_inputs = dict(drawn), list[Operation]()
        if host is not space and problem.random_fields:
            inject = injection(prolongation(space, host))
            for name in problem.random_fields:
                self.random[name] = new_block(space.dofs, width)
                self.on_new_inputs.append(product(inject, drawn[name], self.random[name]))
        self.dirichlet = Dirichlet(Symbols(problem, space, self.random), self.layout)
        this = weakref.proxy(self)  # a cycle would keep the blocks alive
        self.on_new_inputs.append(lambda: this.dirichlet.renew(this.count))
        to_host = Prolongation(self.layout, MeshLayout(problem, host))
        self._terms = terms = StepTerms(problem, settings, resolution, drawn)
        self.loads = Loads(terms.of_equation(), terms.symbols, self.increments, to_host)
        self.free_constants = free_constants(self.loads, self.u, self.dirichlet)
        self.context = SolveContext(
            self.dirichlet, self.free_constants, self.censor, resolution.options
        )
        self._solvers: dict[frozenset[tuple[object, float]], StepSolver] = {}

    @property
    def t(self) -> float:
        """The time at which the step began."""
        return float(self.loads.clock)

    def begin_step(self, step: int, count: int) -> None:
        """Set the clock for a step of the first `count` samples."""
        self.step, self.count = step, count
        if self.censor:
            self.censor.step = step
        self.loads.clock[()] = self.resolution.grid.time(step - 1)

    def use_step_size(self, k: float) -> None:
        """Make k the size of the steps that are bound or taken from now on."""
        self.k = self.loads.symbols.k.value[...] = k
        self._scratches_taken = 0  # so the bindings of all sizes share their scratch states

    def take_up_inputs(self, count: int) -> None:
        """Prepare for other samples' random inputs, of which the first `count` are in use."""
        self.count = count
        for operation in self.on_new_inputs:
            operation()

    def scratch(self) -> State:
        """Return room for another state. It starts at 0, and keeps its values between steps."""
        if self._scratches_taken == len(self.scratches):
            self.scratches.append(self.u.like())
        self._scratches_taken += 1
        return self.scratches[self._scratches_taken - 1]

    def mass(self, state: Sum | None = None, *, after: Time = None, at: Stage = None) -> Sum:
        """The mass matrix, or its product with a state. By default, that of the step's middle."""
        return self._linear("mass", state, self.k / 2 if after is None else after, at)

    def operator(self, state: Sum | None = None, *, after: Time = None, at: Stage = None) -> Sum:
        """The terms that are linear in the unknowns, or their product with a state.

        By default a product is taken at the step's start, and a matrix at its end. Coefficients
        that depend on the unknowns read the state `at`, by default `u`.
        """
        stiffness = self.stiffness(state, after=after, at=at)
        return stiffness + self.transport(state, after=after, at=at)

    def stiffness(self, state: Sum | None = None, *, after: Time = None, at: Stage = None) -> Sum:
        """The operator's share from a and robin."""
        return self._linear("stiffness", state, after, at)

    def transport(self, state: Sum | None = None, *, after: Time = None, at: Stage = None) -> Sum:
        """The operator's share from b and c."""
        return self._linear("transport", state, after, at)

    def _linear(self, role: str, states: Sum | None, after: Time, at: Stage) -> Sum:
        at = self.u if at is None else _single(at)
        if states is None:
            return Sum([(1.0, Part(role, None, self.k if after is None else after, at=at))])
        return Sum([(x, Part(role, _single(u), after or 0.0, at=at)) for x, u in states.summands])

    def drift(self, state: State, *, after: float = 0.0, corrected: bool = True) -> Sum:
        """f and the flux. If `corrected`, it is the drift of the equation's Itô form."""
        drift = Sum([(1.0, Part("drift", _single(state), after))])
        if not corrected or self.problem.calculus != "stratonovich":
            return drift
        if key := obstacle(self.problem.equations):
            raise InputError(
                f"{key}: this scheme needs the Itô form, whose correction is no plain term where "
                "a noise's factor moves with a gradient, an integral, a line without dt, or noise "
                'under div or on a boundary. Set run.scheme = "midpoint", which needs none.'
                + (" It keeps no bounds, so leave those out." if self.problem.bounds else "")
            )
        return drift + Sum([(1.0, Part("correction", state, after))])

    def noise(
        self, state: State, *, after: float = 0.0, increments: Mapping[str, Array] | None = None
    ) -> Sum:
        """g ΔW, with the step's own increments unless others are given."""
        return Sum([(1.0, Part("noise", _single(state), after, increments=increments))])

    def iterated_noise(self, state: State) -> Sum:
        """Milstein's term, ½ g ∂g/∂u (ΔW² − E ΔW²). Noise that does not commute is refused."""
        if not any(term.role == "iterated noise" for term in self.loads.terms):
            self.loads.add(self._terms.of_milstein())
        return Sum([(1.0, Part("iterated noise", _single(state)))])

    def reads_unknowns(self, role: str) -> bool:
        """Say whether the "drift", the "noise", the "mass" or the "operator" depends on them."""
        if roles := {"mass": LINEAR[:1], "operator": LINEAR[1:]}.get(role):
            return "unknowns" in self.loads.varying.uses(*roles)
        wanted = ("drift", "correction") if role == "drift" else (role,)
        terms = (term for term in self.loads.terms if term.role in wanted)
        return any(term.reads.unknowns or term.reads.integrals for term in terms)

    def only_decays(self) -> bool:
        """Say whether the operator surely has real eigenvalues that are not negative."""
        if not all(each.is_plain for each in self.problem.equations.values()):
            return False
        if not all(term.label == "a" for term in self.loads.varying.terms):
            return False
        found = self.loads.matrix({"stiffness": 1.0, "transport": 1.0})
        grows = found.row_sums.min() < -1e-12 * found.row_sums.max()
        return self.layout.all(is_symmetric(found.matrix) and not grows)

    def data_jump(self) -> bool:
        """Say whether f or the boundary's data jump in this step; in the first, u0 counts too."""
        return self._jumps(self.step)

    @property
    def data_may_jump(self) -> bool:
        """Whether `data_jump` may ever say so."""
        return self._jumps.are_possible

    @functools.cached_property
    def _jumps(self) -> DataJumps:
        resolution = self.resolution
        return DataJumps(self.problem, resolution.space, resolution.grid)

    def load(self, total: Sum, out: State) -> Operation:
        """Bind `out = total`, a sum of states and of parts at states."""
        return self._noted(Binding(self.loads.bind(total, out), total, out))

    def solver(
        self,
        left: Sum,
        rhs: State,
        out: State,
        *,
        after: float | Mapping[float, float] | None = None,
    ) -> Operation:
        """Bind the solve of `left out = rhs`, which uses up `rhs`. Equal matrices share a factor.

        `out` takes the Dirichlet data of the step's end, or of the time `after`, or their sum
        over several times with weights.
        """
        factors: defaultdict[str, float] = defaultdict(float)
        parts = []
        for factor, each in left.summands:
            if isinstance(each, State) or each.role not in LINEAR or each.state or rhs is out:
                raise InputError(
                    "run.scheme: s.solver(left, rhs, out) takes a matrix, such as "
                    "s.mass() + k * s.operator(), and two different states."
                )
            factors[each.role] += factor
            parts.append((factor, each))
        key = frozenset([*factors.items(), *self.loads.varying.factors(parts).items()])
        if key not in self._solvers:
            # Explicit terms lag in a step, so their sum says nothing of a line's solvability.
            checked = not (self.problem.static_reads.t or self.problem.static_reads.unknowns)
            self._solvers[key] = StepSolver(
                self.loads.linear(parts), self.layout.names, self.context, checked=checked
            )
        solve = self._solvers[key].bind(rhs.block, out.block)
        weights = after if isinstance(after, Mapping) else {self.k if after is None else after: 1}
        this = weakref.proxy(self)

        def solve_with_data() -> None:
            first, *rest = (share * this.dirichlet.at(this.t + t) for t, share in weights.items())
            solve(sum(rest, first), this.count)

        operation = (lambda: solve(None, this.count)) if self.dirichlet.is_zero else solve_with_data
        return self._noted(Binding([operation], left, out, rhs))

    def when(
        self,
        condition: Callable[[], bool],
        these: Sequence[Operation],
        otherwise: Sequence[Operation] = (),
    ) -> Operation:
        """Bind a choice that is made in each step, such as `lambda: s.step == 1`."""
        first, second = in_turn(these), in_turn(otherwise)

        def choice() -> None:
            (first if condition() else second)()

        vars(choice)["branches"] = [*these, *otherwise]
        return choice

    def note_equal(self, state: State, other: State) -> Operation:
        """Bind a note that the scheme has made `state` equal to `other` by means of its own."""
        return self._noted(Binding([], other, state, is_a_note=True))

    def _noted(self, binding: Binding) -> Binding:
        self.bindings.append(binding)
        return binding


def _single(state: object) -> State:
    if not isinstance(state, State):
        raise InputError(
            "run.scheme: a term is taken at a state, such as s.u. To use a sum, first put it in "
            "one: s.load(total, state), with state = s.scratch()."
        )
    return state
