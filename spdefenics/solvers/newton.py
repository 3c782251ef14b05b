"""Newton's method for a block of samples, given nothing but the residual.

The Jacobians of all samples come from differences, a few evaluations of the block in all. So the
method needs no form of its own, and suits any term.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from spdefenics.blocks.block import Array
from spdefenics.solvers.solver import Rows, SolveFailed

TOLERANCE = 1e-10  # of the last correction, relative to the solution

_ITERATIONS, _HALVINGS = 200, 80
_ROUNDING = 1e-7  # a correction this small need not lower the residual any more


class Newton:
    """Solves `residual()[rows] = 0` for `u[rows]`. `neighbours` couples one unknown's dofs.

    With a `border` (C, B), it solves residual = Bᵀ λ with C u = 0.
    """

    def __init__(
        self,
        residual: Callable[[], Array],
        u: Array,
        rows: Rows,
        neighbours: sparse.csr_array,
        border: tuple[sparse.csr_array, sparse.csr_array] | None,
    ) -> None:
        self._residual, self._u, self._rows = residual, u, rows
        pattern = sparse.kron(np.ones((len(u) // neighbours.shape[0],) * 2), neighbours, "csr")
        self._entries = sparse.coo_array(pattern[rows][:, rows])
        self._colours = _colours(sparse.csr_array(self._entries))
        self._laplacian = _laplacian(neighbours, len(u))[rows][:, rows]
        self._border = border and [each[:, rows] for each in border]

    def __call__(self, lanes: NDArray[np.intp], *, go_on: bool = False) -> NDArray[np.intp]:
        """Solve for some samples, from their present values, and return those with no solution.

        Unless it is to `go_on`, it stops at the first of them.
        """
        u, rows, lost = self._u, self._rows, lanes[:0]
        floor = 1e-6 * abs(u[rows]).max(axis=0)  # for a solution that is 0
        for _ in range(_ITERATIONS):
            start, residual = u[rows], self._residual()[rows]
            if len(bad := lanes[~np.isfinite(residual[:, lanes]).all(axis=0)]):
                raise SolveFailed(
                    int(bad[0]), row=int(rows[np.isfinite(residual[:, bad[0]]).argmin()])
                )
            steps, offsets = self._steps(start, residual, lanes)
            size = abs(steps).max(axis=0) / np.maximum(abs(start).max(axis=0), floor + 1e-300)
            taken = self._search(start, steps, offsets, residual - offsets, lanes, size)
            if len(stuck := lanes[~taken[lanes]]):
                if not go_on:
                    return stuck
                lost, lanes, u[np.ix_(rows, stuck)] = np.append(lost, stuck), lanes[taken[lanes]], 0
            if not len(lanes := lanes[size[lanes] > TOLERANCE]):
                break
            small = size[lanes] <= _ROUNDING
            settled = _norms(self._residual()[rows] - offsets) >= _norms(residual - offsets) / 2
            if not len(lanes := lanes[~(small & settled[lanes])]):
                break
        return np.append(lost, lanes)

    def _steps(self, start: Array, residual: Array, lanes: NDArray[np.intp]) -> tuple[Array, Array]:
        """Return Newton's steps, and Bᵀ λ."""
        row, column = self._entries.coords
        sizes = self._sizes(start, residual)
        change = 1e-7 * sizes
        slopes = np.empty((len(row), len(lanes)))
        for colour in range(self._colours.max() + 1):
            self._u[self._rows] = start + change * (self._colours == colour)[:, None]
            own = self._colours[column] == colour
            slopes[own] = ((residual - self._residual()[self._rows]) / change)[row[own]][:, lanes]
        self._u[self._rows] = start

        steps, offsets = np.zeros_like(start), np.zeros_like(start)
        for lane, values in zip(lanes, np.nan_to_num(slopes.T), strict=True):
            jacobian = sparse.csc_array((values, (row, column)), self._entries.shape)
            step, offset = self._solution(jacobian, residual[:, lane], start[:, lane])
            reach = 2 * max(sizes[lane], abs(self._u[:, lane]).max())
            if not abs(step).max() <= reach:
                # It is nearly singular, as at u = 0 or where a flux saturates. Diffusion that
                # alone would give a step of that reach keeps this one within it.
                sign = sparse.diags_array(np.where(jacobian.diagonal() < 0, -1.0, 1.0))
                diffusion = sign @ self._laplacian
                alone = self._solution(diffusion, residual[:, lane], start[:, lane])[0]
                jacobian = jacobian + abs(alone).max() / reach * diffusion
                step, offset = self._solution(jacobian, residual[:, lane], start[:, lane])
            steps[:, lane], offsets[:, lane] = step, offset
        return steps, offsets

    def _sizes(self, start: Array, residual: Array) -> Array:
        """Return each sample's size, raised until a small share of it shows in the residual."""
        sizes = abs(start).max(axis=0)
        sizes[sizes == 0] = 1
        for _ in range(10):
            self._u[self._rows] = start + 1e-7 * sizes * (self._colours == 0)[:, None]
            shown = abs(self._residual()[self._rows] - residual).max(axis=0)
            if not (lost := shown < 1e-11 * abs(residual).max(axis=0)).any():
                break
            sizes[lost] *= 100
        return sizes

    def _solution(self, matrix: sparse.sparray, rhs: Array, start: Array) -> tuple[Array, Array]:
        """Return one sample's step and Bᵀ λ, which are NaN if the matrix is singular."""
        sources = sparse.csr_array((0, len(start)))
        if self._border:
            means, sources = self._border
            matrix = sparse.block_array([[matrix, sources.T], [means, None]])
            rhs = np.append(rhs, -means @ start)
        try:
            solution = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A").solve(rhs)
        except RuntimeError:
            solution = np.full(len(rhs), np.nan)
        return solution[: len(start)], sources.T @ solution[len(start) :]

    def _search(
        self,
        start: Array,
        steps: Array,
        offsets: Array,
        before: Array,
        lanes: NDArray[np.intp],
        size: Array,
    ) -> NDArray[np.bool_]:
        """Move each sample along its step, by halves, until it gains. Say which have moved.

        It gains if its residual falls, or still points along the step: where the equation is
        that of a least energy, the step has then not passed the minimum.
        """
        norms, pull = _norms(before), (steps * before).sum(axis=0)
        shares, taken = np.ones(len(norms)), np.ones(len(norms), bool)
        taken[lanes] = False
        for _ in range(_HALVINGS):
            self._u[self._rows] = start + shares * steps
            after = self._residual()[self._rows] - offsets
            found, left = _norms(after), (steps * after).sum(axis=0) / pull
            taken |= (left >= 0) & (left < 1)
            taken |= (found < norms) | (size <= _ROUNDING)
            if taken.all():
                break
            shares[~taken] /= np.where(found > 1e6 * norms, 16, 2)[~taken]
        return taken


@np.errstate(all="ignore")
def _norms(block: Array) -> Array:
    return np.nan_to_num(np.linalg.norm(block, axis=0), nan=np.inf, posinf=np.inf)


def _laplacian(neighbours: sparse.csr_array, size: int) -> sparse.csr_array:
    """Return the graph's Laplacian for each unknown, shifted a little so that it is regular."""
    links, dofs = (neighbours != 0).astype(float), neighbours.shape[0]
    one = sparse.diags_array(links.sum(axis=1) + 1 / dofs) - links
    return sparse.csr_array(sparse.block_diag([one] * (size // dofs)))


def _colours(pattern: sparse.csr_array) -> NDArray[np.intp]:
    """Number the columns so that those with one number share no row."""
    near = sparse.csr_array(abs(pattern).T @ abs(pattern))
    colours = np.full(pattern.shape[1], -1)
    for column in range(len(colours)):
        used = set(colours[near.indices[near.indptr[column] : near.indptr[column + 1]]].tolist())
        colours[column] = min(set(range(len(used) + 1)) - used)
    return colours
