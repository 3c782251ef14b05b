"""One Wiener process, and its increments for every level that shares it."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from spdefenics.blocks.block import Array, Operation, new_block, product
from spdefenics.noise.processes.process import View
from spdefenics.noise.streams import Stream


class Wiener:
    """Draws the normals of each fine step of size `step`, sums them for longer steps, colours them.

    `increments[i]` is the block for `views[i]`; it is new whenever that view's step ends.
    """

    def __init__(
        self, name: tuple[int, ...], views: Sequence[View], step: float, width: int
    ) -> None:
        size = max(factors[0].shape[1] if factors else field.size for field, _, factors in views)
        copies, own = views[0][0].copies, views[0][0].own_normals()
        indices = None if own is None else (own[0] + own[1] * np.arange(copies)[:, None]).ravel()
        self._stream = Stream(name, copies * size, width, np.sqrt(step), indices)
        self.sums: dict[int, Array] = {}
        self._summing: list[tuple[int, int, Array, Array]] = []
        normals = {1: self._stream.normals}
        for stride in sorted({stride for _, stride, _ in views} - {1}):
            # Summing the longest shorter steps that fit, not the finest, saves most additions.
            part = max(shorter for shorter in normals if stride % shorter == 0)
            normals[stride] = self.sums[stride] = new_block(copies * size, width)
            self._summing.append((stride, part, normals[stride], normals[part]))

        self._colouring: list[tuple[int, list[Operation]]] = []
        scratch = functools.cache(lambda rows, turn: new_block(rows, width))
        made: dict[tuple[object, int], Array] = {}
        for field, stride, factors in views:
            if (field, stride) in made:
                continue
            made[field, stride], operations = new_block(field.rows, width), []
            for source, out in zip(
                np.split(normals[stride], copies),
                np.split(made[field, stride], copies),
                strict=True,
            ):
                for index, factor in enumerate(factors):
                    target = scratch(factor.shape[0], index % 2)
                    operations.append(product(factor, source[: factor.shape[1]], target))
                    source = target
                operations += field.colour(source[: field.size], out)
            self._colouring.append((stride, operations))
        self.increments = [made[field, stride] for field, stride, _ in views]
        self.seek: Callable[[int], None] = self._stream.seek

    def advance(self, n: int) -> None:
        """Take the fine step from n − 1 to n."""
        self._stream.draw(n)
        for stride, part, total, addend in self._summing:
            if n % stride == part:
                np.copyto(total, addend)
            elif n % part == 0:
                total += addend
        for stride, operations in self._colouring:
            if n % stride == 0:
                for operation in operations:
                    operation()
