"""Keep every node of every sample within its bounds, without the bias of clamping."""

import ctypes
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms.analysis import extract_type

from spdefenics.blocks.block import Array, Operation, bind, in_turn, new_block
from spdefenics.blocks.compiler import load_library, source_text
from spdefenics.model.bounds import Range
from spdefenics.noise.kind import Kind
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.algebra import Sum
from spdefenics.stepping.system import System

_ROUNDING = 1e-11  # of a sample's largest value
_TIMES = (0.0, 0.137, 0.41, 0.773, 1.0)  # shares of T at which g is tried


@functools.cache
def _library() -> ctypes.CDLL:
    text = source_text(Path(__file__).with_suffix(".c"))
    return load_library(text, lambda: text)


class Bounds:
    """The operations that keep a lumped system's `u` within the problem's bounds."""

    def __init__(self, s: System) -> None:
        self._s, self._ranges = s, s.problem.bounds
        if varying := [term for term in s.loads.varying.terms if term.role == "mass"]:
            raise InputError(
                f"{next(iter(self._ranges.values())).key(0)}: bounds need a factor of "
                f"d{varying[0].unknown} that depends on position only. Divide the equation by the "
                "rest, or leave the bounds out."
            )
        self._trial, self._found = s.scratch(), s.scratch()
        mass = s.loads.matrix({"mass": 1.0}).matrix.diagonal()
        mass[s.dirichlet.fixed] = 0
        self._mass = dict(zip(s.u.by_unknown, np.split(mass, len(s.u.by_unknown)), strict=True))
        drift = s.drift(self._trial) - s.operator(self._trial, at=self._trial)
        self._drift = s.load(drift, self._found)
        self._sizes = abs(s.loads.matrix({"stiffness": 1.0, "transport": 1.0}).row_sums)

    def kick(self) -> list[Operation]:
        """Bind the noise's step: each node gets the mean and the variance of u + g ΔW."""
        s = self._s
        names = list(s.problem.drivers)
        if not names:
            return []
        self._require_pointwise()
        kick, spread, part = s.scratch(), s.scratch(), s.scratch()
        deviations = {name: self._deviation(name) for name in names}
        zeros = {name: new_block(*s.increments[name].shape) for name in names if len(names) > 1}
        operations = [s.load(s.noise(s.u), kick)]
        for index, name in enumerate(names):
            alone = zeros | {name: deviations[name]}
            self._require_vanishing(s.noise(self._trial, increments=alone))
            operations.append(s.load(s.noise(s.u, increments=alone), part if index else spread))
            if index:
                operations.append(lambda: np.hypot(spread.block, part.block, out=spread.block))
        for name, mass in self._mass.items():
            scale = np.divide(1, mass, out=np.zeros_like(mass), where=mass > 0)
            if name in self._ranges:
                arrays = np.array(self._ranges[name]), scale, kick[name], spread[name], s.u[name]
                operations.append(bind(_library().matched_kick, s.width, len(mass), *arrays))
            else:
                operations.append(functools.partial(_add_scaled, scale, kick[name], s.u[name]))
        return operations

    def limiter(self) -> Operation:
        """Bind the last guard. It moves stray values back, and keeps the mass in doing so."""
        self._s.notes.extend(self._defeats())
        self._trial.block[:] = self._s.u.block
        for name in self._ranges:
            self._require_inward(name, np.ones(self._s.width, bool))
        return in_turn([self._limiter(name, each) for name, each in self._ranges.items()])

    def _limiter(self, name: str, bounds: Range) -> Operation:
        s, mass, u, out = self._s, self._mass[name], self._s.u[name], new_block(2, self._s.width)
        clip = bind(_library().clip, s.width, len(u), np.array(bounds), mass, u, out)
        (added, change), held = out, np.flatnonzero(mass == 0)
        least = _ROUNDING * max(abs(each) for each in bounds if np.isfinite(each))

        def limit() -> None:
            if s.dirichlet.varies:
                bounds.require(name, u[held, : s.count], f"Dirichlet data at t = {s.t + s.k:.6g}")
            clip()
            if change[: s.count].max() <= least:
                return
            stray = (change > np.maximum(least, _ROUNDING * abs(u).max(axis=0))) & (added != 0)
            stray[s.count :] = False
            if stray.any():
                self._require_inward(name, stray)
                edge = np.where(added[stray] > 0, *bounds)
                room = (mass[:, None] > 0) * (u[:, stray] - edge)
                with np.errstate(divide="ignore"):
                    share = np.minimum(abs(added[stray] / (mass @ room)), 1)
                u[:, stray] = np.clip(u[:, stray] - share * room, *bounds)

        return limit

    def _deviation(self, noise: str) -> Array:
        block = new_block(*self._s.increments[noise].shape)
        field = self._s.resolution.fields[noise]
        block[:] = np.tile(np.sqrt(self._s.k * field.nodal_variance), field.copies)[:, None]
        return block

    def _require_pointwise(self) -> None:
        s = self._s
        for term in s.loads.terms:
            if term.role == "noise" and term.unknown in self._ranges:
                form = ufl.algorithms.expand_derivatives(term.form(s.loads.symbols))
                names = s.problem.equations[term.unknown].noise_names
                own = [s.problem.drivers.get(name) for name in names]  # none for a component
                if extract_type(form, ufl.classes.Grad) or not all(
                    each and cast(Kind, each.noise).gaussian for each in own
                ):
                    raise InputError(
                        f"{self._ranges[term.unknown].key(0)}: bounds are kept node by node, so "
                        f"the noise of {term.key} cannot be poisson or vector, nor meet a gradient "
                        "or a div. Leave the bounds out, and write any root as "
                        f"sqrt(max({term.unknown}, 0))."
                    )

    def _require_vanishing(self, noise: Sum) -> None:
        s = self._s
        load, rng = s.load(noise, self._found), np.random.default_rng(0)

        def size(name: str) -> float:
            sizes = []
            for share in _TIMES:
                s.loads.clock[()] = share * s.problem.T
                load()
                sizes.append(abs(self._found[name][self._mass[name] > 0]).max(initial=0))
            return float(np.max(sizes))

        for name, bounds in self._ranges.items():
            for other, values in self._trial.by_unknown.items():
                own = self._ranges.get(other, Range(0.0, np.inf))
                values[:] = own.inside(rng.uniform(0.1, 0.9, s.width))
            usual = np.nan_to_num(size(name))
            for side, edge in bounds.finite():
                self._trial[name][:] = edge
                if not size(name) <= 1e-7 * usual:  # a root makes 1e-8 of rounding
                    raise InputError(
                        f"{bounds.key(side)}: the noise's factor g does not vanish where {name} = "
                        f"{edge:g}, so no solution keeps this bound. Give g, and any boundary's "
                        "noise, a factor that does, or leave the bound out."
                    )

    def _require_inward(self, name: str, lanes: np.ndarray) -> None:
        """Refuse an equation that itself leaves a bound, at the other unknowns' present values."""
        s, bounds = self._s, self._ranges[name]
        index, free = s.problem.unknowns.index(name), self._mass[name] > 0
        sizes = np.split(self._sizes, len(self._mass))[index][free, None]
        s.begin_step(max(s.step, 1), s.count)
        for side, edge in bounds.finite():
            self._trial.block[:] = s.u.block
            self._trial[name][:] = edge
            self._drift()
            outward = (1 if side else -1) * self._found[name][free][:, lanes]
            allowed = 1e-9 * abs(edge) * (sizes + self._mass[name][free, None] / s.problem.T)
            if np.any(outward > allowed):
                raise InputError(
                    f"{bounds.key(side)}: at t = {s.t:.6g} the equation itself drives {name} past "
                    f"{edge:g}, by f, c or a boundary's flux. Let those vanish or point inwards "
                    "at the bound, or leave the bound out."
                )

    def _defeats(self) -> Iterator[str]:
        """Yield a warning for each unknown whose matrix is no M-matrix."""
        s, dofs = self._s, self._s.resolution.space.dofs
        for name, bounds in self._ranges.items():
            first = s.problem.unknowns.index(name) * dofs

            def spoilt(factors: dict[str, float], first: int = first, name: str = name) -> int:
                own = s.loads.matrix(factors).matrix[first : first + dofs, first : first + dofs]
                entries, scale = sparse.coo_array(own), abs(own).sum(axis=1)
                bad = (entries.row != entries.col) & (entries.data > 1e-9 * scale[entries.row])
                return int(np.count_nonzero(self._mass[name][np.unique(entries.row[bad])]))

            if nodes := spoilt({"stiffness": 1.0, "transport": 1.0}):
                cause, remedy = (
                    "convection, in cells with a right angle or a Péclet number above 1,",
                    "Use finer, acute cells",
                )
                if spoilt({"stiffness": 1.0}):
                    cause, remedy = "obtuse cells, an anisotropic a or degree 2", "Use acute cells"
                yield (
                    f"{bounds.key(0)}: at {nodes} of {dofs} nodes, {cause} can take {name} past "
                    "its bound. Such values are moved back, and the mass that this adds is taken "
                    f"from the other nodes in proportion. {remedy} to avoid that."
                )


def _add_scaled(scale: Array, kick: Array, u: Array) -> None:
    kick *= scale[:, None]
    u += kick
