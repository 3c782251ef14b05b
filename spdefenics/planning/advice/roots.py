"""Noise that vanishes like a root, at a value that only the steps can cross."""

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spdefenics.blocks.block import LANES, Array
from spdefenics.model.bounds import read_bounds
from spdefenics.model.expressions.formula import ARBITRARY, Input
from spdefenics.planning.advice.case import Case, Integrand, RunWarning
from spdefenics.runtime.errors import Error
from spdefenics.schemes.bounded_euler import BoundedEuler
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.trial import Findings


def about_roots(case: Case, findings: Findings) -> Iterator[RunWarning]:
    """Warn of a g like sqrt(max(u, 0)), if the trial's paths come to where it vanishes."""
    mesh = case.mesh
    for term in mesh.of_role("noise"):
        if case.has_bounds or term.unknown not in mesh.unknowns_in(term.formula):
            continue
        low, high = findings.visited.get(term.unknown, (0.0, 0.0))
        margin = 0.05 * (high - low or abs(high) or 1)
        start = findings.snapshots[0].state[term.unknown].mean() if findings.snapshots else high
        for value in _roots(functools.partial(_factor, case, term), low - margin, high + margin):
            side = "lower" if value <= start else "upper"
            root = f"{term.key}: it vanishes like a root at {term.unknown} = {value:zg}"
            if _can_be_kept(case, term.unknown, side, value):
                is_system = len(case.problem.unknowns) > 1  # where a plain number bounds them all
                bound = f"{{ {term.unknown} = {value:zg} }}" if is_system else f"{value:zg}"
                yield RunWarning(
                    f"{root}. The true solution does not pass that value, but the steps do, which "
                    f"biases the answer. Set equation.{side} = {bound}."
                )
            else:
                yield RunWarning(
                    f"{root}, which the steps pass, and this equation cannot be given a bound "
                    "there. The bias then falls slowly, so compare with a run of more steps."
                )


def _can_be_kept(case: Case, unknown: str, side: str, value: float) -> bool:
    """Try the bound, so as not to advise one that the run would refuse."""
    if case.mesh.space.layout.is_shared:  # trying is collective, and only some ranks may get here
        return True
    bounded = copy.copy(case.problem)
    bounded.bounds = read_bounds({side: {unknown: value}}, bounded.unknowns, {})
    resolution = replace(case.resolution, scheme=BoundedEuler())
    try:
        Paths(bounded, case.settings, [resolution], width=LANES).start(0, LANES)
    except Error:
        return False
    return unknown not in bounded.static_unknowns


def _factor(case: Case, noise: Integrand, u: Array) -> Array:
    """Return g for some values of its own unknown, at one place, and 0 where it is not defined."""
    s, centre = case.mesh.symbols, noise.sites.thinned(1).vertices[0].mean(axis=0)

    def value_of(read: Input) -> Any:
        if read == Input(s.u[noise.unknown]):
            return u
        return centre[read.component[0]] if read.source == "x" else ARBITRARY

    return np.broadcast_to(np.nan_to_num(noise.formula(value_of)), u.shape)


def _roots(g: Callable[[Array], Array], low: float, high: float) -> Iterator[float]:
    """Yield where g starts from a stretch of zeros, or touches 0, with an infinite slope."""
    grid = np.linspace(low, high, 257)
    size = abs(g(grid))
    dips = (size[1:-1] <= size[:-2]) & (size[1:-1] <= size[2:]) & (size[:-2] != size[2:])
    for index in np.flatnonzero(dips)[:4]:
        ends = grid[index], grid[index + 2]
        rising = size[index + 2] > size[index] or size[index] > 0
        for _ in range(12):
            fine = np.linspace(*ends, 33)[:: -1 if rising else 1]
            best = int(np.clip(abs(g(fine)).argmin(), 1, 31))
            ends = min(fine[best - 1], fine[best + 1]), max(fine[best - 1], fine[best + 1])
        offsets = (high - low) * np.array([1e-9, 1e-5]) * (1 if rising else -1)
        near, far = abs(g(ends[0] + offsets))
        if far > 0 and 1e-4**0.9 < near / far < 1e-4**0.1:
            digits = 8 - int(np.log10(high - low))
            yield round(float(ends[0]), digits)
