"""What the time loop asks of a noise."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from spdefenics.blocks.block import Array, Matrix
from spdefenics.model.time_grid import TimeGrid


class View[Field](NamedTuple):
    """How a level sees a noise. `coupling` takes the finest level's normals to its own."""

    field: Field
    grid: TimeGrid
    coupling: Sequence[Matrix] = ()


class Process(Protocol):
    """One path of a noise for each sample of a block, as several levels see it.

    The path depends on the stream, the sample and the finest grid's roots alone. `Field.process`
    makes it.

    Attributes:
        increments: The block for each view, which is new whenever that view's step ends.
        sums: What has been drawn of the longer steps so far; a checkpoint holds these.
    """

    increments: list[Array]
    sums: list[Array]

    def seek(self, first: int) -> None:
        """Make the block's columns the samples first, first + 1, …"""

    def advance(self, n: int) -> None:
        """Take the finest grid's step n."""

    def pieces(self, view: int, n: int, shares: Sequence[float]) -> Iterator[None]:
        """Divide a view's step that step n has ended. Put each share's increment in the view's
        block in turn, and at last the whole again, which is their sum."""
