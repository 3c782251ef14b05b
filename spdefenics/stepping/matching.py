"""Noise that cannot take a node past its bounds, and has the normal noise's mean and variance."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spdefenics.blocks.block import Array, Operation, bind, in_turn, new_block
from spdefenics.blocks.compiler import c_library
from spdefenics.model.terms import LINEAR
from spdefenics.stepping.algebra import Part, State, Sum, residual
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.system import System

_SOURCE = Path(__file__).with_suffix(".c")


def free_masses(s: DiscreteSystem) -> dict[str, Array]:
    """Return each unknown's lumped masses, with 0 where it is held."""
    mass = s.loads.matrix({"mass": 1.0}).matrix.diagonal()
    mass[s.dirichlet.fixed] = 0
    return s.layout.split(mass)


def spread_of(s: DiscreteSystem, noise: str, state: State, k: float = 1.0) -> Sum:
    """Return the load of one noise's standard deviation over a time k, with g's sign."""
    alone = {name: new_block(*block.shape) for name, block in s.increments.items()}
    field = s.resolution.fields[noise]
    alone[noise][:] = np.tile(np.sqrt(k * field.nodal_variance), field.copies)[:, None]
    return Sum([(1.0, Part("noise", state, increments=alone))])


class Matching:
    """Fits each noise's increments, at the nodes near a bound, to the room of all that it drives.

    Every line sees the same increment, so totals that the noise keeps stay kept. Several noises
    share a node's room by their standard deviations.
    """

    def __init__(self, s: DiscreteSystem) -> None:
        lines = {name: line.noise_names for name, line in s.problem.equations.items()}
        bounded = {name: lines[name] for name, kept in s.kept.items() if kept.is_matched}
        loads = {noise: s.u.like() for noises in bounded.values() for noise in noises}
        library, masses, self._k = c_library(_SOURCE), free_masses(s), s.loads.symbols.k.value
        assert s.near_bounds is not None
        operations: list[Operation] = [functools.partial(s.near_bounds.fill, False)]
        reactions = {name: _reactions(s, name, operations) for name in bounded}
        for noise, load in loads.items():
            operations += s.loads.bind(spread_of(s, noise, s.u), load)

        totals, self._u, self._masses, self._shared = {}, s.u, masses, dict[str, list[State]]()
        for name, noises in bounded.items():
            totals[name], *others = (loads[noise][name] for noise in noises)
            if others:
                parts, totals[name] = [totals[name], *others], new_block(*others[0].shape)
                operations.append(functools.partial(_add_sizes, parts, totals[name]))
            elsewhere = {noise for other in lines.keys() - {name} for noise in lines[other]}
            self._shared[name] = [loads[noise] for noise in noises if noise in elsewhere]

        self._increments = [(s.increments[noise], s.increments[noise].copy()) for noise in loads]
        shape = self._increments[0][0].shape
        allowed, self._size = (new_block(*shape), new_block(*shape)), np.zeros(1)
        for noise, load in loads.items():
            driven = [name for name in bounded if noise in bounded[name]]
            for name in driven:
                given = (
                    np.array(s.kept[name].range),
                    masses[name],
                    s.u[name],
                    *reactions[name],
                    load[name],
                )
                sizes = *shape[::-1], int(name == driven[0]), self._size
                operations.append(bind(library.allowance, *sizes, *given, totals[name], *allowed))
            arrays = self._size, np.sqrt(s.resolution.fields[noise].nodal_variance), *allowed
            operations.append(
                bind(library.match, *shape[::-1], *arrays, s.increments[noise], s.near_bounds)
            )
        self._match = in_turn(operations)

    def around(self, step: Operation) -> None:
        """Take a step with the matched increments. Other levels and observers get the normal."""
        self._size[0] = self._k
        for increment, normal in self._increments:
            normal[:] = increment
        try:
            self._match()
            step()
        finally:
            for increment, normal in self._increments:
                increment[:] = normal

    def give_back(self, name: str, lacking: Array) -> bool:
        """Add the mass that an unknown lacks, [sample] or [node, sample], by taking back some of
        the noise that it shares, so that the other lines pay for it.

        Say whether anything changed.
        """
        if not (self._shared.get(name) and lacking.any()):
            return False
        loads, free = self._shared[name], self._masses[name][:, None] > 0
        signs = [np.sign(load[name]) * free for load in loads]
        gain = np.sum([abs(load[name]) * free for load in loads], axis=0)
        gain = gain if lacking.ndim == 2 else gain.sum(axis=0)
        is_paid = (lacking != 0) & (gain > 0)
        shares = np.where(is_paid, (1 - 1e-9) * lacking / gain, 0)  # short, to leave no rounding
        for other, mass in self._masses.items():
            change = sum(sign * load[other] for sign, load in zip(signs, loads, strict=True))
            u, where = self._u[other], is_paid & (mass[:, None] > 0)
            np.add(u, shares * change / mass[:, None], out=u, where=where)
        return True


def _reactions(s: DiscreteSystem, name: str, operations: list[Operation]) -> list[Array]:
    """Return the loads of an unknown's reaction as it is, at its lower bound and at its upper one,
    and add the operations that fill them."""
    terms = [
        term
        for term in s.loads.terms
        if term.unknown == name and term.role in (*LINEAR[1:], "drift", "correction")
        if term.is_pointwise and not (term.differentiates or term.reads.grad)
    ]
    reactions = [new_block(*s.u[name].shape)] * 3
    if not terms:
        return reactions
    loads, trial = s.loads.of_terms(terms, s.loads.clock), s.u.like()
    rate = residual(trial) + Sum([(1.0, Part("correction", trial))])
    for place, edge in [(-1, None), *s.kept[name].range.finite()]:
        out = s.u.like()
        target, value = (trial.block, s.u.block) if edge is None else (trial[name], edge)
        operations += [functools.partial(np.copyto, target, value), *loads.bind(rate, out)]
        reactions[1 + place] = out[name]
    return reactions


def kick(s: System) -> Iterator[Operation]:
    """Bind Euler's `u += M⁻¹ g ΔW`, in which each bounded unknown is matched by itself."""
    if not (drivers := s.problem.drivers):
        return
    load, spread, part = (s.scratch() for _ in range(3))  # a spread is a standard deviation
    yield s.load(s.noise(s.u), load)
    for index, name in enumerate(drivers):
        yield s.load(spread_of(s.discrete, name, s.u, s.k), part if index else spread)
        if index:
            yield functools.partial(np.hypot, spread.block, part.block, out=spread.block)
    for name, mass in free_masses(s.discrete).items():
        u, scale = s.u[name], np.divide(1, mass, out=np.zeros_like(mass), where=mass > 0)
        if name in s.discrete.kept:
            arrays = np.array(s.discrete.kept[name].range), scale, load[name], spread[name], u
            yield bind(c_library(_SOURCE).matched_kick, u.shape[1], len(u), *arrays)
        else:
            yield functools.partial(_add_scaled, scale, load[name], u)


def _add_sizes(parts: list[Array], out: Array) -> None:
    np.abs(parts[0], out=out)
    for part in parts[1:]:
        out += abs(part)


def _add_scaled(scale: Array, load: Array, u: Array) -> None:
    load *= scale[:, None]
    u += load
