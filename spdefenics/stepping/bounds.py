"""Keep every node of every sample within its bounds, without the bias of clamping."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms.analysis import extract_type

from spdefenics.blocks.block import Array, Operation, bind, in_turn, new_block
from spdefenics.blocks.compiler import c_library
from spdefenics.model.bounds import Range
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.algebra import Sum
from spdefenics.stepping.system import System

_ROUNDING = 1e-11  # of a sample's largest value
_TIMES = (0.0, 0.137, 0.41, 0.773, 1.0)  # shares of T at which g is tried
_OPERATOR = {"stiffness": 1.0, "transport": 1.0}
_SOURCE = Path(__file__).with_suffix(".c")


class Bounds:
    """Keeps a lumped system within the problem's bounds, and refuses what cannot keep them."""

    def __init__(self, s: System) -> None:
        self._s, self._problem, self._u, self._ranges = s, s.problem, s.u, s.problem.bounds
        self._loads, self._dirichlet = loads, dirichlet = s.discrete.loads, s.discrete.dirichlet
        self._trial, self._out = trial, out = s.scratch(), s.scratch()  # terms are tried on these
        rate = s.drift(trial) - s.operator(trial, at=trial)
        if varying := [term for term in loads.varying.terms if term.role == "mass"]:
            raise InputError(
                f"{next(iter(self._ranges.values())).key(0)}: bounds need a factor of "
                f"d{varying[0].unknown} that depends on position only. Divide the equation by the "
                "rest, or leave the bounds out."
            )
        self._require_pointwise()
        mass = loads.matrix({"mass": 1.0}).matrix.diagonal()
        mass[dirichlet.fixed] = 0
        self._mass, self._rate = s.u.layout.split(mass), in_turn(loads.bind(rate, out))
        self._row_sums = s.u.layout.split(abs(loads.matrix(_OPERATOR).row_sums))

    def kick(self) -> Iterator[Operation]:
        """Bind `u += M⁻¹ g ΔW`.

        A bounded unknown gets the mean and the variance of that sum, from a law within its bounds.
        """
        s, drivers = self._s, self._problem.drivers
        if not drivers:
            return
        kick, spread, part = (s.scratch() for _ in range(3))  # a spread is a standard deviation
        yield s.load(s.noise(s.u), kick)
        for index, name in enumerate(drivers):
            alone = {other: new_block(*s.discrete.increments[other].shape) for other in drivers}
            field = s.discrete.resolution.fields[name]
            alone[name][:] = np.tile(np.sqrt(s.k * field.nodal_variance), field.copies)[:, None]
            self._require_vanishing(s.noise(self._trial, increments=alone))
            yield s.load(s.noise(s.u, increments=alone), part if index else spread)
            if index:
                yield functools.partial(np.hypot, spread.block, part.block, out=spread.block)
        for name, mass in self._mass.items():
            u, scale = self._u[name], np.divide(1, mass, out=np.zeros_like(mass), where=mass > 0)
            if name in self._ranges:
                arrays = np.array(self._ranges[name]), scale, kick[name], spread[name], u
                yield bind(c_library(_SOURCE).matched_kick, u.shape[1], len(u), *arrays)
            else:
                yield functools.partial(_add_scaled, scale, kick[name], u)

    def limiter(self, name: str) -> Operation:
        """Bind the end of a step. It moves an unknown's stray values back, and takes the mass that
        this adds from the other nodes."""
        bounds, mass, u = self._ranges[name], self._mass[name], self._u[name]
        self._require_inward(name, np.ones(u.shape[1], bool))
        (added, change), held = (out := new_block(2, u.shape[1])), np.flatnonzero(mass == 0)
        clip = bind(c_library(_SOURCE).clip, u.shape[1], len(u), np.array(bounds), mass, u, out)
        least = _ROUNDING * max(abs(edge) for _, edge in bounds.finite())

        def limit() -> None:
            count = self._s.count
            if self._dirichlet.varies:
                where = f"Dirichlet data at t = {self._s.t + self._s.k:.6g}"
                bounds.require(name, u[held, :count], where)
            clip()
            if change[:count].max() <= least:
                return
            stray = (change > np.maximum(least, _ROUNDING * abs(u).max(axis=0))) & (added != 0)
            stray[count:] = False
            if stray.any():
                self._require_inward(name, stray)
                edge = np.where(added[stray] > 0, *bounds)
                room = (mass[:, None] > 0) * (u[:, stray] - edge)
                with np.errstate(divide="ignore"):
                    share = np.minimum(abs(added[stray] / (mass @ room)), 1)
                u[:, stray] = np.clip(u[:, stray] - share * room, *bounds)

        return limit

    def _require_pointwise(self) -> None:
        for term in self._loads.terms:
            if term.role == "noise" and term.unknown in self._ranges:
                form = ufl.algorithms.expand_derivatives(self._loads.symbols.form(term))
                names = self._problem.equations[term.unknown].noise_names
                drivers = map(self._problem.drivers.get, names)  # a vector's component has none
                if extract_type(form, ufl.classes.Grad) or not all(
                    driver and driver.noise.gaussian for driver in drivers
                ):
                    raise InputError(
                        f"{self._ranges[term.unknown].key(0)}: bounds are kept node by node, so "
                        f"the noise of {term.key} cannot be poisson or vector, nor meet a gradient "
                        "or a div. Leave the bounds out, and write any root as "
                        f"sqrt(max({term.unknown}, 0))."
                    )

    def _require_vanishing(self, noise: Sum) -> None:
        """Refuse a noise, taken at the trial state, that does not vanish at the bounds."""
        load, rng = in_turn(self._loads.bind(noise, self._out)), np.random.default_rng(0)

        def size(name: str) -> float:
            sizes = []
            for share in _TIMES:
                self._loads.clock[()] = share * self._problem.T
                load()
                sizes.append(abs(self._out[name][self._mass[name] > 0]).max(initial=0))
            self._loads.clock[()] = 0
            return float(np.max(sizes))

        for name, bounds in self._ranges.items():
            for other, values in self._trial.by_unknown.items():
                span = self._ranges.get(other, Range(0.0, np.inf))
                values[:] = span.inside(rng.uniform(0.1, 0.9, values.shape[1:]))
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
        bounds, free = self._ranges[name], self._mass[name] > 0
        sizes = (self._row_sums[name] + self._mass[name] / self._problem.T)[free, None]
        for side, edge in bounds.finite():
            self._trial.block[:] = self._u.block
            self._trial[name][:] = edge
            self._rate()
            outward = (1 if side else -1) * self._out[name][free][:, lanes]
            if np.any(outward > 1e-9 * abs(edge) * sizes):
                raise InputError(
                    f"{bounds.key(side)}: at t = {self._loads.clock:.6g} the equation itself "
                    f"drives {name} past {edge:g}, by f, c or a boundary's flux. Let those vanish "
                    "or point inwards at the bound, or leave the bound out."
                )

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each unknown whose matrix is no M-matrix."""

        def violations(name: str, factors: dict[str, float]) -> int:
            """Count the free nodes whose rows have a positive entry off the diagonal."""
            rows = self._u.layout.slices[name]
            block = sparse.coo_array(self._loads.matrix(factors).matrix[rows, rows])
            bad = (block.row != block.col) & (block.data > 1e-9 * abs(block).sum(axis=1)[block.row])
            return int(np.count_nonzero(self._mass[name][np.unique(block.row[bad])]))

        for name, bounds in self._ranges.items():
            if nodes := violations(name, _OPERATOR):
                dofs = len(self._mass[name])
                cause, remedy = (
                    "convection, in cells with a right angle or a Péclet number above 1,",
                    "Use finer, acute cells",
                )
                if violations(name, {"stiffness": 1.0}):
                    cause, remedy = "obtuse cells, an anisotropic a or degree 2", "Use acute cells"
                yield (
                    f"{bounds.key(0)}: at {nodes} of {dofs} nodes, {cause} can take {name} past "
                    "its bound. Such values are moved back, and the mass that this adds is taken "
                    f"from the other nodes in proportion. {remedy} to avoid that."
                )


def _add_scaled(scale: Array, kick: Array, u: Array) -> None:
    kick *= scale[:, None]
    u += kick
