"""CG, GMRES and BiCGStab on blocks. Each sample has its own scalars, and stops by itself.

A sample that has stopped is carried along with factors of 0, which leave its bits as they are. As
in PETSc, a method starts from 0 and watches the norm of the preconditioned residual.
"""

import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, Operation, bind, in_turn, new_block
from spdefenics.solvers.preconditioners import Preconditioner
from spdefenics.solvers.spread import from_all, library

type Mask = NDArray[np.bool_]
type Iterate = Callable[[], Mask]  # solves, and says which samples have converged

# No solve keeps anything in its blocks, so all the solvers of one size work in the same ones.
_blocks = weakref.WeakValueDictionary[tuple[int, ...], Array]()
WORKSPACE_LOCK = threading.Lock()  # held while they are in use


class Operator(Protocol):
    """A matrix of which this rank has so many `rows`. With the ghost rows, a block needs `room`."""

    comm: MPI.Comm
    rows: int
    room: int

    def product(self, x: Array, out: Array) -> Operation:
        """Bind `out = matrix @ x`."""


@dataclass
class Limits:
    """The length of GMRES's basis, and PETSc's tolerances in its order."""

    restart: int
    rtol: float
    atol: float
    divtol: float
    max_it: int


class Workspace:
    """The blocks of one width that a method works in, and the operations on them."""

    def __init__(self, matrix: Operator, preconditioner: Preconditioner, width: int) -> None:
        self.matrix, self.width, self.precondition = matrix, width, preconditioner.bind
        self._room, self._numbers = max(matrix.room, preconditioner.room), itertools.count()

    def new(self) -> Array:
        """Return another block, with any numbers in it."""
        key = self._room, self.width, next(self._numbers)
        return _blocks.setdefault(key, new_block(self._room, self.width))

    def dots(self, blocks: Sequence[Array], y: Array) -> Callable[[], Array]:
        """Bind the inner products of some blocks with y, as `[block, sample]`."""
        local = new_block(len(blocks), self.width)
        compute = self._over(library().dots, blocks, y, local)

        def dots() -> Array:
            compute()
            return from_all(self.matrix.comm, local).sum(axis=0)

        return dots

    def norm(self, x: Array) -> Callable[[], Array]:
        """Bind each sample's norm."""
        square = self.dots([x], x)
        return lambda: np.sqrt(square()[0])

    def mix(self, blocks: Sequence[Array], out: Array) -> Callable[..., None]:
        """Bind `out = Σ factor * block`. It takes a factor for each block: one, or one a sample."""
        factors = new_block(len(blocks), self.width)
        compute = self._over(library().mix, blocks, factors, out)

        def mix(*given: Array | float) -> None:
            for index, factor in enumerate(given):
                factors[index] = factor
            compute()

        return mix

    def _over(self, function: Operation, blocks: Sequence[Array], *rest: Array) -> Operation:
        return bind(function, self.width, self.matrix.rows, len(blocks), list(blocks), *rest)


class _Progress:
    """Which samples still iterate, given the first `norms`."""

    def __init__(self, limits: Limits, norms: Array) -> None:
        self._goal = np.maximum(limits.rtol * norms, limits.atol)
        self._most, self._left = limits.divtol * norms, limits.max_it
        self.converged = np.isfinite(norms) & (norms <= self._goal)
        self.going = np.isfinite(norms) & ~self.converged & (self._left > 0)

    def note(self, norms: Array) -> None:
        """Count an iteration, which has left these norms."""
        self._left -= 1
        self.converged |= self.going & (norms <= self._goal)
        self.going &= ~self.converged & (norms < self._most) & (self._left > 0)

    def only(self, factors: Array) -> Array:
        """Return the factors, with 0 for the samples that have stopped."""
        return np.where(self.going, factors, 0.0)


def cg(work: Workspace, limits: Limits, r: Array, x: Array) -> Iterate:
    """Bind conjugate gradients for the load `r`, which is used up."""
    z, p = work.new(), work.new()
    q = z  # the two are never needed at once
    precondition, multiply = work.precondition(r, z), work.matrix.product(p, q)
    with_z, with_q = work.dots([r, z], z), work.dots([p], q)
    move_x, move_r, turn = work.mix([x, p], x), work.mix([r, q], r), work.mix([z, p], p)

    def iterate() -> Mask:
        precondition()
        rz, zz = with_z()
        progress = _Progress(limits, np.sqrt(zz))
        x.fill(0)
        np.copyto(p, z)
        while progress.going.any():
            multiply()
            (pq,) = with_q()
            progress.going &= pq * rz > 0  # or else the matrix is not definite
            alpha, before = progress.only(rz / pq), rz
            move_x(1, alpha)
            move_r(1, -alpha)
            precondition()
            rz, zz = with_z()
            progress.note(np.sqrt(zz))
            turn(1, progress.only(rz / before))
        return progress.converged

    return iterate


def bicgstab(work: Workspace, limits: Limits, b: Array, x: Array) -> Iterate:
    """Bind BiCGStab for the load `b`, which is used up."""
    r, shadow, p, v, t = (work.new() for _ in range(5))
    start = work.precondition(b, r)
    p_to_v = in_turn([work.matrix.product(p, b), work.precondition(b, v)])
    r_to_t = in_turn([work.matrix.product(r, b), work.precondition(b, t)])
    with_r, with_v, with_t = work.dots([shadow, r], r), work.dots([shadow], v), work.dots([r, t], t)
    less_v, less_t = work.mix([r, v], r), work.mix([r, t], r)
    move, turn = work.mix([x, p, r], x), work.mix([r, p, v], p)

    def iterate() -> Mask:
        start()
        x.fill(0)
        np.copyto(shadow, r)
        np.copyto(p, r)
        rho, rr = with_r()
        progress = _Progress(limits, np.sqrt(rr))
        while progress.going.any():
            p_to_v()
            alpha, before = progress.only(rho / with_v()[0]), rho
            less_v(1, -alpha)
            r_to_t()
            rt, tt = with_t()
            omega = progress.only(np.where(tt > 0, rt / tt, 0))
            move(1, alpha, omega)
            less_t(1, -omega)
            rho, rr = with_r()
            progress.note(np.sqrt(rr))
            beta = progress.only(rho / before * alpha / omega)
            turn(1, beta, -beta * omega)
        return progress.converged

    return iterate


def gmres(work: Workspace, limits: Limits, b: Array, x: Array) -> Iterate:
    """Bind restarted GMRES for the load `b`. Its basis takes memory only as it grows."""
    t, w, basis = work.new(), work.new(), list[Array]()
    precondition, norm = work.precondition(t, w), work.norm(w)
    multiply_x, from_b = work.matrix.product(x, t), work.mix([b, t], t)

    @functools.cache
    def column(j: int) -> tuple[Callable[..., Array | None], ...]:
        basis.append(work.new())
        return (
            work.mix([w], basis[j]),
            work.matrix.product(basis[j], t),
            work.dots(basis, w),
            work.mix([w, *basis], w),
            work.mix([x, *basis], x),
        )

    def cycle(progress: _Progress, length: Array) -> None:
        triangle, rotations, load = list[Array](), list[tuple[Array, Array]](), [length]
        while progress.going.any() and (j := len(triangle)) < limits.restart:
            normalise, multiply, project, subtract, move = column(j)
            normalise(progress.only(1 / length))
            multiply()
            precondition()
            h = np.asarray(project())
            subtract(1, *-h)
            length = norm()
            for i, (cos, sin) in enumerate(rotations):
                h[i], h[i + 1] = cos * h[i] + sin * h[i + 1], cos * h[i + 1] - sin * h[i]
            pivot = np.where(progress.going, np.hypot(h[j], length), 1)
            cos, sin, h[j] = progress.only(h[j] / pivot), progress.only(length / pivot), pivot
            triangle.append(h)
            rotations.append((cos, sin))
            load[j:] = cos * load[j], -sin * load[j]
            progress.note(abs(load[-1]))
        y = np.array(load[:-1])
        for j, h in reversed(list(enumerate(triangle))):
            y[j] /= h[j]
            y[:j] -= h[:j] * y[j]
        move(1, *y)

    def iterate() -> Mask:
        x.fill(0)
        np.copyto(t, b)
        precondition()
        progress = _Progress(limits, length := norm())
        while progress.going.any():
            cycle(progress, length)
            if progress.going.any():
                multiply_x()
                from_b(1, -1)
                precondition()
                length = norm()
        return progress.converged

    return iterate


METHODS = {"cg": cg, "gmres": gmres, "bcgs": bicgstab}
