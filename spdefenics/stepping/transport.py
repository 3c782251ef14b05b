"""Which lines need their transport limited, and in which samples."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.block import LANES, Array, Operation, Watch, in_turn, new_block
from spdefenics.fem.admissible import Lanes
from spdefenics.fem.layout import Prolongation
from spdefenics.fem.probes import integrator
from spdefenics.fem.space import Indices, integrate
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.transport import FlowTerms, ShockTerms
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.processes.process import View
from spdefenics.noise.streams import Philox
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.dirichlet import Dirichlet
from spdefenics.stepping.edge_fluxes import EdgeFluxes, Inputs
from spdefenics.stepping.loads import Loads
from spdefenics.stepping.outlets import Outlets
from spdefenics.stepping.scheme import traits_of
from spdefenics.stepping.step_terms import StepTerms

_SURELY_RESOLVED = 0.5  # a Péclet number at the cells' centres, below which no edge is looked at
_RARE = 4  # so many times the largest of a few draws' Péclet numbers may still occur
_TIMES = 256  # at most, at which a flow that changes is tried


def limited_transport(
    stated: Loads, step_terms: StepTerms, u: State, dirichlet: Dirichlet
) -> "Transport | None":
    """Collective. Return the limiter of those lines that need one, or of which only the path can
    tell."""
    is_steady = stated.symbols.problem.is_steady
    corrects = traits_of(step_terms.resolution.scheme).corrects_drift
    if not (step_terms.limitable and (is_steady or corrects)):
        return None
    problem, layout, terms, fluxes = stated.symbols.problem, u.layout, stated.terms, {}
    loads = stated.of_terms([term for term in terms if term.role == "noise"], stated.clock)
    held = layout.split(np.isin(np.arange(layout.size), dirichlet.fixed))
    for name in step_terms.limitable:
        own = [term for term in terms if term.unknown == name]
        line = (
            ShockTerms(own, problem, step_terms.cell_sizes)
            if name in problem.shocking
            else FlowTerms(own, problem)
        )
        if not line.moving or not (line.follows_state or _may_need(line, step_terms)):
            continue
        make = functools.cache(functools.partial(EdgeFluxes, line, loads, held[name], u))
        if line.reads.varies or make().couplings(u, 0.0).needed.any():
            fluxes[line] = make
    return Transport(fluxes, loads, u, step_terms.cell_sizes) if fluxes else None


def _may_need(line: FlowTerms, step_terms: StepTerms) -> bool:
    """Try a stated flow on a few fixed draws of the random inputs, at the steps' middles."""
    problem, resolution = step_terms.symbols.problem, step_terms.resolution
    grid, drawn = resolution.grid, dict.fromkeys(problem.random, new_block(0, LANES))
    for number, name in enumerate(sorted(line.reads.random)):
        field = resolution.fields[name]
        process = field.process(Philox, (0, number), [View(field, TimeGrid.even(1.0, 1))], LANES)
        process.advance(0)
        drawn[name] = process.increments[0]
    s = Symbols(problem, resolution.host, drawn, step_terms.symbols.means).for_stage()
    peclet = _SURELY_RESOLVED / (_RARE if line.reads.random else 1)
    screen = _screen(line, s, step_terms.cell_sizes, peclet, None, {})
    steps = np.unique(np.linspace(1, grid.steps, _TIMES if line.reads.t else 1).astype(int))
    if any(screen(grid.time(n) - grid.size(n) / 2).any() for n in steps.tolist()):
        return True
    return line.reads.t and bool(screen(problem.T).any())


def _screen(
    line: FlowTerms,
    s: Symbols,
    sizes: fem.Function,
    peclet: float,
    prolongation: Prolongation | None,
    state: Mapping[str, Array],
) -> Callable[[float], Lanes]:
    """Bind what says, given the time, in which samples some cell exceeds a Péclet number."""
    space = s.space
    one = ufl.TestFunction(fem.functionspace(space.mesh, ("DG", 0)))
    lacks = line.lack(sizes, peclet)
    form = integrate(
        *((s(x) * one, space.dx(place.indices(space.domain), 1)) for place, x in lacks)
    )
    inputs = Inputs(form, s, prolongation, state)
    total = new_block(1, inputs.width)
    add_up = in_turn(inputs.prepare + integrator(space, form, inputs.blocks, total))
    watch = None if line.follows_state else Watch(inputs.watched)

    def exceeds(t: float) -> Lanes:
        s.t.value[...] = t
        if watch is None or space.layout.any(watch.changed()):
            add_up()
        return np.asarray(total[0] > 0 if inputs.blocks else total[0, :1] > 0)

    return exceeds


def _add(values: Array, rows: Indices, out: Array) -> None:
    out[rows] += values


class Transport:
    """Adds the limited fluxes of some lines to the drifts that are bound while it `is_on`.

    Attributes:
        lines: Their terms, by unknown.
        ranges: [2 line + side, sample]: the extremes that each unknown has had so far.
        outlets: By unknown, where a Darcy flow leaves.
        is_all_that_is_nonlinear: Whether no other term but the noise reads the unknowns.
        is_sure: Whether every step of every sample needs it.
    """

    def __init__(
        self,
        fluxes: Mapping[FlowTerms, Callable[[], EdgeFluxes]],
        loads: Loads,
        u: State,
        sizes: fem.Function,
    ) -> None:
        self.lines, self.sizes = {line.name: line for line in fluxes}, sizes
        self._makers, self._loads, self._u = fluxes, loads, u
        self.ranges = new_block(2 * len(fluxes), u.block.shape[1])
        self._ranges = dict(zip(self.lines, np.split(self.ranges, len(fluxes)), strict=True))
        self.is_sure = any(not (line.diffusing and line.reads.varies) for line in fluxes)
        self.is_on = self.is_sure or loads.symbols.problem.is_steady
        self.outlets = {line.name: Outlets.of(line, loads) for line in fluxes}
        self.is_all_that_is_nonlinear = False
        self.start()

    @property
    def measure(self) -> str:
        """What a result says of it."""
        return "flux-corrected transport" + ("" if self.is_sure else " where needed")

    def in_place_of(self, stated: Loads) -> Loads:
        """Return all lines' loads, with its own lines' terms as they are stepped, and fluxes."""
        terms = [term for term in stated.terms if term.unknown not in self.lines]
        terms += [term for line in self.lines.values() for term in line.terms]
        loads = stated.of_terms(terms, stated.clock)
        loads.correction = self._bind
        others = (term for term in self.without_flows(loads).terms if term.role != "noise")
        self.is_all_that_is_nonlinear = not any(
            t.reads.unknowns or t.reads.integrals for t in others
        )
        return loads

    @contextlib.contextmanager
    def switched_on(self) -> Iterator[None]:
        """Bind with the fluxes for a while."""
        was_on, self.is_on = self.is_on, True
        try:
            yield
        finally:
            self.is_on = was_on

    @functools.cached_property
    def fluxes(self) -> dict[str, EdgeFluxes]:
        """By unknown. They are made on first need."""
        return {line.name: make() for line, make in self._makers.items()}

    def _bind(self, loads: Loads, factor: float, part: Part, out: State) -> list[Operation]:
        """Bind `out += factor * fluxes`, for the drift of those lines that some loads have."""
        names = sorted(self.lines.keys() & loads.unknowns)
        operations = []
        for name in names if self.is_on else ():
            fluxes, extremes = self.fluxes[name], self._ranges[name]
            operations.append(fluxes.bind(factor, part, out, loads.clock, extremes))
            if outlets := self.outlets[name]:
                finding, added = outlets.bind(factor, part, loads.clock, self._spare)
                operations += [*finding, functools.partial(_add, added, outlets.nodes, out[name])]
        return operations

    def upwinded(self, loads: Loads) -> Loads | None:
        """Return some lines with a diffusion of first order in place of their fluxes, if they have
        any. Their matrix is sound, and near enough to the limited one to iterate with."""
        lines = [line for name, line in self.lines.items() if name in loads.unknowns]
        terms = [term for line in lines for term in line.upwinding(self.sizes)]
        return loads.of_terms([*loads.terms, *terms], loads.clock) if terms else None

    def without_flows(self, loads: Loads) -> Loads:
        """Return the terms that are left to make a limited step unsound. Lines without dt are not
        among them, since they are solved again after it."""
        flows = {term for line in self.lines.values() for term in line.moving}
        walls = {t for t in loads.terms if t.label == "total_flux" and t.unknown in self.lines}
        static, terms = loads.symbols.problem.static_unknowns, loads.terms
        rest = [t for t in terms if t not in flows | walls and t.unknown not in static]
        return loads.of_terms(rest, loads.clock)

    def start(self) -> None:
        """Forget the last samples' extremes."""
        self.ranges[::2], self.ranges[1::2] = np.inf, -np.inf

    def needed(self, t: float) -> Lanes:
        """Say which samples have an edge that lacks diffusion, at the present state."""
        needed = np.full(self.ranges.shape[1], self.is_sure)
        for name, screen in () if self.is_sure else self._screens.items():
            if (doubtful := screen(t)).any():
                fluxes = self.fluxes[name]
                needed |= doubtful & fluxes.by_sample(fluxes.couplings(self._u, t).needed)
        return needed

    def rates(self, t: float) -> Array:
        """Return the inverse of each sample's longest explicit step, at the present state."""
        for fluxes in self.fluxes.values():
            fluxes.fastest[:] = fluxes.by_sample(fluxes.couplings(self._u, t).fastest)
        return self.rates_met()

    def rates_met(self) -> Array:
        """Return the largest such rates that the loads have met since."""
        return functools.reduce(np.fmax, (fluxes.fastest for fluxes in self.fluxes.values()))

    def prepare(self, t: float, k: float, lanes: Lanes) -> None:
        """Before some samples' step, note their extremes, and what their noise makes rough."""
        layout = self._u.layout
        for name, (low, high) in self._ranges.items():
            if not self.lines[name].flows:  # waves that meet make new extremes
                low[:], high[:] = -np.inf, np.inf
            np.fmin(low, layout.min(self._u[name].min(axis=0)), out=low, where=lanes)
            np.fmax(high, layout.max(self._u[name].max(axis=0)), out=high, where=lanes)
        if noisy := [fluxes for fluxes in self.fluxes.values() if fluxes.is_noisy]:
            self._load_noise()
            for fluxes in noisy:
                fluxes.allow_for(self._spare[fluxes.name], fluxes.couplings(self._u, t), k)

    @functools.cached_property
    def _spare(self) -> State:
        return self._u.like()

    @functools.cached_property
    def _load_noise(self) -> Operation:
        return in_turn(self._loads.bind(Sum([(1.0, Part("noise", self._u))]), self._spare))

    @functools.cached_property
    def _screens(self) -> dict[str, Callable[[float], Lanes]]:
        stage, inputs = (
            self._loads.symbols.for_stage,
            (self._loads.prolongation, self._u.by_unknown),
        )
        return {
            name: _screen(line, stage(), self.sizes, _SURELY_RESOLVED, *inputs)
            for name, line in self.lines.items()
        }
