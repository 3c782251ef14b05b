"""The end of a bounded step: values that have strayed are moved back, and the mass is kept."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, bind, compressed, in_turn, new_block
from spdefenics.blocks.compiler import c_library
from spdefenics.model.bounds import UNBOUNDED
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.algebra import Part, Sum, residual
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.matching import Matching, free_masses

type Mask = NDArray[np.bool_]

_SOURCE = Path(__file__).with_suffix(".c")
_ROUNDING = 1e-11
# Shares of the most mass that a sample has held:
_DOUBTFUL = 1e-3  # a step that moves more is taken again
_RINGING = 0.2  # rough noise may move this much between neighbours in a sound step


class Limiter:
    """Limits all bounded unknowns of a level.

    Attributes:
        keys: For each bound, the start of a message about it.
        ledger: For each bound and sample, the shares of the mass that were moved, summed over the
            steps. Below those is the most mass that there has been within each bound.
    """

    def __init__(self, s: DiscreteSystem) -> None:
        sides = [(name, side) for name, kept in s.kept.items() for side, _ in kept.range.finite()]
        self.ledger, masses = new_block(2 * len(sides), s.width), free_masses(s)
        self._edges = [
            _Edge(s, name, side, masses[name], self.ledger[row :: len(sides)])
            for row, (name, side) in enumerate(sides)
        ]
        self.keys = [edge.key for edge in self._edges]
        self._clips = [_clip(s, name, masses[name]) for name in s.kept if s.settings.plain]
        s.rejections += [edge.doubts for edge in self._edges if s.kept[edge.name].is_doubted]

    def before_step(self) -> None:
        """Note the masses, and which samples lie outside an inferred bound and so lack it."""
        for edge in self._edges:
            edge.before_step()

    @np.errstate(all="ignore")  # a sample may have failed
    def __call__(self, matching: Matching | None) -> None:
        strayed = [edge for edge in self._edges if edge.has_strayed()]
        for edge in strayed:
            if matching and matching.give_back(edge.name, edge.lacking()):
                strayed = [other for other in self._edges if other.choose()]
        for clip in self._clips or [edge.redistribute for edge in strayed]:
            clip()


class _Edge:
    """One bound of one unknown. It keeps no reference to the system, which holds its test."""

    def __init__(self, s: DiscreteSystem, name: str, side: int, mass: Array, ledger: Array) -> None:
        kept, u, library = s.kept[name], s.u[name], c_library(_SOURCE)
        self.name, self._range, self._side, self._u = name, kept.range, side, u
        self._value, self._inwards = kept.range[side], -1.0 if side else 1.0
        self._is_stated = s.problem.bounds.get(name, UNBOUNDED)[side] == self._value
        stated = kept.range.key(side) if self._is_stated else "equation"
        self.key = f"{stated}: to keep {name} {'≥≤'[side]} {self._value:g}"
        self._is_plain, self._rings = s.settings.plain, kept.is_matched and not s.settings.plain
        self._cursor, self._clock, self._k = s.cursor, s.loads.clock, s.loads.symbols.k.value
        self._moved, self._peak = ledger
        self._beyond, self._within = out = new_block(2, s.width)
        self._applies, self._chosen = np.ones(s.width, bool), np.zeros(s.width, bool)
        self._mass, self._held, line = mass, np.flatnonzero(mass == 0), s.problem.equations[name]
        self._stays = line.stays_in_place
        self._held_may_cross = s.dirichlet.varies or (s.dirichlet.is_random and not self._is_stated)

        given = s.width, len(u), np.array([self._value, self._inwards]), mass
        self._survey = bind(library.survey, *given, u, out)
        if not self._is_plain:
            free = sparse.diags_array(1.0 * (mass > 0))
            links = sparse.csr_array(free @ s.layout.spaces[name].neighbours @ free)
            links.eliminate_zeros()
            work = self._chosen, np.zeros(len(u)), np.zeros(2 * len(u), np.int64)
            self.redistribute = bind(library.redistribute, *given, *compressed(links)[:2], *work, u)

        needs = line.reads
        self._push_varies = needs.t or bool((needs.names | needs.arguments) - {name})
        if self._is_stated or self._push_varies:
            self._push = _outward_push(s, name, side, mass)
        if self._is_stated and (self._is_plain or not self._push_varies):
            self._drives_out(self._push() > 0)

    def before_step(self) -> None:
        self._survey()
        np.fmax(self._peak, self._within, out=self._peak)
        if not self._is_stated:
            np.less_equal(self._beyond, _ROUNDING * self._within, out=self._applies)
            if len(self._held):
                self._applies &= self._holds_inside()

    def doubts(self) -> Mask:
        """Return the samples whose step has strayed so far that it cannot have been sound."""
        self._survey()
        excess, peak = self._excess()
        return self._applies & (excess > _DOUBTFUL * peak)

    def has_strayed(self) -> bool:
        """Say whether the step has left the bound in any sample that has it, and note how far."""
        if self._held_may_cross and self._is_stated:
            where = f"Dirichlet data at t = {self._clock + self._k:.6g}"
            self._range.require(self.name, self._u[self._held, : self._cursor.count], where)
        elif self._held_may_cross:
            self._applies &= self._holds_inside()
        if not self.choose():
            return False
        strays = self._chosen & (self._beyond > _ROUNDING * np.maximum(self._peak, self._within))
        if self._push_varies and strays.any():
            # Another unknown's own ringing may push a little, but explains no deficit.
            least = 0 if self._is_plain else 0.1 * self._beyond
            self._applies &= ~self._drives_out(strays & (self._k * self._push() > least))
            self._chosen &= self._applies
        excess, peak = self._excess()
        np.add(
            self._moved, excess / np.maximum(peak, self._beyond), self._moved, where=self._chosen
        )
        return True

    def choose(self) -> bool:
        """Mark the samples to `redistribute`, and say whether there are any."""
        self._survey()
        if not np.greater(self._beyond, 0, out=self._chosen).any():
            return False
        self._chosen &= self._applies & np.isfinite(self._beyond + self._within)
        self._chosen[self._cursor.count :] = False
        return bool(self._chosen.any())

    def lacking(self) -> Array:
        """Return the signed mass that the marked samples cannot find within the unknown itself.

        If that does not move in space, each node has its own lack.
        """
        lack = self._beyond - self._within
        if self._stays:
            lack = self._inwards * self._mass[:, None] * (self._value - self._u)
        return np.where(self._chosen, self._inwards * np.fmax(lack, 0), 0)

    def _excess(self) -> tuple[Array, Array]:
        """Return the mass beyond the bound that rough noise does not explain, and its scale."""
        peak = np.maximum(self._peak, self._within)
        if not self._rings:
            return self._beyond, peak
        return np.maximum(self._beyond - np.minimum(self._within, _RINGING * peak), 0), peak

    def _holds_inside(self) -> Mask:
        distances = self._inwards * (self._u[self._held] - self._value)
        is_inside = distances.min(axis=0, initial=0) >= 0
        if is_inside.all():
            return np.asarray(is_inside)
        return np.asarray(distances.min(axis=0) >= -_ROUNDING * abs(self._u).max(axis=0))

    def _drives_out(self, lanes: Mask) -> Mask:
        """Return the samples in which the equation leaves an inferred bound; refuse a stated."""
        if self._is_stated and lanes.any():
            raise InputError(
                f"{self._range.key(self._side)}: at t = {self._clock:.6g} the equation itself "
                f"drives {self.name} past {self._value:g}, by f, c or a boundary's flux. Let those "
                "vanish or point inwards at the bound, or leave the bound out."
            )
        return lanes


def _outward_push(s: DiscreteSystem, name: str, side: int, mass: Array) -> Callable[[], Array]:
    """Bind the mass that the equation would drive past a bound in a unit of time, were the unknown
    at that bound and the others as they are."""
    u, trial, out, kept = s.u, s.u.like(), s.u.like(), s.kept
    correction = Sum([(1.0, Part("correction", trial))])
    rate, edge = in_turn(s.loads.bind(residual(trial) + correction, out)), kept[name].range[side]
    row_sums = s.layout.split(s.loads.matrix({"stiffness": 1.0, "transport": 1.0}).row_sums)
    rounding = 1e-9 * abs(edge) * (abs(row_sums[name]) + mass / s.problem.T)
    rounding = np.where(mass > 0, rounding, np.inf)[:, None]

    clock, k, share = s.loads.clock, s.loads.symbols.k.value, 0 if s.settings.plain else 0.5

    def push() -> Array:
        trial.block[:] = u.block
        for other in kept:
            np.clip(trial[other], *kept[other].range, out=trial[other])
        trial[name][:] = edge
        start = float(clock)
        clock[()] = start + share * k  # inside a step, data are their means over it
        rate()
        clock[()] = start
        return np.asarray(np.fmax((1 if side else -1) * out[name] - rounding, 0).sum(axis=0))

    return push


def _clip(s: DiscreteSystem, name: str, mass: Array) -> Operation:
    """Bind a plain run's limiter, which takes the mass that it adds from all the other nodes."""
    bounds, u, cursor = s.kept[name].range, s.u[name], s.cursor
    added, change = out = new_block(2, s.width)
    clip = bind(c_library(_SOURCE).clip, s.width, len(u), np.array(bounds), mass, u, out)
    least = _ROUNDING * max(abs(edge) for _, edge in bounds.finite())

    def limit() -> None:
        clip()
        if change[: cursor.count].max() <= least:
            return
        stray = (change > np.maximum(least, _ROUNDING * abs(u).max(axis=0))) & (added != 0)
        stray[cursor.count :] = False
        room = (mass[:, None] > 0) * (u[:, stray] - np.where(added[stray] > 0, *bounds))
        with np.errstate(divide="ignore"):
            share = np.minimum(abs(added[stray] / (mass @ room)), 1)
        u[:, stray] = np.clip(u[:, stray] - share * room, *bounds)

    return limit
