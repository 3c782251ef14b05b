"""What an observer is given to bind to: one level's block of samples, and ways to read it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array, new_block, product
from spdefenics.fem import probes
from spdefenics.fem.space import Indices
from spdefenics.fem.symbols import Symbols
from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.groups import Kind, group_name
from spdefenics.model.problem import Problem
from spdefenics.observers.crossings import Motion, peaks
from spdefenics.observers.volatility import Volatility
from spdefenics.runtime.errors import ComputationError, InputError, SampleFailed
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths

GROUPS = 64  # sample i is of group i mod GROUPS
_MODEST = 1e30  # a state below this has not blown up


@dataclass(frozen=True)
class Reduction:
    """What a tally is to keep of a finished block, besides the observable's value.

    Attributes:
        facts: What `conclude` must know of the binding, fit for JSON.
        summary: Named arrays[..., sample], of which the mean and variance are kept.
        grouped: An array[row, sample], of which the sum over each group of samples is kept.
    """

    facts: dict[str, Any]
    summary: Callable[[], dict[str, Array]]
    grouped: Callable[[], Array] | None = None


class Readings:
    """What the probes of a level share.

    `values[observable, sample]` holds the numbers called `names`, and `before` those of a step ago.
    """

    def __init__(self, problem: Problem, names: list[str], paths: Paths, level: Level) -> None:
        self.names, self.paths, self.level = names, paths, level
        self.symbols = Symbols(
            problem, level.resolution.space, level.system.random, level.system.means
        )
        self.blocks = {self.symbols.u[name]: block for name, block in level.u.items()}
        self.values, self.before = (new_block(len(names), paths.width) for _ in range(2))

    @functools.cached_property
    def volatility(self) -> Volatility | None:
        """None in a plain run, and where the matrix at u0 says nothing of the noise's effect."""
        system = self.level.system
        if system.settings.plain or np.any(system.dirichlet.dropped != system.dirichlet.fixed):
            return None
        try:
            with system.layout.together():
                return Volatility(self.level)
        except (ComputationError, InputError):  # a capacity may be 0 there, or not finite
            return None

    def require_finite(self, rows: Array, name_of: Callable[[int], str], t: float) -> None:
        """Stop if rows[row, sample] is not finite for a sample in use, unless it blows up."""
        if (censor := self.level.censor) and t and len(rows):
            # A NaN from a modest state is a fault of the observable, and no blow-up.
            undefined = np.isnan(rows).any(axis=0) & censor.alive
            for lane in np.flatnonzero(undefined):
                largest = max(abs(u[:, lane]).max() for u in self.level.u.values())
                undefined[lane] = largest < _MODEST
            censor.inspect(np.where(undefined, 0, rows))
            rows = np.where(censor.alive, rows, 0)
        finite = np.isfinite(rows[:, : self.paths.count])
        if not finite.all():
            row, lane = np.argwhere(~finite)[0]
            raise SampleFailed(
                f"The observable {name_of(row)!r} is not finite for sample "
                f"{self.paths.first + lane} at t = {t:.6g}. Check that it is defined for every "
                "value of the solution, and that the solution does not blow up."
            )


class Probe:
    """The argument of an observer's `bind`.

    Arrays have the samples on their last axis, and are updated in place. The last block of a run
    may be only partly in use, so samples must never be mixed. An observer that asks for `state` or
    `previous` is called once at t = 0 and after every step; any other only when it is needed.

    Attributes:
        u: Each unknown's values at the nodes, [dof, sample], to be read only.
        width: The number of samples in the block.
    """

    def __init__(self, readings: Readings, name: str) -> None:
        self._readings, self._name, self._key = readings, name, f"observe.{name}"
        self.level, self.symbols = readings.level, readings.symbols
        self.u = {unknown: _read_only(block) for unknown, block in self.level.u.items()}
        self.width = readings.paths.width
        # What was asked for, from which the `Observer` learns when to measure.
        self.states: list[Array] = []
        self.integrals: list[probes.Integral] = []
        self.watches: set[str] = set()
        self.every_step = False
        self.reduction: Reduction | None = None

    @property
    def k(self) -> float:
        """The size of the step that has just been taken, and at t = 0 that of the first."""
        return self.level.k

    @property
    def coordinates(self) -> Array:
        """The nodes' positions, [dof, axis]."""
        return _read_only(self.symbols.space.coordinates)

    def state(self, *shape: int, dtype: type = float) -> Array:
        """Return an array[*shape, sample] that is 0 as a path starts, and is checkpointed."""
        self.every_step = True
        self.states.append(np.zeros((*shape, self.width), dtype))
        return self.states[-1]

    def current(self, name: str) -> Array:
        """Return the array[sample] that holds another observable's present value."""
        row = self._row(name)
        self.watches.add(self._readings.names[row])
        return _read_only(self._readings.values[row])

    def previous(self, name: str | None = None) -> Array:
        """Return the array[sample] that holds an observable's value one step ago, by default this
        one's own. At t = 0 it is 0."""
        self.every_step = True
        if name is not None:
            self.current(name)
        return _read_only(self._readings.before[self._row(name or self._name)])

    def motion(self, of: Callable[["Probe", Volatility], Motion] | None) -> Motion | None:
        """Bind how the noise moves something between steps, if this run allows for that."""
        volatility = of and self._readings.volatility
        return of(self, volatility) if of and volatility else None

    def reached(self, sign: int, motion: Motion | None) -> Callable[[Array, float, Any], Array]:
        """Return a function of a number's values, t and some marks. It gives how far up (sign 1) or
        down the number went, which is right where that is beyond the marks."""
        return peaks(motion, sign, self.state(3)) if motion else lambda now, t, marks: now

    def integral(
        self, integrand: Any, *, region: str | None = None, boundary: str | None = None
    ) -> Callable[[], Array]:
        """Return a function that gives an integral, [sample]. All integrals share one kernel."""
        if region is not None and boundary is not None:
            raise InputError(f"{self._key}: an integral takes a region or a boundary, not both.")
        of = self._coefficient(integrand, "integral" if boundary is None else "boundary integral")
        where = self._group("region", region), self._group("boundary", boundary)
        s, measure = self.symbols, probes.measure_of(self.symbols, of, *where)
        integral = probes.Integral(s(s.averaged(of.expression, measure)), measure)
        if of.reads.grad and self.symbols.space.lumped and not self.level.system.settings.plain:
            # A lumped run keeps an energy whose terms without a gradient are summed at the nodes.
            at_nodes, rest = probes.split_at_nodes(of.expression)
            integral.at_nodes = s(s.averaged(at_nodes, s.space.lumpable(measure)))
            integral.integrand = s(s.averaged(rest, measure))
        self.integrals.append(integral)
        return lambda: integral.values

    def dofs(self, region: str | None) -> Indices:
        """Return the dofs of a region, or all."""
        space = self.symbols.space
        cells = slice(None) if region is None else space.domain.region(region)
        return space.layout.with_ghosts(space.dofmap[cells])

    def nodal(self, expression: Any, *, region: str | None = None) -> Callable[[], Array]:
        """Return a function that gives an expression at the nodes, [node, sample]."""
        of, region = self._coefficient(expression, "field"), self._group("region", region)
        space, blocks, bound = self.symbols.space, self._readings.blocks, self.symbols(of)
        cells = None if region is None else space.domain.region(region)
        dofs = self.dofs(region)
        if not any(bound is u and u.function_space is space.V for u in blocks):
            return probes.NodalValues(space, bound, space.dx(cells), dofs, blocks)
        block = blocks[bound]
        return (lambda: block) if cells is None else (lambda: block[dofs])

    def at(self, point: Sequence[float], unknown: str | None = None) -> Callable[[], Array]:
        """Return a function that gives an unknown, by default the first, at a point: [sample]."""
        name = values.choice(self._key, unknown or next(iter(self.u)), self.u)
        position, out = np.array(point, float, ndmin=1), new_block(1, self.width)
        if position.shape != self.coordinates.shape[1:]:
            raise values.wrong(self._key, point, "one coordinate for each axis of the domain")
        layout = self.symbols.layout
        row = layout.spaces[name].interpolation(position[None])
        if np.isnan(row.data).any():
            raise InputError(
                f"observe: the point {tuple(position.tolist())} lies outside the refined mesh, "
                "which follows the curved boundary more closely. Move it into the domain."
            )
        operation = product(row, self.level.u[name], out)

        def value() -> Array:
            operation()
            layout.add_up(out)
            return out[0]

        return value

    def finite(self, rows: Array, t: float) -> Array:
        """Return rows[row, sample], having checked that it is finite."""
        self._readings.require_finite(rows, lambda row: self._name, t)
        return rows

    def _row(self, name: str) -> int:
        names = self._readings.names
        return names.index(values.choice(self._key, name, names))

    def _coefficient(self, stated: Any, role: str) -> Coefficient:
        if isinstance(stated, Coefficient):
            return stated
        return self.symbols.problem.vocabulary.coefficient(self._key, stated, role)

    def _group(self, kind: Kind, name: str | None) -> str | None:
        domain = self.symbols.problem.domain
        return None if name is None else group_name(f"{self._key}.{kind}", domain, kind, name)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
