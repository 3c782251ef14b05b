"""`System`: all that a scheme sees of the equation and of the mesh."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from spdefenics.blocks.block import Array, Operation
from spdefenics.blocks.factor import is_symmetric
from spdefenics.model.stratonovich import obstacle
from spdefenics.model.terms import LINEAR
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.binding import Binding, Branch
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.kept import has_bare_root

type Time = float | None
type Stage = State | None


class System:
    """The equation  mass(du) + operator(u) dt = drift(u) dt + noise(u),  for a block of samples.

    Its parts add, and multiply by numbers. `load` and `solver` turn such sums into operations,
    which take no arguments. A time `after` counts from the start of the step.

    Attributes:
        problem: The problem as it was stated.
        u: The solution. A step finds the old one there, and leaves the new one.
        k: The size of the steps that are being bound.
        width: The number of samples in a block.
        discrete: What lies beneath, for the built-in schemes.
    """

    def __init__(self, discrete: DiscreteSystem, k: float) -> None:
        self.discrete, self.k, self._loads = discrete, k, discrete.loads
        self.problem, self.u, self.width = discrete.problem, discrete.u, discrete.width
        self._scratch_numbers = itertools.count()

    @property
    def step(self) -> int:
        """The number of the step that is being taken, from 1."""
        return self.discrete.cursor.step

    @property
    def count(self) -> int:
        """How many of the block's samples are in use."""
        return self.discrete.cursor.count

    @property
    def t(self) -> float:
        """The time at which the step began."""
        return float(self._loads.clock)

    def scratch(self) -> State:
        """Return room for another state. It starts at 0, and keeps its values between steps.

        The nth call gives the same state for steps of every size.
        """
        scratches, number = self.discrete.scratches, next(self._scratch_numbers)
        if number == len(scratches):
            scratches.append(self.u.like())
        return scratches[number]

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
        if after is None:
            after = self.k if states is None else 0.0
        matrix = Part(role, after=after, at=at, inwards=np.sign(self.k / 2 - after))
        if states is None:
            return Sum([(1.0, matrix)])
        return Sum([(x, replace(matrix, state=_single(u))) for x, u in states.summands])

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
        if not any(term.role == "iterated noise" for term in self._loads.terms):
            self._loads.add(self.discrete.terms.of_milstein())
        return Sum([(1.0, Part("iterated noise", _single(state)))])

    def expands_noise(self) -> bool:
        """Say whether the noise has terms of weak order 2, which `iterated_noise` then gives."""
        if not any(term.role == "iterated noise" for term in self._loads.terms):
            is_unsound = has_bare_root(self.problem, self.discrete.kept)
            if is_unsound or not (terms := self.discrete.terms.of_order_2()):
                return False
            self._loads.add(terms)
        return True

    def has_drift(self) -> bool:
        """Say whether `drift` is other than 0."""
        roles = {term.role for term in self._loads.terms}
        return "drift" in roles or self.reads_unknowns("drift")

    def reads_unknowns(self, role: str) -> bool:
        """Say whether the "drift", the "noise", the "mass" or the "operator" depends on them."""
        if roles := {"mass": LINEAR[:1], "operator": LINEAR[1:]}.get(role):
            return self._loads.varying.read_unknowns(*roles)
        wanted = ("drift", "correction") if role == "drift" else (role,)
        terms = (term for term in self._loads.terms if term.role in wanted)
        return any(term.reads.unknowns or term.reads.integrals for term in terms)

    def only_decays(self) -> bool:
        """Say whether the operator surely has real eigenvalues that are not negative."""
        if not all(equation.is_plain for equation in self.problem.equations.values()):
            return False
        if not all(term.label == "a" for term in self._loads.varying.terms):
            return False
        operator = self._loads.matrix({"stiffness": 1.0, "transport": 1.0})
        grows = operator.row_sums.min() < -1e-12 * operator.row_sums.max()
        return self.u.layout.all(is_symmetric(operator.matrix) and not grows)

    def data_jump(self) -> bool:
        """Say whether f or the boundary's data jump in this step; in the first, u0 counts too."""
        return self.discrete.cursor.piece == 0 and self.discrete.data_jumps(self.step)

    def load(self, total: Sum, out: State) -> Operation:
        """Bind `out = total`, a sum of states and of parts at states."""
        return self._noted(Binding(self._loads.bind(total, out), total, out))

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
        parts = [(factor, part) for factor, part in left.summands if isinstance(part, Part)]
        is_matrix = all(part.role in LINEAR and not part.state for _, part in parts)
        if not is_matrix or len(parts) < len(left.summands) or rhs is out:
            raise InputError(
                "run.scheme: s.solver(left, rhs, out) takes a matrix, such as "
                "s.mass() + k * s.operator(), and two different states."
            )
        solve = self.discrete.solver(parts).bind(rhs.block, out.block)
        weights = after if isinstance(after, Mapping) else {self.k if after is None else after: 1}
        dirichlet, cursor, clock = self.discrete.dirichlet, self.discrete.cursor, self._loads.clock

        def solve_with_data() -> None:
            first, *rest = (share * dirichlet.at(float(clock) + t) for t, share in weights.items())
            solve(sum(rest, first), cursor.count)

        operation = (lambda: solve(None, cursor.count)) if dirichlet.is_zero else solve_with_data
        return self._noted(Binding([operation], left, out, rhs))

    def when(
        self,
        condition: Callable[[], bool],
        these: Sequence[Operation],
        otherwise: Sequence[Operation] = (),
    ) -> Operation:
        """Bind a choice that is made in each step, such as `lambda: s.step == 1`."""
        return Branch(condition, these, otherwise)

    def note_equal(self, state: State, other: State) -> Operation:
        """Bind a note that the scheme has made `state` equal to `other` by means of its own."""
        return self._noted(Binding([], other, state, is_a_note=True))

    def _noted(self, binding: Binding) -> Binding:
        self.discrete.bindings.append(binding)
        for follow in self.discrete.on_binding:
            follow(binding)
        return binding


def _single(state: object) -> State:
    if not isinstance(state, State):
        raise InputError(
            "run.scheme: a term is taken at a state, such as s.u. To use a sum, first put it in "
            "one: s.load(total, state), with state = s.scratch()."
        )
    return state
