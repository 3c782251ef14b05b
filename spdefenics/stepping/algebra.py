"""The sums that a scheme writes. They hold no numbers: `System` turns them into operations."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from spdefenics.blocks.block import Array, new_block
from spdefenics.runtime.layout import Layout


class Sum:
    """A linear combination of states and parts of the equation."""

    __array_ufunc__ = None  # lets a NumPy number be the factor

    def __init__(self, summands: Sequence[tuple[float, "State | Part"]] = ()) -> None:
        self.summands = [(factor, summand) for factor, summand in summands if factor]

    def __add__(self, other: "Sum") -> "Sum":
        if not isinstance(other, Sum):
            return NotImplemented
        return Sum([*self.summands, *other.summands])

    def __mul__(self, factor: float) -> "Sum":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Sum([(float(factor) * weight, summand) for weight, summand in self.summands])

    __rmul__ = __mul__

    def __sub__(self, other: "Sum") -> "Sum":
        return self + -other

    def __neg__(self) -> "Sum":
        return -1.0 * self

    def __truediv__(self, divisor: float) -> "Sum":
        return self * (1 / divisor)


class State(Sum):
    """Values of all unknowns for a block of samples. `state[name]` is an array [dof, sample]."""

    def __init__(self, layout: Layout, width: int) -> None:
        self.layout, self.block = layout, new_block(layout.size, width)
        self.by_unknown = layout.split(self.block)

    def like(self) -> "State":
        """Return another state of the same shape, which starts at 0."""
        return State(self.layout, self.block.shape[1])

    @property
    def summands(self) -> list[tuple[float, "State | Part"]]:  # type: ignore[override]
        return [(1.0, self)]

    def __getitem__(self, unknown: str) -> Array:
        return self.by_unknown[unknown]


@dataclass(frozen=True, eq=False)
class Part:
    """The terms of one role: at a state, or with none their matrix.

    `after` is the time since the step began. `increments` replaces the step's own. A linear term's
    coefficients read the state `at`, and a time that is moved a little `inwards`: -1, 0 or 1.
    """

    role: str
    state: State | None = None
    after: float = 0.0
    increments: Mapping[str, Array] | None = None
    at: State | None = None
    inwards: float = 1


def residual(u: State) -> Sum:
    """Return drift(u) − operator(u), which vanishes on a line without dt."""
    operator = [(-1.0, Part(role, u, at=u)) for role in ("stiffness", "transport")]
    return Sum([(1.0, Part("drift", u)), *operator])
