"""Newton's method for a block of samples, given nothing but the residual.

The Jacobians come from differences, so the method needs no form of its own, and suits any term.
Each unknown and each line has its own scale.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from spdefenics.blocks.block import Array
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.differences import Differences, Jacobian
from spdefenics.solvers.scaling import reciprocal, scaled
from spdefenics.solvers.solver import Rows, SolveFailed

TOLERANCE = 1e-10  # of the last correction, relative to its unknown

_ITERATIONS, _HALVINGS = 200, 80
_ROUNDING = 1e-7  # a correction this small need not lower the residual any more


class Magnitudes:
    """Measures the unknowns that have some `rows` of a block `u`, as [unknown, sample].

    `of(values)` gives the largest magnitudes of values on those rows.
    """

    def __init__(self, u: Array, rows: Rows, layout: Layout) -> None:
        self._u, self._rows, self._layout = u, rows, layout
        part = layout.of(rows)
        self.unknowns, self.of, self._names = part.unknown_of, part.largest, part.names
        self.restart()

    def restart(self) -> None:
        """Take the present `u` as the start of an iteration."""
        self._negligible = 1e-16 * self.of_state()

    def of_state(self) -> Array:
        """Return the largest magnitudes in `u`, with its Dirichlet data."""
        return self._layout.largest(self._u, self._names)

    def settle_zeros(self) -> Array:
        """Set to 0, once, what has fallen to rounding of its start, and return `of_state`.

        Otherwise an iteration towards 0 would never meet a relative tolerance.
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
    """Finds where the residual of some `differences` is 0.

    With a `border` (C, B), it solves residual = Bᵀ λ and keeps C u.
    """

    def __init__(self, differences: Differences, border: Sequence[sparse.csr_array] = ()) -> None:
        self._differences, self._residual = differences, differences.residual
        self._u, self._rows, self._layout = differences.u, differences.rows, differences.layout
        self._unknowns, self._lines = differences.unknowns, differences.lines
        self._laplacian = _laplacian(differences.neighbours, self._rows, self._layout)
        self._border = [part[:, self._rows] for part in border]

    @np.errstate(all="ignore")
    def __call__(self, lanes: NDArray[np.intp]) -> NDArray[np.intp]:
        """Solve for some samples, from their present values, and return those with no solution."""
        unguessed = ~self._u[self._rows].any(axis=0)
        lost = self._solve(lanes)
        # At 0 a logarithm has no value, and rounding may hide a weak slope. So try 1 as well.
        again = lost[unguessed[lost]]
        self._u[np.ix_(self._rows, again)] = 1
        return np.union1d(np.setdiff1d(lost, again), self._solve(again)) if len(again) else lost

    def _solve(self, lanes: NDArray[np.intp]) -> NDArray[np.intp]:
        u, rows, lost, differences = self._u, self._rows, lanes[:0], self._differences
        measure = Magnitudes(u, rows, self._layout)
        # A floor for the sizes, since an unknown may be mere rounding, as v is in a flow along x.
        least = np.zeros_like(measure.of_state())
        for _ in range(_ITERATIONS):
            magnitudes, start, residual = measure.settle_zeros(), u[rows], self._residual()
            is_finite = np.isfinite(residual[:, lanes]).all(axis=0)
            at_zero = ~is_finite & ~start[:, lanes].any(axis=0)
            lost, lanes = np.append(lost, lanes[at_zero]), lanes[~at_zero]
            if len(bad := lanes[~is_finite[~at_zero]]):
                raise SolveFailed(
                    int(bad[0]), row=int(rows[np.isfinite(residual[:, bad[0]]).argmin()])
                )
            if not len(lanes := lanes[residual[:, lanes].any(axis=0)]):
                break
            sizes, reach = differences.sizes(start, residual, np.maximum(magnitudes, least), lanes)
            jacobians = differences.jacobians(start, residual, sizes, lanes)
            steps, plain, offsets, weights = (np.zeros_like(start) for _ in range(4))
            for lane, jacobian in zip(lanes, jacobians, strict=True):
                blocks = differences.block_sizes(jacobian.slopes)
                # How large each unknown could be before it rivals the other terms of some line.
                rivals = (blocks @ magnitudes[:, lane])[:, None] / blocks
                rival = np.nan_to_num(rivals.min(0, where=blocks > 0, initial=np.inf), posinf=0)
                least[:, lane] = 1e-3 * rival
                limits = np.maximum(reach[:, lane], 2 * rival)
                terms = blocks @ sizes[:, lane]
                plain[:, lane], steps[:, lane], offsets[:, lane] = self._step(
                    jacobian, residual[:, lane], terms, sizes[:, lane], limits
                )
                after = np.maximum(magnitudes[:, lane], measure.of(steps[:, lane]))
                weights[:, lane] = reciprocal(blocks @ after)[self._lines]

            def weighted(offsets: Array = offsets, weights: Array = weights) -> Array:
                return weights * (self._residual() - offsets)

            before = weights * (residual - offsets)
            if (plain != steps).any():  # take the unlimited step if it halves the residual
                u[rows] = start + plain
                steps = np.where(_norms(weighted()) < _norms(before) / 2, plain, steps)
            changes = measure.of(steps)
            size = relative(changes, np.maximum(magnitudes, least))
            directions = steps * reciprocal(np.maximum(magnitudes, changes))[self._unknowns]
            taken = self._search(weighted, start, steps, directions, before, lanes, size)
            if len(stuck := lanes[~taken[lanes]]):
                lost, lanes, u[np.ix_(rows, stuck)] = np.append(lost, stuck), lanes[taken[lanes]], 0
            if not len(lanes := lanes[size[lanes] > TOLERANCE]):
                break
            settled = (size <= _ROUNDING) & (_norms(weighted()) >= _norms(before) / 2)
            if not len(lanes := lanes[~settled[lanes]]):
                break
        return np.append(lost, lanes)

    def _step(
        self, whole: Jacobian, residual: Array, terms: Array, sizes: Array, limits: Array
    ) -> tuple[Array, Array, Array]:
        """Return a sample's plain step, one within `limits`, and Bᵀ λ. `terms` has lines' sizes."""
        terms = np.where(terms > 0, terms, self._differences.by_line(residual))
        by_row, by_column = reciprocal(terms)[self._lines], sizes[self._unknowns]
        pattern = self._differences.entries
        entries = sparse.csr_array((whole.slopes, pattern.coords), pattern.shape)
        jacobian, limit = scaled(entries, by_row, by_column), limits[self._unknowns]
        scales = zip(self._border, (by_column, by_row), strict=False)
        border = [_unit_rows(part * scale) for part, scale in scales]
        weights = whole.weights * by_column
        totals = abs(weights).sum(axis=1)
        responses = by_row[:, None] * whole.responses * totals
        weights *= reciprocal(totals)[:, None]

        def solution(matrix: sparse.sparray, share: int = 1) -> tuple[Array, Array]:
            step, offset = _solution(matrix, by_row * residual, border, share * responses, weights)
            return by_column * step, offset / by_row

        step, offset = solution(jacobian)
        plain = step
        if not (abs(step) <= limit).all():
            # The Jacobian is nearly singular, as at u = 0 or where a flux saturates. Add as much
            # diffusion as would keep the step within the limits by itself.
            sign = sparse.diags_array(np.where(jacobian.diagonal() < 0, -1.0, 1.0))
            diffusion = sign @ self._laplacian
            excess = (abs(solution(diffusion, 0)[0]) / limit).max()
            step, offset = solution(jacobian + excess * diffusion)
        return plain, step, offset

    def _search(
        self,
        weighted: Callable[[], Array],
        start: Array,
        steps: Array,
        directions: Array,
        before: Array,
        lanes: NDArray[np.intp],
        size: Array,
    ) -> NDArray[np.bool_]:
        """Move each sample along its step, halved until it improves. Say which have moved.

        It improves if its residual falls, or still points along the step: where the equation is
        that of a least energy, the step has then not passed the minimum.
        """
        norms, pull = _norms(before), (directions * before).sum(axis=0)
        shares, taken = np.ones(len(norms)), np.ones(len(norms), bool)
        taken[lanes] = False
        for _ in range(_HALVINGS):
            self._u[self._rows] = start + shares * steps
            after = weighted()
            trial_norms, left = _norms(after), (directions * after).sum(axis=0) / pull
            taken |= (left >= 0) & (left < 1)
            taken |= (trial_norms < norms) | (size <= _ROUNDING)
            if taken.all():
                break
            is_far = (trial_norms > 1e6 * norms) & ~np.isnan(after).any(axis=0)
            shares[~taken] /= np.where(is_far, 16, 2)[~taken]
        return taken


def _solution(
    matrix: sparse.sparray,
    rhs: Array,
    border: list[sparse.csr_array],
    responses: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """Solve with `matrix + responses @ weights`. Return the step and Bᵀ λ, or NaN if singular."""
    size, rank = len(rhs), len(weights)
    means, sources = border or [sparse.csr_array((0, size))] * 2
    if more := means.shape[0] + rank:
        right = sparse.hstack([sources.T, sparse.csr_array(responses)])
        below = sparse.vstack([means, sparse.csr_array(weights)])
        corner = sparse.diags_array(np.repeat([0.0, -1.0], [more - rank, rank]))
        matrix = sparse.block_array([[matrix, right], [below, corner]])
        rhs = np.append(rhs, np.zeros(more))
    columns, solution = sparse.csc_array(matrix), np.full(len(rhs), np.nan)
    # The symmetric order is the sparser, but fills up once pivots leave the diagonal.
    keeps_diagonal = (abs(columns.diagonal()) >= abs(columns).max(axis=0).toarray()).all()
    if np.isfinite(columns.data).all():  # or else SuperLU would print
        with suppress(RuntimeError):
            solution = splu(columns, "MMD_AT_PLUS_A" if keeps_diagonal else "COLAMD").solve(rhs)
    return solution[:size], sources.T @ solution[size : size + means.shape[0]]


def _unit_rows(matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(matrix / abs(matrix).sum(axis=1)[:, None])


def _norms(block: Array) -> Array:
    return np.nan_to_num(np.linalg.norm(block, axis=0), nan=np.inf, posinf=np.inf)


def _laplacian(neighbours: sparse.csr_array, rows: Rows, layout: Layout) -> sparse.csr_array:
    """Return the graph's Laplacian for each unknown, shifted a little so that it is regular."""
    place = sparse.eye_array(layout.size, format="csr")[rows]
    links = layout.within_and_between(sparse.csr_array(place.T @ neighbours))[0]
    shifts = 1 / np.array([*layout.sizes.values()])[layout.unknown_of]
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1) + shifts) - links)[rows][:, rows]
