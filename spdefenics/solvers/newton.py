"""Newton's method for a block of samples, given nothing but the residual.

The Jacobians of all samples come from differences, a few evaluations of the block in all. So the
method needs no form of its own, and suits any term. Each unknown and each line has its own scale.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from spdefenics.blocks.block import Array
from spdefenics.solvers.scaling import scaled
from spdefenics.solvers.solver import Rows, SolveFailed

TOLERANCE = 1e-10  # of the last correction, relative to its unknown

_ITERATIONS, _HALVINGS = 200, 80
_ROUNDING = 1e-7  # a correction this small need not lower the residual any more
_DIFFERENCE = 1e-7  # of an unknown's size
_DECADES = 60  # on either side of 1, among which the size of an unknown at 0 is looked for


class Magnitudes:
    """Measures the unknowns that have some `rows` of a block `u`, as [unknown, sample]."""

    def __init__(self, u: Array, rows: Rows, dofs: int) -> None:
        self._u, self._rows, self._dofs = u, rows, dofs
        self._present, self._firsts, self.unknowns = np.unique(rows // dofs, True, True)
        self._negligible = 1e-16 * self.of_state()

    def of(self, values: Array) -> Array:
        """Return the largest magnitudes of values on the rows."""
        return np.maximum.reduceat(abs(values), self._firsts)

    def of_state(self) -> Array:
        """Return those of `u`, with its Dirichlet data."""
        by_unknown = self._u.reshape(-1, self._dofs, self._u.shape[1])
        return np.array([abs(by_unknown[unknown]).max(axis=0) for unknown in self._present])

    def settle_zeros(self) -> Array:
        """Set to 0, once, what has fallen to rounding of its start, and return `of_state`.

        A solution of 0 is never reached to any share of itself.
        """
        sizes = self.of_state()
        if (fallen := sizes < self._negligible).any():
            self._u[self._rows] *= ~fallen[self.unknowns]
            self._negligible[fallen] = sizes[fallen] = 0
        return sizes


def relative(changes: Array, sizes: Array) -> Array:
    """Return each sample's largest ratio of an unknown's change to its size."""
    return np.divide(changes, sizes, out=np.zeros_like(changes), where=changes != 0).max(axis=0)


class Newton:
    """Solves `residual()[rows] = 0` for `u[rows]`. `neighbours` couples one unknown's dofs.

    `lines` numbers the equation that each row holds. With a `border` (C, B), it solves
    residual = Bᵀ λ with C u = 0.
    """

    def __init__(
        self,
        residual: Callable[[], Array],
        u: Array,
        rows: Rows,
        lines: Rows,
        neighbours: sparse.csr_array,
        border: tuple[sparse.csr_array, sparse.csr_array] | None = None,
    ) -> None:
        self._residual, self._u, self._rows = lambda: residual()[rows], u, rows
        self._dofs = dofs = neighbours.shape[0]
        self._unknowns = np.unique(rows // dofs, return_inverse=True)[1]
        self._lines = np.unique(lines, return_inverse=True)[1]
        self._entries = sparse.coo_array(neighbours[rows % dofs][:, rows % dofs])
        self._colours = _colours(sparse.csr_array(self._entries))
        self._laplacian = _laplacian(neighbours, len(u))[rows][:, rows]
        self._border = border and [part[:, rows] for part in border]

    @np.errstate(all="ignore")
    def __call__(self, lanes: NDArray[np.intp], *, go_on: bool = False) -> NDArray[np.intp]:
        """Solve for some samples, from their present values, and return those with no solution.

        Unless it is to `go_on`, it stops at the first of them.
        """
        u, rows, lost = self._u, self._rows, lanes[:0]
        measure = Magnitudes(u, rows, self._dofs)
        # An unknown may be all rounding, as v is in a flow along x. Its own size then says nothing.
        least = np.zeros_like(measure.of_state())
        for _ in range(_ITERATIONS):
            magnitudes, start, residual = measure.settle_zeros(), u[rows], self._residual()
            if len(bad := lanes[~np.isfinite(residual[:, lanes]).all(axis=0)]):
                raise SolveFailed(
                    int(bad[0]), row=int(rows[np.isfinite(residual[:, bad[0]]).argmin()])
                )
            if not len(lanes := lanes[residual[:, lanes].any(axis=0)]):
                break
            sizes, reach = self._sizes(start, residual, np.maximum(magnitudes, least), lanes)
            steps, offsets, weights = (np.zeros_like(start) for _ in range(3))
            for lane, slopes in zip(
                lanes, self._slopes(start, residual, sizes, lanes), strict=True
            ):
                blocks = self._block_sizes(slopes)
                # How large each unknown could be before it rivals the other terms of some line.
                rivals = (blocks @ magnitudes[:, lane])[:, None] / blocks
                rival = np.nan_to_num(rivals.min(0, where=blocks > 0, initial=np.inf), posinf=0)
                least[:, lane] = 1e-3 * rival
                limits = np.maximum(reach[:, lane], 2 * rival)
                terms = blocks @ sizes[:, lane]
                steps[:, lane], offsets[:, lane] = self._step(
                    slopes, residual[:, lane], start[:, lane], terms, sizes[:, lane], limits
                )
                after = np.maximum(magnitudes[:, lane], measure.of(steps[:, lane]))
                weights[:, lane] = _reciprocal(blocks @ after)[self._lines]
            changes = measure.of(steps)
            size = relative(changes, np.maximum(magnitudes, least))
            directions = steps * _reciprocal(np.maximum(magnitudes, changes))[self._unknowns]

            def weighed(offsets: Array = offsets, weights: Array = weights) -> Array:
                return weights * (self._residual() - offsets)

            before = weights * (residual - offsets)
            taken = self._search(weighed, start, steps, directions, before, lanes, size)
            if len(stuck := lanes[~taken[lanes]]):
                if not go_on:
                    return stuck
                lost, lanes, u[np.ix_(rows, stuck)] = np.append(lost, stuck), lanes[taken[lanes]], 0
            if not len(lanes := lanes[size[lanes] > TOLERANCE]):
                break
            settled = (size <= _ROUNDING) & (_norms(weighed()) >= _norms(before) / 2)
            if not len(lanes := lanes[~settled[lanes]]):
                break
        return np.append(lost, lanes)

    def _sizes(
        self, start: Array, residual: Array, sizes: Array, lanes: NDArray[np.intp]
    ) -> tuple[Array, Array]:
        """Return the unknowns' sizes, and how far a step may move them.

        Where a small share of a size does not show in the residual, as at 0, it is replaced by the
        least change at single nodes that rivals the residual.
        """
        sizes, reach = sizes.copy(), 2 * sizes
        of_lines = self._by_line(residual)
        for unknown, size in enumerate(sizes):
            own = self._unknowns == unknown
            nodes = (own & (self._colours == self._colours[own.argmax()]))[:, None]

            def shown(change: Array, nodes: Array = nodes) -> Array:
                self._u[self._rows] = start + change * nodes
                return self._by_line(np.nan_to_num(self._residual() - residual, nan=np.inf))

            lost = np.isin(np.arange(len(size)), lanes)
            if not (lost := lost & ~(shown(_DIFFERENCE * size) > 1e-11 * of_lines).any(0)).any():
                continue
            low = np.maximum(np.log10(size), -_DECADES)
            high, fallback = np.full(len(size), float(_DECADES)), 10**low
            for _ in range(8):
                middle = (low + high) / 2
                rivals = ((shown(lost * 10**middle) >= of_lines) & (of_lines > 0)).any(axis=0)
                low, high = np.where(rivals, low, middle), np.where(rivals, middle, high)
            size[lost] = np.where(high < _DECADES, 10**high, fallback)[lost]
            # A smooth change of the same effect is larger by up to 1/h².
            reach[unknown, lost] = np.where(high < _DECADES, self._dofs * size, np.inf)[lost]
        return sizes, reach

    def _slopes(
        self, start: Array, residual: Array, sizes: Array, lanes: NDArray[np.intp]
    ) -> Array:
        """Return the Jacobians of minus the residual, as [sample, entry]."""
        row, column = self._entries.coords
        change = _DIFFERENCE * sizes[self._unknowns]
        slopes = np.empty((len(row), len(lanes)))
        for colour in range(self._colours.max() + 1):
            self._u[self._rows] = start + change * (self._colours == colour)[:, None]
            own = self._colours[column] == colour
            fall = (residual - self._residual())[row[own]] / change[column[own]]
            slopes[own] = fall[:, lanes]
        self._u[self._rows] = start
        return np.nan_to_num(slopes.T)

    def _block_sizes(self, slopes: Array) -> Array:
        """Return a Jacobian's largest entries, as [line, unknown]."""
        row, column = self._entries.coords
        blocks = np.zeros((self._lines.max() + 1, self._unknowns.max() + 1))
        np.maximum.at(blocks, (self._lines[row], self._unknowns[column]), abs(slopes))
        return blocks

    def _by_line(self, values: Array) -> Array:
        lines = range(self._lines.max() + 1)
        return np.array([abs(values[self._lines == line]).max(axis=0) for line in lines])

    def _step(
        self,
        slopes: Array,
        residual: Array,
        start: Array,
        terms: Array,
        sizes: Array,
        limits: Array,
    ) -> tuple[Array, Array]:
        """Return one sample's step and Bᵀ λ. `terms` has the size of each line's."""
        terms = np.where(terms > 0, terms, self._by_line(residual))
        by_row, by_column = _reciprocal(terms)[self._lines], sizes[self._unknowns]
        entries = sparse.csr_array((slopes, self._entries.coords), self._entries.shape)
        jacobian, limit = scaled(entries, by_row, by_column), limits[self._unknowns]
        border = self._border and [
            _unit_rows(part * scale)
            for part, scale in zip(self._border, (by_column, by_row), strict=True)
        ]

        def solution(matrix: sparse.sparray) -> tuple[Array, Array]:
            step, offset = _solution(matrix, by_row * residual, start / by_column, border)
            return by_column * step, offset / by_row

        step, offset = solution(jacobian)
        if not (abs(step) <= limit).all():
            # It is nearly singular, as at u = 0 or where a flux saturates. Diffusion that
            # alone would give a step of that reach keeps this one within it.
            sign = sparse.diags_array(np.where(jacobian.diagonal() < 0, -1.0, 1.0))
            diffusion = sign @ self._laplacian
            excess = (abs(solution(diffusion)[0]) / limit).max()
            step, offset = solution(jacobian + excess * diffusion)
        return step, offset

    def _search(
        self,
        weighed: Callable[[], Array],
        start: Array,
        steps: Array,
        directions: Array,
        before: Array,
        lanes: NDArray[np.intp],
        size: Array,
    ) -> NDArray[np.bool_]:
        """Move each sample along its step, by halves, until it gains. Say which have moved.

        It gains if its residual falls, or still points along the step: where the equation is
        that of a least energy, the step has then not passed the minimum.
        """
        norms, pull = _norms(before), (directions * before).sum(axis=0)
        shares, taken = np.ones(len(norms)), np.ones(len(norms), bool)
        taken[lanes] = False
        for _ in range(_HALVINGS):
            self._u[self._rows] = start + shares * steps
            after = weighed()
            found, left = _norms(after), (directions * after).sum(axis=0) / pull
            taken |= (left >= 0) & (left < 1)
            taken |= (found < norms) | (size <= _ROUNDING)
            if taken.all():
                break
            shares[~taken] /= np.where(found > 1e6 * norms, 16, 2)[~taken]
        return taken


def _solution(
    matrix: sparse.sparray, rhs: Array, start: Array, border: list[sparse.csr_array] | None
) -> tuple[Array, Array]:
    """Return one sample's step and Bᵀ λ, which are NaN if the matrix is singular."""
    sources = sparse.csr_array((0, len(start)))
    if border:
        means, sources = border
        matrix = sparse.block_array([[matrix, sources.T], [means, None]])
        rhs = np.append(rhs, -means @ start)
    columns, solution = sparse.csc_array(matrix), np.full(len(rhs), np.nan)
    # The symmetric order is the sparser, but fills up once pivots leave the diagonal.
    keeps_diagonal = (abs(columns.diagonal()) >= abs(columns).max(axis=0).toarray()).all()
    if np.isfinite(columns.data).all():  # or else SuperLU would print
        with suppress(RuntimeError):
            solution = splu(columns, "MMD_AT_PLUS_A" if keeps_diagonal else "COLAMD").solve(rhs)
    return solution[: len(start)], sources.T @ solution[len(start) :]


def _unit_rows(matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(matrix / abs(matrix).sum(axis=1)[:, None])


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1)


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
