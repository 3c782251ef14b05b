"""Anderson's mixing, for an iteration that converges only linearly."""

from collections.abc import Callable

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.admissible import Lanes
from spdefenics.stepping.algebra import State
from spdefenics.stepping.implicit_stage import jittered

_DEPTH = 8  # earlier steps that are mixed
_DAMPING = 0.8
_TOLERANCE, _ENOUGH = 1e-10, 1e-4  # of a correction beside its unknown; the second if it stalls
_PATIENCE, _MOST_STEPS = 100, 3000


@np.errstate(all="ignore")
def mixed(x: State, correction: Callable[[int, Lanes], Array], lanes: Lanes) -> Lanes:
    """Move some samples of `x` until `correction(iteration, lanes)` vanishes; return those that
    failed. A limiter's switches may keep an iteration from settling, and then its best counts."""
    layout, u, width = x.layout, x.block, len(lanes)
    changes, moves = np.zeros((2, _DEPTH, *u.shape))
    gram, best, least = np.zeros((width, _DEPTH, _DEPTH)), u.copy(), np.full(width, np.inf)
    going, marks, gained = lanes.copy(), least.copy(), np.zeros(width, int)
    last, aim, weights = np.zeros_like(u), np.zeros_like(u), np.zeros((len(layout.names), width))

    def dot(one: Array, other: Array) -> Array:
        return np.asarray((weights * layout.dot(one, other)).sum(axis=0))

    for iteration in range(_MOST_STEPS):
        step = correction(iteration, going)
        if not iteration:
            step = step.copy()
            # An unknown may be mere rounding, as v is in a flow along x.
            u[:] = jittered(best)
            floors = 10 / _TOLERANCE * layout.largest(correction(1, going) - step)
            u[:] = best
        sizes = np.fmax(np.maximum(layout.largest(u), layout.largest(u + step)), floors)
        size = (layout.largest(step) / np.where(sizes == 0, 1, sizes)).max(axis=0)
        np.copyto(best, u, where=(is_better := going & (size < least)))
        least[is_better] = size[is_better]
        has_gained = least < marks / 2
        marks[has_gained], gained[has_gained] = least[has_gained], iteration
        patience = np.where(least < _ENOUGH, _PATIENCE, 4 * _PATIENCE)
        going &= (size > _TOLERANCE) & (iteration - gained < patience)
        if not going.any():
            break
        if not iteration:
            weights[:] = np.where(sizes > 0, sizes**-2.0, 0)
        np.copyto(step, 0, where=~going)
        place, target = iteration % _DEPTH, u + _DAMPING * step
        if iteration:
            changes[place], moves[place] = step - last, target - aim
            gram[:, place] = gram[:, :, place] = np.array(
                [dot(changes[place], c) for c in changes]
            ).T
        last[:], aim[:] = step, target
        ridge = 1e-8 * gram.diagonal(axis1=1, axis2=2) + 1e-300
        pulls = np.array([dot(change, step) for change in changes]).T
        shares = np.linalg.solve(gram + ridge[:, None] * np.eye(_DEPTH), pulls[..., None])[..., 0]
        for move, share in zip(moves, shares.T, strict=True):
            target -= share * move
        np.copyto(u, target, where=going)
    np.copyto(u, best, where=lanes)
    return lanes & ~(least < _ENOUGH)
