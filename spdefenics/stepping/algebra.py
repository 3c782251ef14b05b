"""The sums that a scheme writes. They hold no numbers: `System` turns them into operations."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from spdefenics.blocks.block import Array, new_block


class Sum:
    """A linear combination of states and parts of the equation."""

    __array_ufunc__ = None  # lets a NumPy number be the factor

    def __init__(self, summands: Sequence[tuple[float, "State | Part"]] = ()) -> None:
        self.summands = [(factor, each) for factor, each in summands if factor]

    def __add__(self, other: "Sum") -> "Sum":
        if not isinstance(other, Sum):
            return NotImplemented
        return Sum([*self.summands, *other.summands])

    def __mul__(self, factor: float) -> "Sum":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Sum([(float(factor) * own, each) for own, each in self.summands])

    __rmul__ = __mul__

    def __sub__(self, other: "Sum") -> "Sum":
        return self + -other

    def __neg__(self) -> "Sum":
        return -1.0 * self

    def __truediv__(self, divisor: float) -> "Sum":
        return self * (1 / divisor)


class State(Sum):
    """Values of all unknowns for a block of samples. `state[name]` is an array [dof, sample]."""

    def __init__(self, unknowns: Sequence[str], dofs: int, width: int) -> None:
        self.block = new_block(len(unknowns) * dofs, width)
        self.by_unknown = dict(zip(unknowns, np.split(self.block, len(unknowns)), strict=True))

    @property
    def summands(self) -> list[tuple[float, "State | Part"]]:  # type: ignore[override]
        return [(1.0, self)]

    def __getitem__(self, unknown: str) -> Array:
        return self.by_unknown[unknown]


@dataclass(frozen=True, eq=False)
class Part:
    """The terms of one role: at a state, or with none their matrix.

    `after` is the time since the step began. `increments` replaces the step's own. A linear term's
    coefficients read the state `at`.
    """

    role: str
    state: State | None = None
    after: float = 0.0
    corrected: bool = True
    increments: Mapping[str, Array] | None = None
    at: State | None = None
