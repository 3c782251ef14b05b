"""What a scheme has bound. A `Ledger` follows it, and its cost is counted without a clock."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from spdefenics.blocks.block import Operation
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


def work_done(bindings: Iterable[Binding]) -> Counter[str]:
    """Return how many solves there were, and how many states and terms by role were loaded."""
    found = Counter[str]()
    for binding in bindings:
        if binding.rhs is not None:
            found[SOLVE] += binding.runs
        elif not binding.is_a_note:
            for _, each in binding.total.summands:
                found[STATE if isinstance(each, State) else each.role] += binding.runs
    return found


def is_accountable(operation: Operation) -> bool:
    """Say whether an operation is made of bindings alone."""
    branches = getattr(operation, "branches", None)
    return all(map(is_accountable, branches)) if branches else isinstance(operation, Binding)
