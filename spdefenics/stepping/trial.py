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

# Two sizes of disturbance must agree: a tiny one mistakes a jump or a root in f for stiffness, and
# a large one is not linear.
_SIZES = np.array([1e-5, 1e-2])
_SCALED = 1.01
_MOST_DRAWS = 1_000_003  # random numbers in a disturbance; a larger mesh repeats them
_WARM_UP = 8  # repeats of the first step, in which the fastest disturbance comes to lead
_EARLY = 3  # steps that are always probed
_SNAPSHOTS = 16
# A probe steps eight versions of one state at once. Lane 0 has the state, lanes 1 and 2 add the
# disturbance, and lane 3 has the state times _SCALED; these get no noise. Lanes 4 and 5 repeat
# lanes 0 and 3 with one increment of the noise, and lanes 6 and 7 with another.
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
    """

    steps: int
    failed_at: float | None = None
    spurious: float = 0.0
    unstable: tuple[float, float] | None = None
    flipped: Snapshot | None = None
    misgrowth: float = 0.0
    kicks: list[float] = field(default_factory=list)
    snapshots: list[Snapshot] = field(default_factory=list)


def trial(
    problem: Problem, settings: Settings, resolution: Resolution, *, probes: int, halves: bool
) -> Findings:
    """Collective. Run a trial that probes about so many steps. `halves` costs a factorisation."""
    paths = Paths(problem, replace(settings, seed=0), [resolution], width=LANES)
    level, half = paths.levels[0], None
    if halves:
        silent = {name: np.zeros_like(block) for name, block in level.increments.items()}
        halved = replace(resolution, grid=paths.grid.halved())
        with pooling():
            half = Level(problem, settings, halved, silent | level.system.drawn, LANES)
    prober = _Prober(level, half, max(1, paths.steps // probes))
    try:
        with np.errstate(all="ignore"), level.system.layout.together():
            paths.start(0, LANES)
            for block in level.system.drawn.values():  # the lanes are compared with each other
                block[:] = block[:, :1]
            for probed in filter(None, (level, half)):
                probed.system.take_up_inputs(LANES)
            prober.save()
            paths.advance(paths.steps, prober.after_step)
    except Error:  # the run itself will say why
        prober.findings.failed_at = paths.grid.time(prober.step + 1)
    return prober.findings


class _Prober:
    """Repeats steps from the largest path's state, and follows a disturbance by power iteration."""

    def __init__(self, level: Level, half: Level | None, stride: int) -> None:
        self._level, self._half, self._stride = level, half, stride
        self._layout, self._u = level.system.layout, level.system.u.block
        self.findings, self.step = Findings(level.grid.steps), 0
        self._blocks = [self._u, *level.memory]
        self._evolves = ~self._layout.marks(level.system.problem.static_unknowns)
        self._rng = np.random.default_rng(0)
        self._scale = np.zeros((len(level.u), 1))  # each unknown's largest value so far
        self._disturbance: list[Array] = []  # of each block, [row, size]
        self._growth = np.zeros(len(_SIZES))  # the logarithm of its spurious growth
        self._growing: list[tuple[float, float]] = []  # the times and factors that made it

    def save(self) -> None:
        self._saved = [block.copy() for block in self._blocks]

    def after_step(self, n: int) -> None:
        self.step, layout = n, self._layout
        if not self._is_probed(n):
            if self._is_probed(n + 1):
                self.save()
            return
        before = self._saved
        self.save()
        try:
            with layout.together():
                self._probe(n, before)
        except SolveFailed:  # f need not be defined at a disturbed state
            self._disturbance = []
        for block, after in zip(self._blocks, self._saved, strict=True):
            block[:] = after

    def _is_probed(self, n: int) -> bool:
        return n <= _EARLY or n % self._stride == 0

    def _probe(self, n: int, before: list[Array]) -> None:
        old, new = self._layout.largest(before[0]), self._layout.largest(self._u)
        self._scale = np.maximum(self._scale, old.max(axis=1, keepdims=True))
        scale = np.where(self._scale > 0, self._scale, new.max(axis=1, keepdims=True))
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        lane = int((old / scale).sum(axis=0).argmax())
        base = [block[:, lane] for block in before]
        for increment in self._level.increments.values():
            increment[:, :4], increment[:, 5], increment[:, 7] = 0, increment[:, 4], increment[:, 6]
        snapshot = Snapshot(self._level.grid.time(n - 1), self._layout.split(base[0]), 0.0)
        probes_apart = max(1, self.findings.steps // self._stride // _SNAPSHOTS)
        if n <= 2 or n // self._stride % probes_apart == 0:
            self.findings.snapshots.append(snapshot)
        if not self._disturbance:
            scale = self._warm_up(n, base, scale)
        self._stir(scale, 0.001)
        self._judge(n, snapshot, *self._repeat(n, base, scale, self._half))

    def _warm_up(self, n: int, base: list[Array], scale: Array) -> Array:
        """Start a disturbance, and let its fastest mode come to lead. Return the scale to use."""
        self._stir(scale, 1.0, afresh=True)
        self._repeat(n, base, scale)
        # An unknown that is zero but for rounding takes its scale from what the others do to it.
        moved = self._layout.largest(_response(self._u)).max(axis=1)[:, None]
        if (is_rounding := np.nan_to_num(moved, posinf=0) > 1e6 * scale).any():
            self._scale = scale = np.where(is_rounding, moved, scale)
            self._stir(scale, 1.0, afresh=True)
        for _ in range(_WARM_UP - 1):
            self._repeat(n, base, scale)
        if self._half is not None and self._is_multistep(n, base, scale):
            self._half = None
        return scale

    def _stir(self, scale: Array, share: float, *, afresh: bool = False) -> None:
        """Add every mode to the disturbance, so that any can take over when it becomes unstable."""
        if afresh:
            self._disturbance = [np.zeros((len(block), len(_SIZES))) for block in self._blocks]
        parts = self._layout.split(self._disturbance[0]).values()
        for part, size, space in zip(parts, scale, self._layout.spaces.values(), strict=True):
            # Rows draw by their global numbers, so the number of ranks makes no difference.
            rough = self._rng.uniform(-0.5, 1, (min(space.layout.total, _MOST_DRAWS), 1))
            part += share * size * rough[space.layout.numbers % len(rough)]

    def _is_multistep(self, n: int, base: list[Array], scale: Array) -> bool:
        """Say whether the scheme uses earlier steps, which half steps would lack."""
        if not self._level.memory:
            return False
        for block, column in zip(self._blocks, base, strict=True):
            block[:] = column[:, None]
        for block in self._level.memory:
            block[:, 1] += scale.max()
        self._level.advance(min(n + _WARM_UP, self.findings.steps), LANES)
        return not np.allclose(self._u[:, 0], self._u[:, 1], 1e-6, 0)

    def _repeat(
        self, n: int, base: list[Array], scale: Array, half: Level | None = None
    ) -> tuple[Array, Array, Array | None]:
        """Return the lanes before step n, after it and after two halves, [row, lane], scaled."""

        def lanes(level: Level) -> Array:
            return (level.system.u.block / scale[self._layout.unknown_of])[self._evolves]

        for block, column, disturbance in zip(self._blocks, base, self._disturbance, strict=True):
            block[:] = column[:, None]
            block[:, _DISTURBED] += disturbance * _SIZES
            block[:, _LARGER] *= _SCALED
        if not self._evolves.all():  # the unknowns of lines without dt follow from the others
            self._level.conform(self._level.grid.time(n - 1), LANES)
        start, finer = lanes(self._level), None
        if half is not None:
            half.system.u.block[:] = self._u
            half.advance(2 * n - 1, LANES)
            half.advance(2 * n, LANES)
            finer = lanes(half)
        self._level.advance(n, LANES)
        end = lanes(self._level)
        largest = self._layout.max(abs(_response(end)).max(axis=0))
        self._disturbance = [
            np.nan_to_num(_response(block) / largest, posinf=0, neginf=0) for block in self._blocks
        ]
        return start, end, finer

    def _judge(
        self, n: int, snapshot: Snapshot, start: Array, end: Array, finer: Array | None
    ) -> None:
        def dot(columns: Array, others: Array) -> Array:
            return np.asarray(self._layout.sum(np.vecdot(columns.T, others.T)))

        def norm(columns: Array) -> Array:
            return np.sqrt(dot(columns, columns))

        findings, before, after = self.findings, _response(start), _response(end)
        growth = np.nan_to_num(np.log(norm(after) / norm(before)), nan=0, posinf=0, neginf=-50)
        cosine = np.nan_to_num(dot(after, before) / norm(after) / norm(before))
        is_spurious = cosine < 0.5
        if finer is not None:
            excess = growth - np.log(norm(_response(finer)) / norm(before))
            differs = norm(after - _response(finer)) > norm(after) / 2
            is_spurious = (differs & (cosine < 0.9)) | (excess > growth / 4) | (cosine < -0.5)
            # Richardson's rule gives the error of a step's growth. The solution must show it too.
            shown = np.log(norm(end[:, 0]) / norm(finer[:, 0]))
            if (growth - np.minimum(excess, 0)).min() > 0 and (shown * excess).min() > 0:
                weight = 2 * (self._stride if n > _EARLY else 1)
                findings.misgrowth += weight * math.copysign(min(abs(shown), *abs(excess)), shown)

        factor = math.exp(min(growth.min(), 700)) * (-1 if cosine.max() < -0.5 else 1)
        if factor < (findings.flipped.factor if findings.flipped else 0):
            findings.flipped = snapshot._replace(factor=factor)
        if not self._growth.all():
            self._growing.clear()
        if is_spurious.all() and abs(factor) > 1:
            self._growing.append((snapshot.t, factor))
        self._growth = np.maximum(self._growth + np.where(is_spurious | (growth < 0), growth, 0), 0)
        if self._growth.min() > findings.spurious and self._growing:
            findings.spurious = self._growth.min()
            findings.unstable = self._growing[0][0], self._growing[len(self._growing) // 2][1]

        if size := norm(start[:, _LARGER[0]] - start[:, 0]):
            change = end[:, _LARGER] - end[:, _PLAIN]
            findings.kicks += ((norm(change[:, 1:] - change[:, :1]) / size) ** 2).tolist()


def _response(lanes: Array) -> Array:
    """Return what has become of the disturbance, for each of its sizes and per unit of that."""
    return (lanes[:, _DISTURBED] - lanes[:, :1]) / _SIZES
