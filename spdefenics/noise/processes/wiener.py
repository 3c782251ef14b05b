"""One Wiener process, and its increments for every level that shares it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from spdefenics.blocks.block import Array, Operation, combination, in_turn, new_block, product
from spdefenics.model.time_grid import Ends, TimeGrid
from spdefenics.noise.processes.process import View
from spdefenics.noise.streams import Indices, Source, Stream, StreamName


class GaussianField(Protocol):
    """What a Wiener process needs of a `Field`."""

    copies: int

    @property
    def rows(self) -> int: ...

    @property
    def size(self) -> int: ...

    def local_normals(self) -> tuple[Indices, int] | None: ...

    def colour(self, normals: Array, out: Array) -> list[Operation]: ...


class Wiener:
    """Draws the normals of each finest step, sums them for longer steps, and colours them."""

    def __init__(
        self, source: Source, name: StreamName, views: Sequence[View[GaussianField]], width: int
    ) -> None:
        (finest, grid, _), copies = views[0], views[0].field.copies
        size = max(factors[0].shape[1] if factors else field.size for field, _, factors in views)
        indices = None
        if (share := finest.local_normals()) is not None:
            indices = (share[0] + share[1] * np.arange(copies)[:, None]).ravel()
        self._views, self._stream = views, source(name, copies * size, width, indices)
        self._path = BrownianPath(self._stream, grid)
        self.seek = self._path.seek

        normals = {grid: self._path.increment}
        self._summing: list[tuple[Ends, Ends, Array, Array]] = []
        for coarse in sorted(dict.fromkeys(view.grid for view in views), key=lambda g: -g.steps):
            if coarse not in normals:
                # Summing the longest shorter steps that fit, not the finest, saves most additions.
                part = next(finer for finer in reversed(normals) if finer.refines(coarse))
                normals[coarse] = total = new_block(copies * size, width)
                self._summing.append(
                    (grid.ends_of(part), part.ends_of(coarse), total, normals[part])
                )
        self.sums = list(normals.values())[1:]

        self._colouring: list[tuple[Ends, list[Operation]]] = []
        scratch = functools.cache(lambda rows, turn: new_block(rows, width))
        made: dict[tuple[GaussianField, TimeGrid], Array] = {}
        for view in views:
            if view[:2] not in made:
                made[view[:2]] = out = new_block(view.field.rows, width)
                colouring = _colouring(view, normals[view.grid], out, scratch)
                self._colouring.append((grid.ends_of(view.grid), colouring))
        self.increments = increments = [made[view[:2]] for view in views]
        drawn = self._stream.normals
        self._colouring_of_draw = functools.cache(
            lambda view: in_turn(_colouring(views[view], drawn, increments[view], scratch))
        )

    def advance(self, n: int) -> None:
        """Take the finest grid's step n."""
        self._path.draw(n)
        for addend_ends, total_ends, total, addend in self._summing:
            if n in addend_ends:
                if addend_ends.index(n) - 1 in total_ends:
                    np.copyto(total, addend)
                else:
                    total += addend
        for ends, operations in self._colouring:
            if n in ends:
                for operation in operations:
                    operation()

    def pieces(self, view: int, n: int, shares: Sequence[float]) -> Iterator[None]:
        """Divide a view's increment by the Brownian bridge."""
        finest, grid, out = self._views[0].grid, self._views[view].grid, self.increments[view]
        k, node = grid.size(own := finest.ends_of(grid).index(n)), grid.node(own)
        whole, rest, left = out.copy(), out.copy(), 1.0
        for piece, share in enumerate(shares[:-1]):
            scale = math.sqrt(k * share * (1 - share / left))
            self._stream.draw(node.root, node.inner_part(piece), scale)
            self._colouring_of_draw(view)()
            combination([(1.0, out), (share / left, rest)], out)()
            rest -= out
            left -= share
            yield
        out[:] = rest
        yield
        out[:] = whole


def _colouring(
    view: View[GaussianField], normals: Array, out: Array, scratch: Callable[[int, int], Array]
) -> list[Operation]:
    """Bind `out` = a view's field of the finest level's `normals`."""
    field, operations = view.field, []
    for given, copy in zip(*(np.split(x, field.copies) for x in (normals, out)), strict=True):
        for index, factor in enumerate(view.coupling):
            target = scratch(factor.shape[0], index % 2)
            operations.append(product(factor, given[: factor.shape[1]], target))
            given = target
        operations += field.colour(given[: field.size], copy)
    return operations


class BrownianPath:
    """Draws the `increment` of independent Brownian motions over any step of a grid, in any order.

    A root's increment is the stream's normals. Given the increment W over a node of size k, its
    left half has W/2 + Z √k/2, by the Brownian bridge, and its right half the rest. Z is the
    stream's part 2^depth + place. The last node of each depth is cached, so steps that are taken
    in order cost one draw each on average.
    """

    def __init__(self, stream: Stream, grid: TimeGrid) -> None:
        self._stream, self._grid = stream, grid
        self._steps_at_scale, self._scale = range(0), 1.0
        self._cached: dict[int, tuple[int, int]] = {}  # the root and the place, by depth
        if grid.depth:
            self.increment, *self._by_depth = (
                new_block(*stream.normals.shape) for _ in range(grid.depth + 2)
            )
        else:
            self.increment, self._by_depth = stream.normals, []

    def seek(self, first: int) -> None:
        """Make the block's columns the samples first, first + 1, …"""
        self._stream.seek(first)
        self._cached.clear()

    def draw(self, n: int) -> None:
        """Fill `increment` for step n."""
        if self._by_depth:
            self._descend(n)
            return
        if n not in self._steps_at_scale:
            self._steps_at_scale, self._scale = self._grid.alike(n), math.sqrt(self._grid.size(n))
        self._stream.draw(n, 0, self._scale)

    def _descend(self, n: int) -> None:
        (root, leaf_depth, leaf), stream = self._grid.node(n), self._stream
        for depth, increment in enumerate(self._by_depth[: leaf_depth + 1]):
            place, size = leaf >> leaf_depth - depth, self._grid.size(n) * 2 ** (leaf_depth - depth)
            if self._cached.get(depth) == (root, place):
                continue
            if depth == 0:
                stream.draw(root, 0, math.sqrt(size))
                np.copyto(increment, stream.normals)
            else:
                parent, is_right = self._by_depth[depth - 1], place % 2
                if self._cached.get(depth) != (root, place - is_right):
                    stream.draw(root, 2 ** (depth - 1) + place // 2, math.sqrt(size / 2))
                    np.multiply(parent, 0.5, out=increment)
                    increment += stream.normals
                if is_right:
                    np.subtract(parent, increment, out=increment)
            self._cached[depth] = root, place
        np.copyto(self.increment, self._by_depth[leaf_depth])
