"""What the time loop asks of a noise."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

from spdefenics.blocks.block import Array, Matrix

if TYPE_CHECKING:
    from spdefenics.noise.fields import Field

type View = tuple[
    "Field", int, Sequence[Matrix]
]  # a field, the fine steps in its step, its coupling


class Process(Protocol):
    """One path of a noise for each sample of a block, as several levels see it.

    The path depends on the stream's name, the sample and the step alone. `Field.process` makes it.

    Attributes:
        increments: The block for each view, which is new whenever that view's step ends.
        sums: What has been drawn of the longer steps so far; a checkpoint holds these.
        seek: Makes the block's columns the samples first, first + 1, …
    """

    increments: list[Array]
    sums: dict[int, Array]
    seek: Callable[[int], None]

    def advance(self, n: int) -> None:
        """Take the fine step from n − 1 to n."""
