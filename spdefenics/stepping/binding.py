"""A system that notes what a scheme binds, so that a `Ledger` can follow it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from spdefenics.blocks.block import Operation
from spdefenics.stepping.algebra import State, Sum
from spdefenics.stepping.system import System


@dataclass(eq=False)
class Binding:
    """`out = total`, or with `rhs` the solve of `total out = rhs`, as `operations` in turn."""

    operations: list[Operation]
    total: Sum
    out: State
    rhs: State | None = None

    def __call__(self) -> None:
        for operation in self.operations:
            operation()


class NotingSystem(System):
    """What a scheme is given. Its loads and solves are `bindings`."""

    @functools.cached_property
    def bindings(self) -> list[Binding]:
        return []

    def load(self, total: Sum, out: State) -> Operation:
        return self._noted(Binding([super().load(total, out)], total, out))

    def solver(self, left: Sum, rhs: State, out: State, **options: Any) -> Operation:
        return self._noted(Binding([super().solver(left, rhs, out, **options)], left, out, rhs))

    def when(
        self,
        condition: Callable[[], bool],
        these: Sequence[Operation],
        otherwise: Sequence[Operation] = (),
    ) -> Operation:
        choice = super().when(condition, these, otherwise)
        vars(choice)["branches"] = [*these, *otherwise]
        return choice

    def note_equal(self, state: State, other: State) -> Operation:
        """Bind a note that the scheme has made `state` equal to `other` by means of its own."""
        return self._noted(Binding([], other, state))

    def _noted(self, binding: Binding) -> Binding:
        self.bindings.append(binding)
        return binding


def is_accountable(operation: Operation) -> bool:
    """Say whether an operation is made of bindings alone."""
    branches = getattr(operation, "branches", None)
    return all(map(is_accountable, branches)) if branches else isinstance(operation, Binding)
