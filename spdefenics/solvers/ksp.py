"""Iterative solvers, and any other that PETSc has, on one rank or several.

PETSc reads the options and builds the multigrid hierarchy. The usual methods then run on whole
blocks. The others, and any sample that a block's iteration fails on, go to PETSc one at a time.
"""

import functools
import re
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from spdefenics.blocks.block import LANES, Array, bind, new_block
from spdefenics.solvers.krylov import METHODS, WORKSPACE_LOCK, Limits, Mask, Workspace, bicgstab
from spdefenics.solvers.plain_ksp import (
    CORRECTIONS,
    COUPLED_LEVELS,
    COUPLED_RESTART,
    PlainKsp,
    configured,
)
from spdefenics.solvers.preconditioners import (
    Cycle,
    Diagonal,
    IncompleteFactors,
    Preconditioner,
    v_cycle,
)
from spdefenics.solvers.solver import Options, Rows, Solve, SolveFailed
from spdefenics.solvers.spread import SpreadMatrix, destroying, from_all, library, scaling

# Options that hold for whole blocks: they choose the method, stop it or shape the hierarchy.
_FOR_BLOCKS = re.compile(
    "ksp_(type|rtol|atol|divtol|max_it|gmres_restart)|pc_(type|hypre_type|factor_levels)"
    "|pc_gamg_(type|threshold|threshold_scale|agg_nsmooths|aggressive_.*|process_eq_limit)"
    "|pc_hypre_boomeramg_(strong_threshold|coarsen_type|interp_type|agg_nl|agg_num_paths|p_max"
    "|truncfactor|max_row_sum)"
)

type _Part = tuple[Array, Array, Callable[[], Mask]]  # the loads, the solutions, and the solve


def part_width(rows: float) -> int:
    """Return how many samples are best solved for at once: enough to spread the cost of reading
    the matrix, and on small meshes that of Python's calls, but no more than fit the caches."""
    return max(2 * LANES, int(2**15 / max(rows, 1)) // LANES * LANES)


class BlockKsp:
    """Solves with an assembled AIJ matrix on any communicator. Every call is collective on that,
    and raises the same on all its ranks.

    `definite` says that the matrix is symmetric with a positive diagonal, and `coupled` that it
    holds several unknowns. `row_sums` are the true sums of this rank's rows, by which a matrix that
    rounding has spoilt is refused. Unless `in_blocks`, every sample goes to PETSc.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: Options,
        *,
        definite: bool,
        coupled: bool = False,
        row_sums: Array | None = None,
        in_blocks: bool = True,
    ) -> None:
        self._petsc_matrix, self._matrix = matrix, SpreadMatrix(matrix, matrix.comm.tompi4py())
        local = self._matrix.local
        self._rounding = 1e-14 * abs(local).sum(axis=1)
        self._new_plain = functools.partial(
            PlainKsp, matrix, options, self._rounding, definite=definite, coupled=coupled
        )
        plain, sums = self._plain, local.sum(axis=1)
        plain.require_accuracy((sums if row_sums is None else row_sums) - sums)

        self._method, self.tolerance = METHODS.get(plain.ksp.getType()), plain.tolerance
        if coupled and options.keys().isdisjoint(["ksp_type", "ksp_gmres_restart"]):
            self._method = bicgstab  # a long basis for each sample would not fit
        restart = _integer(options, "ksp_gmres_restart", COUPLED_RESTART if coupled else 30)
        self._limits = Limits(restart, *plain.ksp.getTolerances())
        self._parts: dict[int, _Part] = {}
        self._preconditioner = None
        if in_blocks and self._method and all(map(_FOR_BLOCKS.fullmatch, options)):
            self._preconditioner = self._for_blocks(plain.ksp.getPC(), options, coupled)
        if self._preconditioner and not self._solves_a_trial():
            self._preconditioner, self._parts = None, {}
        if self._preconditioner:  # free PETSc's solver, which is made again if a sample needs it
            vars(self).pop("_plain").ksp.destroy()

    @property
    def takes_blocks(self) -> bool:
        """Whether the samples of a block are solved for at once."""
        return self._preconditioner is not None

    @functools.cached_property
    def _plain(self) -> PlainKsp:
        return self._new_plain()

    def bind(self, rhs: Array, out: Array, rows: Rows | None = None) -> Solve:
        """Bind the solve for blocks `[row, sample]`, which may be one. This rank's rows of the
        matrix are their first, or else their `rows`. A failure's row is this rank's, or None."""
        matrix, width = self._matrix, rhs.shape[1]
        places = np.arange(matrix.rows, dtype=np.int32) if rows is None else rows.astype(np.int32)
        narrow = min(width, part_width(self._petsc_matrix.size[0] / matrix.comm.size))
        b, x, iterate = self._part(narrow)
        scales, block = np.zeros(width), (width, len(places), places)
        measure = bind(library().largest, *block, rhs, scales)
        moves = {
            first: [
                bind(
                    function, *block, whole, narrow, part, scales, first, min(narrow, width - first)
                )
                for function, whole, part in ((library().take, rhs, b), (library().put, out, x))
            ]
            for first in range(0, width, narrow)
        }

        def by_petsc(load: Array, lane: int) -> Array | int:
            return self._plain.solution(load.copy(), lane) if scales[lane : lane + 1].any() else 0

        def solve(count: int) -> None:
            # Scaling keeps the norms clear of overflow and underflow.
            measure()
            scales[:] = from_all(matrix.comm, scales).max(axis=0)
            usable = int(min([count, *np.flatnonzero(np.isinf(scales))]))
            bad_rows = places[~np.isfinite(rhs[places, usable])] if usable < count else places[:0]
            scales[usable:] = 0
            for first, (take, put) in moves.items():
                if first >= usable:
                    out[places, first:] = 0
                    break
                with WORKSPACE_LOCK:
                    take()
                    for lane in map(int, np.flatnonzero(~iterate())):
                        x[: matrix.rows, lane] = by_petsc(b[: matrix.rows, lane], first + lane)
                    put()
            if usable < count:
                raise SolveFailed(usable, row=next(map(int, bad_rows), None))

        return solve

    def _for_blocks(self, pc: PETSc.PC, options: Options, coupled: bool) -> Preconditioner | None:
        """Return what stands for PETSc's preconditioner on whole blocks, if anything does."""
        matrix, kind = self._matrix, pc.getType()
        if kind == "none":
            return Diagonal(np.ones(matrix.rows))
        if kind == "ilu":
            order = self._petsc_matrix.getOrdering("rcm" if coupled else "natural")[0].getIndices()
            levels = _integer(options, "pc_factor_levels", COUPLED_LEVELS if coupled else 0)
            return IncompleteFactors(matrix.local, levels, order)
        diagonal = matrix.local.diagonal()
        if not from_all(matrix.comm, np.array([diagonal.all()])).all():
            return None
        if kind == "jacobi":
            return Diagonal(1 / diagonal)
        if kind == "sor":
            return Cycle(matrix)
        if kind == "gamg":
            return v_cycle(matrix, pc)
        if kind != "hypre" or pc.getHYPREType() != "boomeramg":
            return None
        # PCHMG is how PETSc hands out the levels that hypre builds.
        inner = {f"hmg_inner_{key}": options[key] for key in options if key.startswith("pc_")}
        with destroying(PETSc.PC().create(pc.comm)) as (hierarchy,):
            hierarchy.setOperators(self._petsc_matrix)
            with configured(hierarchy, {"pc_type": "hmg", **inner}):
                hierarchy.setUp()
            return v_cycle(matrix, hierarchy)

    def _solves_a_trial(self) -> bool:
        """Sweeps can diverge where PETSc's own smoother does not, as when convection dominates."""
        (b, _, iterate), rows = self._part(LANES), self._matrix.rows
        del self._parts[LANES]
        with WORKSPACE_LOCK:
            b[:rows] = np.random.default_rng(self._matrix.comm.rank).random((rows, 1))
            return bool(iterate().all())

    def _part(self, width: int) -> _Part:
        """Return a solve of `width` samples, which keeps its load and says which it has solved."""
        if self._preconditioner is None:
            block = new_block(self._matrix.rows, width)
            return block, block, lambda: np.zeros(width, bool)
        if width not in self._parts:
            self._parts[width] = self._checked(Workspace(self._matrix, self._preconditioner, width))
        return self._parts[width]

    def _checked(self, work: Workspace) -> _Part:
        """Bind the method, and have it solve again for what the true residual shows to be left."""
        assert self._method is not None
        b, x, r, step = (work.new() for _ in range(4))
        iterate, tolerance = self._method(work, self._limits, r, step), self.tolerance
        move, from_b, keep = work.mix([x, step], x), work.mix([b, r], r), work.mix([r], r)
        multiply, rounded = work.matrix.product(x, r), scaling(self._rounding, x, step)
        load, residual, rounding = map(work.norm, (b, r, step))

        @np.errstate(all="ignore")
        def solve() -> Mask:
            x.fill(0)
            np.copyto(r, b)
            allowed, converged = tolerance * load(), np.ones(work.width, bool)
            for _ in range(CORRECTIONS):
                converged &= iterate()
                move(1, 1)
                multiply()
                from_b(1, -1)
                rounded()
                solved = converged & (residual() <= allowed + rounding())
                if np.array_equal(solved, converged):
                    break
                keep(converged & ~solved)
            return solved

        return b, x, solve


def _integer(options: Options, name: str, default: int) -> int:
    """Return a number that PETSc has accepted, but that petsc4py cannot read back."""
    return int(text) if (text := options.get(name) or "").isdecimal() else default
