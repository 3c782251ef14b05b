"""What a scheme has bound. Outflow follows it, and its cost is counted without a clock."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from spdefenics.blocks.block import Array, Operation
from spdefenics.stepping.algebra import State, Sum

SOLVE, STATE = "solve", "state"


@dataclass(eq=False)
class Binding:
    """`out = total`, or with `rhs` the solve of `total out = rhs`, as `operations` in turn.

    It counts its `runs`, so that branches and iterations are counted rightly. One that
    `is_a_note` only says what the scheme has done by means of its own.
    """

    operations: list[Operation]
    total: Sum
    out: State
    rhs: State | None = None
    is_a_note: bool = False
    runs: int = 0

    def __call__(self) -> None:
        self.runs += 1
        for operation in self.operations:
            operation()

    def surround(self, before: Sequence[Operation], after: Sequence[Operation] = ()) -> None:
        """From now on, run other operations with it. They must change no state."""
        self.operations = [*before, *self.operations, *after]


@dataclass(eq=False)
class Branch:
    """Runs `these` if `condition()` holds, and else the others."""

    condition: Callable[[], bool]
    these: Sequence[Operation]
    otherwise: Sequence[Operation]

    def __call__(self) -> None:
        for operation in self.these if self.condition() else self.otherwise:
            operation()


class Meter(Protocol):
    """Measures what leaves through a wall, by sample, in a step that keeps its own books."""

    def rate(self, total: Sum) -> Callable[[], Array]:
        """Bind what returns the loss through the wall's terms, in a sum of parts at states."""

    def withheld(self, load: Array) -> Array:
        """Return the loss of a load that no row has stored: its sum over the wall's held rows."""


class Account(NamedTuple):
    """What has been `lost` through a wall, by sample. Whoever puts a state back must put this back.

    `meter` makes the wall's meter for any `DiscreteSystem` of the same level.
    """

    lost: Array
    meter: Callable[[Any], Meter]


def work_done(bindings: Iterable[Binding]) -> Counter[str]:
    """Return how many solves there were, and how many states and terms by role were loaded."""
    work = Counter[str]()
    for binding in bindings:
        if binding.rhs is not None:
            work[SOLVE] += binding.runs
        elif not binding.is_a_note:
            for _, part in binding.total.summands:
                work[STATE if isinstance(part, State) else part.role] += binding.runs
    return work


def is_accountable(operations: Iterable[Operation]) -> bool:
    """Say whether operations are made of bindings alone."""
    return all(
        is_accountable([*operation.these, *operation.otherwise])
        if isinstance(operation, Branch)
        else isinstance(operation, Binding)
        for operation in operations
    )
