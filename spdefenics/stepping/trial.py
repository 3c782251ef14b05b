"""A trial run of a few paths, which shows what the steps do to a disturbance at every time.

It knows no scheme and no term: it only sets states and takes steps. Beside each step of size k it
takes two of size k/2 from the same states. Growth that both show belongs to the equation.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spdefenics.blocks.block import LANES, Array
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.runtime.errors import Error
from spdefenics.runtime.shared_memory import pooling
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution

# A tiny disturbance takes a jump or a root in f for stiffness. A large one is not linear.
_SIZES = np.array([1e-5, 1e-2])
_SCALED = 1.01
_MOST_DRAWS = 1_000_003  # of a disturbance, which repeats them on a larger mesh
_WARM_UP = 8  # repeats of the first step, in which the fastest disturbance comes to lead
_EARLY = 3  # steps that are always probed
_SNAPSHOTS = 16
# The lanes of a probe: a state, its two disturbances, and it scaled. Then the state and it scaled
# twice more, each time with one increment of the noise.
_DISTURBED, _PLAIN, _LARGER = slice(1, 3), [0, 4, 6], [3, 5, 7]


class Snapshot(NamedTuple):
    """A state, and the factor by which a step multiplies its disturbance: negative if it flips."""

    t: float
    state: dict[str, Array]
    factor: float


@dataclass
class Findings:
    """What a trial saw.

    Attributes:
        steps: The trial's steps.
        failed_at: When a path stopped being finite, if one did.
        spurious: The logarithm of the largest growth of a disturbance that shorter steps lack.
        unstable: When that growth began, and a step's factor midway.
        flipped: The state at which a step overshot most.
        misgrowth: The logarithm of the error in a growing solution's size.
        kicks: The squares of the noise's relative changes to the solution, in single steps.
        snapshots: States of the largest path, from all over the run.
        visited: By unknown, the least and the largest value of any path.
    """

    steps: int
    failed_at: float | None = None
    spurious: float = 0.0
    unstable: tuple[float, float] | None = None
    flipped: Snapshot | None = None
    misgrowth: float = 0.0
    kicks: list[float] = field(default_factory=list)
    snapshots: list[Snapshot] = field(default_factory=list)
    visited: dict[str, tuple[float, float]] = field(default_factory=dict)


def trial(
    problem: Problem, settings: Settings, resolution: Resolution, *, probes: int, halves: bool
) -> Findings:
    """Collective. Run a trial with about so many probes. `halves` costs a factorisation."""
    paths = Paths(problem, replace(settings, seed=0), [resolution], width=LANES)
    level, half = paths.levels[0], None
    if halves:
        silent = {name: np.zeros_like(each) for name, each in level.increments.items()}
        silent |= level.system.drawn
        halved = replace(resolution, grid=paths.grid.halved())
        with pooling():
            half = Level(problem, settings, halved, silent, LANES)
    watch = _Watch(level, half, max(1, paths.steps // probes))
    try:
        with np.errstate(all="ignore"), level.system.layout.together():
            paths.start(0, LANES)
            for block in level.system.drawn.values():  # the lanes are compared with each other
                block[:] = block[:, :1]
            for each in filter(None, (level, half)):
                each.system.take_up_inputs(LANES)
            watch.remember()
            paths.advance(paths.steps, watch.after_step)
    except Error:  # the run itself will say why
        watch.found.failed_at = paths.grid.time(watch.step + 1)
    return watch.found


class _Watch:
    """Repeats steps from the largest path's state, carrying a disturbance along."""

    def __init__(self, level: Level, half: Level | None, stride: int) -> None:
        self._level, self._half, self._stride = level, half, stride
        self._layout = level.system.layout
        self.found, self.step = Findings(level.resolution.steps), 0
        self._blocks, self._unknowns = [*level.u.values(), *level.memory], len(level.u)
        self._evolves = ~self._layout.marks(level.system.problem.static_unknowns)
        self._rng = np.random.default_rng(0)
        self._scale = np.zeros((self._unknowns, 1))
        self._gaps: list[Array] | None = None  # of each block, [row, size]
        self._growth = np.zeros(len(_SIZES))
        self._growing: list[tuple[float, float]] = []  # the times and factors that made it

    def remember(self) -> None:
        self._before = [block.copy() for block in self._blocks]

    def after_step(self, n: int) -> None:
        self.step = n
        if self._is_probed(n):
            before = self._before
            self.remember()
            for name, old, new in zip(self._level.u, before, self._before, strict=False):
                low, high = self.found.visited.get(name, (old.min(), old.max()))
                low, high = min(low, new.min()), max(high, new.max())
                self.found.visited[name] = self._layout.min(low), self._layout.max(high)
            try:
                with self._layout.together():
                    self._probe(n, before)
            except SolveFailed:  # f need not be defined at a disturbed state
                self._gaps = None
            for block, after in zip(self._blocks, self._before, strict=True):
                block[:] = after
        elif self._is_probed(n + 1):
            self.remember()

    def _is_probed(self, n: int) -> bool:
        return n <= _EARLY or n % self._stride == 0

    def _probe(self, n: int, before: list[Array]) -> None:
        states = (np.concatenate(blocks[: self._unknowns]) for blocks in (before, self._before))
        sizes = [self._layout.largest(state) for state in states]
        self._scale = np.maximum(self._scale, sizes[0].max(axis=1, keepdims=True))
        scale = np.where(self._scale > 0, self._scale, sizes[1].max(axis=1, keepdims=True))
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        lane = int((sizes[0] / scale).sum(axis=0).argmax())
        base = [block[:, lane] for block in before]
        for increment in self._level.increments.values():
            increment[:, :4], increment[:, 5], increment[:, 7] = 0, increment[:, 4], increment[:, 6]
        state = dict(zip(self._level.u, base, strict=False))
        snapshot = Snapshot(self._level.grid.time(n - 1), state, 0.0)
        if (
            n <= 2
            or n // self._stride % max(1, self.found.steps // self._stride // _SNAPSHOTS) == 0
        ):
            self.found.snapshots.append(snapshot)

        if self._gaps is None:
            self._gaps = [np.zeros((len(block), len(_SIZES))) for block in base]
            self._stir(scale, 1.0)
            self._step(n, base, scale)
            # An unknown that is all rounding is measured by what the others do to it.
            moved = self._layout.largest(_gap(self._level.system.u.block)).max(axis=1)[:, None]
            if (is_rounding := np.nan_to_num(moved, posinf=0) > 1e6 * scale).any():
                self._scale = scale = np.where(is_rounding, moved, scale)
                self._gaps = [np.zeros_like(gap) for gap in self._gaps]
                self._stir(scale, 1.0)
            for _ in range(_WARM_UP - 1):
                self._step(n, base, scale)
            if self._half is not None and self._remembers(n, base, scale):
                self._half = None
        self._stir(scale, 0.001)
        self._judge(n, snapshot, *self._step(n, base, scale, self._half))

    def _stir(self, scale: Array, share: float) -> None:
        """Add every mode to the disturbance, so that any can take over when it becomes unstable."""
        assert self._gaps is not None
        for gap, size, space in zip(self._gaps, scale, self._layout.spaces.values(), strict=False):
            # Drawn by the rows' numbers in the whole mesh, so that the ranks do not count.
            rough = self._rng.uniform(-0.5, 1, (min(space.layout.total, _MOST_DRAWS), 1))
            gap += share * size * rough[space.layout.numbers % len(rough)]

    def _remembers(self, n: int, base: list[Array], scale: Array) -> bool:
        """Say whether the scheme uses earlier steps, which half steps would lack."""
        if not self._level.memory:
            return False
        for index, (block, column) in enumerate(zip(self._blocks, base, strict=True)):
            block[:] = column[:, None]
            if index >= self._unknowns:
                block[:, 1] += scale.max()
        self._level.advance(min(n + _WARM_UP, self.found.steps), LANES)
        return any(not np.allclose(u[:, 0], u[:, 1], 1e-6, 0) for u in self._level.u.values())

    def _step(
        self, n: int, base: list[Array], scale: Array, half: Level | None = None
    ) -> tuple[Array, Array, Array | None]:
        """Return the lanes before the step, after it and after two halves, [row, lane], scaled."""
        assert self._gaps is not None

        def lanes(level: Level) -> Array:
            return (level.system.u.block / scale[self._layout.unknown_of])[self._evolves]

        for block, column, gap in zip(self._blocks, base, self._gaps, strict=True):
            block[:] = column[:, None]
            block[:, _DISTURBED] += gap * _SIZES
            block[:, _LARGER] *= _SCALED
        if not self._evolves.all():  # those unknowns are no part of the state: they follow from it
            self._level.conform(self._level.grid.time(n - 1), LANES)
        start, finer = lanes(self._level), None
        if half is not None:
            for name, u in half.u.items():
                u[:] = self._level.u[name]
            half.advance(2 * n - 1, LANES)
            half.advance(2 * n, LANES)
            finer = lanes(half)
        self._level.advance(n, LANES)
        end = lanes(self._level)
        largest = self._layout.max(abs(_gap(end)).max(axis=0))
        self._gaps = [
            np.nan_to_num(_gap(block) / largest, posinf=0, neginf=0) for block in self._blocks
        ]
        return start, end, finer

    def _judge(
        self, n: int, snapshot: Snapshot, start: Array, end: Array, finer: Array | None
    ) -> None:
        def norm(columns: Array) -> Array:
            return np.sqrt(self._dot(columns, columns))

        found, before, after = self.found, _gap(start), _gap(end)
        growth = np.nan_to_num(np.log(norm(after) / norm(before)), nan=0, posinf=0, neginf=-50)
        turn = np.nan_to_num(self._dot(after, before) / norm(after) / norm(before))
        is_spurious = turn < 0.5
        if finer is not None:
            excess = growth - np.log(norm(_gap(finer)) / norm(before))
            differs = norm(after - _gap(finer)) > norm(after) / 2
            is_spurious = (differs & (turn < 0.9)) | (excess > growth / 4) | (turn < -0.5)
            # Richardson's rule gives the error of a step's growth. The solution must show it too.
            own = np.log(norm(end[:, 0]) / norm(finer[:, 0]))
            if (growth - np.minimum(excess, 0)).min() > 0 and (own * excess).min() > 0:
                weight = 2 * (self._stride if n > _EARLY else 1)
                found.misgrowth += weight * math.copysign(min(abs(own), *abs(excess)), own)

        factor = math.exp(min(growth.min(), 700)) * (-1 if turn.max() < -0.5 else 1)
        snapshot = snapshot._replace(factor=factor)
        if factor < (found.flipped.factor if found.flipped else 0):
            found.flipped = snapshot
        if not self._growth.all():
            self._growing.clear()
        if is_spurious.all() and abs(factor) > 1:
            self._growing.append((snapshot.t, factor))
        self._growth = np.maximum(self._growth + np.where(is_spurious | (growth < 0), growth, 0), 0)
        if self._growth.min() > found.spurious and self._growing:
            middle = self._growing[len(self._growing) // 2][1]
            found.spurious, found.unstable = self._growth.min(), (self._growing[0][0], middle)

        if size := norm(start[:, _LARGER[0]] - start[:, 0]):
            response = end[:, _LARGER] - end[:, _PLAIN]
            found.kicks += ((norm(response[:, 1:] - response[:, :1]) / size) ** 2).tolist()

    def _dot(self, columns: Array, others: Array) -> Array:
        return np.asarray(self._layout.sum(np.vecdot(columns.T, others.T)))


def _gap(lanes: Array) -> Array:
    return (lanes[:, _DISTURBED] - lanes[:, :1]) / _SIZES
