"""Do a mesh and its steps resolve the equation's own lengths and times?

Resolutions that all miss one of them agree with each other, so no comparison shows their error.
The scales come from plane waves with frozen coefficients, at u0 and at some states of one path.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.linalg import splu

from spdefenics.blocks.block import Array
from spdefenics.fem.matrices import assemble
from spdefenics.fem.space import Indices
from spdefenics.fem.terms.flows import terms_of
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.model.placeholders import Reads
from spdefenics.model.terms import LINEAR
from spdefenics.model.time_grid import TimeGrid
from spdefenics.planning import data_scales
from spdefenics.planning.advice.case import Case, Shortfall, Values
from spdefenics.planning.dispersion import PlaneWaves, oscillates, some_cells
from spdefenics.planning.plan import noises
from spdefenics.stepping.inner_steps import takes_inner_steps
from spdefenics.stepping.scheme import Roughness, is_guarded, orders_of, traits_of

_PLACES, _PER_DECADE, _BEYOND = 8, 24, 1e4  # cells, wavenumbers, and their reach past the mesh
_MOST_GROWTH = 0.8  # in a step, which an implicit one can still follow
_MOST_PER_CELL = 2.0  # radians of a wave that grows; thinner fronts stick to the nodes
_STEEP = 0.4  # a front's rise within one cell, as a share of the whole
_MOST_PHASE = 1.5  # radians by which a wave may be off in the end
_FADED = 3.0  # lifetimes, after which its phase does not matter
_MOST_DOFS = 50_000  # to factorise for the sake of a test


class Scales:
    """A problem's scales on one mesh. Its methods are collective if ranks share that."""

    def __init__(self, case: Case, states: Sequence[Values] = ()) -> None:
        self._case, self._problem, self._space = case, case.problem, case.mesh.space
        self._states, self._layout = [_start(case), *states], self._space.layout
        points = self._space.coordinates
        extent = self._layout.max(points.max(axis=0)) - self._layout.min(points.min(axis=0))
        self._longest = math.pi / (extent.max() or self._space.domain.h)
        self._shortest = max(math.pi * self._space.degree / self._space.domain.h, self._longest)
        walls = (wall for line in self._problem.equations.values() for wall in line.conditions)
        is_held = any(wall.dirichlet is not None for wall in walls)
        self._least = self._longest if is_held else 1e-3 * self._longest

    @functools.cached_property
    def of_mesh(self) -> Shortfall:
        """How many times too long the cells are."""
        found = [*self._of_noises(), *self._of_patterns(), *data_scales.in_space(self._case)]
        for kappa, frequency, speed in self._waves:
            degree, size = self._space.degree, self._space.domain.h / self._space.domain.dim**0.5
            lag = (kappa * size) ** (2 * degree) / (24 if degree == 1 else 1440)
            factor = (self._problem.T * kappa * speed * lag / _MOST_PHASE) ** (0.5 / degree)
            why = f"the mesh loses the phase of waves of the length {2 * math.pi / kappa:.3g}"
            found += [Shortfall(factor, why)] * bool(frequency)
        return self._largest(found)

    def of_steps(self, grid: TimeGrid) -> Shortfall:
        """Return how many times too long some steps are."""
        if self._problem.is_steady:
            return Shortfall()
        case, k, scheme = self._case, grid.longest, self._case.resolution.scheme
        found = [*data_scales.in_time(case, grid)]
        if not (k * self._growth > _MOST_GROWTH / 4 and self._is_held_back):
            why = f"the steps cannot follow a growth like exp({self._growth:.3g} t)"
            found.append(Shortfall(k * self._growth / _MOST_GROWTH, why))
        if not (is_guarded(case.settings, scheme) or case.settings.taming):
            why = "the steps are too long for an explicit drift, and amplify a disturbance"
            found.append(Shortfall(k * self._explicit_decay / 2, why))
        order = orders_of(scheme, Roughness(2.0, False, False)).weak
        is_limited = not case.settings.plain and len(self._problem.unknowns) == 1
        for _, frequency, _ in () if is_limited else self._waves:
            turns = frequency * self._problem.T / _MOST_PHASE / (12 if order > 1 else 2)
            why = f"the steps lose the phase of waves of the period {2 * math.pi / frequency:.3g}"
            found.append(Shortfall(k * frequency * turns ** (1 / order), why))
        if self._problem.drivers:
            found += self._of_variances(k)
        return self._largest(found)

    @functools.cached_property
    def pace(self) -> float:
        """The rate at which the longest waves change, in the unknown that is fastest."""
        rates = [self._waves_at([self._least], state).rates(drift=True) for state in self._states]
        return float(self._layout.max(np.max(np.abs(rates), initial=0)))

    @functools.cached_property
    def is_ill_posed(self) -> bool:
        """Whether the linear terms make waves grow without bound as they shorten."""
        rates = self._waves_at([1e2 * self._shortest, 1e3 * self._shortest], {}).rates()
        beyond, far_beyond = _growth(rates).max(axis=(1, 2), initial=0)
        return self._layout.any(far_beyond > 3 * beyond > 0)

    def _largest(self, found: list[Shortfall]) -> Shortfall:
        return max(self._layout.of_all_ranks(max([Shortfall(), *found])))

    def _waves_at(self, wavenumbers: Sequence[float], state: Values, t: float = 0.0) -> PlaneWaves:
        cells = some_cells(self._space, _PLACES)
        return PlaneWaves(self._case.mesh, wavenumbers, t, state=state, cells=cells)

    def _of_noises(self) -> Iterator[Shortfall]:
        """A field whose nodes are hardly correlated acts as if it were smooth over a whole cell."""
        space = self._space
        cells = space.domain.cell_points(space.nodes, some_cells(space, 50))
        for noise in noises(self._problem).values():
            if isinstance(noise, PointwiseNoise) and len(cells):
                among = np.array([noise.covariance(points, points) for points in cells])
                own = np.trace(among, axis1=1, axis2=2)
                others = (among.sum(axis=(1, 2)) - own) / (cells.shape[1] - 1)
                typical = np.median(np.divide(others, own, np.ones_like(own), where=own > 0))
                factor = -math.log2(max(typical, 1e-300)) / space.degree
                why = f"the mesh is coarser than the correlation length of {noise.key}"
                yield Shortfall(min(factor, 8), why)

    @np.errstate(all="ignore")
    def _of_patterns(self) -> Iterator[Shortfall]:
        """Short waves that grow make patterns and thin fronts, and steady ones fill the domain."""
        space, T = self._space, self._problem.T
        decades = math.log10(_BEYOND * self._shortest / self._longest)
        kappa = np.geomspace(self._longest, _BEYOND * self._shortest, round(_PER_DECADE * decades))
        is_linear = not any(t.reads.unknowns for t in self._problem.terms if t.role != "noise")
        for state in self._states[-1:] if is_linear or self._problem.is_steady else self._states:
            rises = _rises(state, space.dofmap)
            cells = np.union1d(some_cells(space, _PLACES), np.argsort(-rises)[:_PLACES])
            waves = PlaneWaves(self._case.mesh, kappa, state=state, cells=cells.astype(np.int32))
            corners = space.domain.cell_points(space.nodes, cells)
            sizes = np.ptp(corners, axis=1).max(axis=1) / space.degree
            if self._problem.is_steady:
                signs = np.sign(waves.determinants())
                grows, is_everywhere = (signs * signs[-1] < 0).any(axis=1), np.True_
            else:
                growth = _growth(waves.rates(drift=True)).max(axis=1) * T
                grows = growth > 1 + np.maximum(growth[-1], 0)
                is_everywhere = growth.max(axis=0) > 1 + np.maximum(growth[0], growth[-1])
            own = np.max(kappa[:, None] * grows, axis=0)
            factors = own * sizes / _MOST_PER_CELL
            is_gentle = ~is_everywhere & (rises[cells] < _STEEP)
            factors = np.where(is_gentle, np.minimum(factors, rises[cells] / _STEEP), factors)
            if self._problem.is_steady and own.all():  # the phase is lost from wall to wall
                lag = own * math.pi / self._longest / (24 if space.degree == 1 else 1440)
                turn = own * sizes * space.degree
                factors = np.maximum(factors, turn * (lag / _MOST_PHASE) ** (0.5 / space.degree))
            if factors.any():
                length = 1 / own[factors.argmax()]
                why = f"the mesh does not resolve fronts or waves that change within {length:.2g}"
                yield Shortfall(float(factors.max()), why)

    @functools.cached_property
    def _waves(self) -> list[tuple[float, float, float]]:
        """The wavenumber, frequency and group speed of the waves that last, from u0 and states.

        Noise leaves no phase to lose. A flow takes its waves out, unless the domain is periodic.
        """
        problem, found = self._problem, []
        if problem.is_steady or (
            len(problem.unknowns) == 1 and not len(self._space.domain.periods)
        ):
            return []
        for state in self._states[: 1 if problem.drivers else None]:
            if (kappa := self._wavenumber(state)) is None:
                continue
            kappa = max(kappa, self._least)
            waves = self._waves_at([kappa, 1.01 * kappa], state)
            rates = waves.rates(drift=True, flows_decay=not len(self._space.domain.periods))
            lasts = oscillates(rates) & (abs(rates.real) * problem.T < _FADED)
            here, beside = self._layout.max(np.max(abs(rates.imag) * lasts, (1, 2, 3), initial=0))
            if here and beside:
                found.append((kappa, float(here), float(abs(beside - here) / (0.01 * kappa))))
        return found

    def _wavenumber(self, state: Values) -> float | None:
        """Return the root mean square wavenumber of the smoothest unknown that is not 0."""
        space, squares = self._space, []
        cells = some_cells(space, 2**12)
        spread = space.domain.cell_points(space.nodes, cells).var(axis=1).sum(axis=1)
        for values in (field[space.dofmap[cells]] for field in state.values()):
            slopes = space.domain.dim * values.var(axis=1) / spread
            sums = [slopes.sum(), (values**2).mean(axis=1).sum(), values.mean(axis=1).sum()]
            steepness, size, total, count = self._layout.sum(np.array([*sums, len(cells)]))
            if size > 0:
                squares.append(steepness / max(size - total**2 / count, 1e-6 * size))
        return math.sqrt(min(squares)) if squares else None

    @functools.cached_property
    def _growth(self) -> float:
        """The fastest growth that the linear terms allow, which implicit steps would hide."""
        reads = Reads.union(term.reads for term in self._problem.terms if term.role in LINEAR)
        kappa = np.geomspace(self._least, self._shortest, 48).tolist()
        times = np.linspace(0, self._problem.T, 9 if reads.t else 1)
        waves = (self._waves_at(kappa, self._states[-1], t) for t in times)
        return float(self._layout.max(max(_growth(x.rates()).max(initial=0) for x in waves)))

    @functools.cached_property
    def _explicit_decay(self) -> float:
        """By how much the drift's decay of the longest waves exceeds that of the linear terms."""
        waves = [self._waves_at([self._least], state) for state in self._states]
        excess = [2 * x.rates().real.min(-1) - x.rates(drift=True).real.min(-1) for x in waves]
        return float(self._layout.max(np.max(excess, initial=0)))

    @functools.cached_property
    def _is_held_back(self) -> bool:
        """Whether the walls drain more than plane waves tell: is the operator positive definite?"""
        s, terms = self._case.mesh.symbols, terms_of(self._problem)
        operator = [term for term in terms if term.role in LINEAR[1:]]
        is_plain = all(equation.is_plain for equation in self._problem.equations.values())
        varies = any(term.reads.varies for term in operator)
        if varies or not is_plain or self._layout.is_shared or s.space.dofs > _MOST_DOFS:
            return False
        forms = self._case.mesh.forms.items()
        free = np.concatenate([s.layout.rows(name, of_name.free) for name, of_name in forms])
        matrix = assemble(operator, s).matrix[free][:, free]
        try:
            factor = splu((matrix + matrix.T).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        except RuntimeError:  # it is singular
            return False
        return bool(np.all(factor.U.diagonal() > 0) and np.all(factor.perm_r == factor.perm_c))

    def _of_variances(self, k: float) -> Iterator[Shortfall]:
        """Steps that outlast the longest waves drain their variance, and hide their excursions."""
        case, scheme = self._case, self._case.resolution.scheme
        why = f"the steps outlast the solution's own time, which is {1 / (self.pace or 1):.2g}"
        if any(observable.latches for observable in case.observables.values()):
            yield Shortfall(k * self.pace / 2, why)
        if not takes_inner_steps(self._problem, case.settings, scheme):
            yield Shortfall(k * self.pace / (2 if traits_of(scheme).damps else 30), why)
        elif (rates := case.resolution.rates).has_lasting_waves(k / 4):
            yield Shortfall(k * rates.longest_wave / 2, why)


def _growth(rates: Array) -> Array:
    """Return the fastest mode's growth, of which rounding is no part."""
    is_real = abs(rates.real) > 1e-7 * abs(rates).max(axis=-1, keepdims=True, initial=0)
    return np.asarray(np.max(rates.real * is_real, axis=-1, initial=-np.inf))


def _rises(state: Values, dofmap: Indices) -> Array:
    """Return the largest share of an unknown's range that each cell spans."""
    shares = (np.ptp(u[dofmap], axis=1) / (np.ptp(u) or 1) for u in state.values())
    return np.asarray(np.max([np.zeros(len(dofmap)), *shares], axis=0))


def _start(case: Case) -> Values:
    """Return u0 at the nodes, with 0 for what is random or a Function."""
    mesh, points = case.mesh, case.mesh.space.coordinates.T
    state = {name: np.zeros(mesh.space.dofs) for name in case.problem.unknowns}
    for name, forms in mesh.forms.items():
        for region, cells in (part for part in forms.regions() if not part[0].u0.is_zero):
            u0, dofs = mesh.translate(mesh.symbols(region.u0)), mesh.space.dofmap[cells]
            values = u0(lambda read: points[read.component[0]] if read.source == "x" else 0.0)
            values = np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), mesh.space.dofs)
            state[name][dofs] = values[dofs]
    return state
