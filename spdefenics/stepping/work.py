"""A count of what a level's scheme does, from which its cost follows without a clock."""

from collections import Counter
from collections.abc import Sequence

from spdefenics.blocks.block import Operation
from spdefenics.stepping.algebra import State, Sum

SOLVE, STATE = "solve", "state"


class Work:
    """Counts each operation as it runs, so that branches and iterations are counted rightly."""

    def __init__(self) -> None:
        self._kinds: list[Sequence[str]] = []
        self._runs: list[int] = []

    def counted(self, operation: Operation, loaded: Sum | None = None) -> Operation:
        """Return an operation that counts itself: the load of a sum, or else a solve."""
        index, runs = len(self._runs), self._runs
        runs.append(0)
        self._kinds.append(
            [SOLVE]
            if loaded is None
            else [STATE if isinstance(each, State) else each.role for _, each in loaded.summands]
        )

        def run() -> None:
            runs[index] += 1
            operation()

        return run

    def so_far(self) -> Counter[str]:
        """Return how many solves there were, and how many states and terms by role were loaded."""
        found = Counter[str]()
        for kinds, runs in zip(self._kinds, self._runs, strict=True):
            for kind in kinds:
                found[kind] += runs
        return found
