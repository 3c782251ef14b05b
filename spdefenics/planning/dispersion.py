"""What the linear terms do to plane waves, with frozen coefficients. It compiles nothing."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spdefenics.blocks.block import LANES, Array
from spdefenics.fem.sites import Sites
from spdefenics.fem.space import Space
from spdefenics.fem.terms.decay import split_decay
from spdefenics.model.expressions.formula import ARBITRARY, Input
from spdefenics.model.expressions.slope import slope
from spdefenics.model.placeholders import Reads
from spdefenics.model.problem import Problem
from spdefenics.model.stratonovich import lacks_ito_form
from spdefenics.model.terms import LINEAR
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.fields import Field
from spdefenics.noise.processes.process import View
from spdefenics.noise.streams import Philox
from spdefenics.stepping.resolution import Rates

if TYPE_CHECKING:
    from spdefenics.planning.advice.case import Mesh

_PLACES, _WAVENUMBERS = 32, 12
_UNDAMPED = 0.01  # a wave's decay beside its frequency
_MODES = 16  # so many waves hold most of the variance, however rough the noise


@np.errstate(all="ignore")
def rates_of(mesh: "Mesh", fields: Mapping[str, Field], host: Space, k: float) -> Rates:
    """Collective. Return the rates that decide how a problem is stepped on a mesh, with
    noises that live on `host`."""
    problem, space = mesh.symbols.problem, mesh.space
    if not problem.drivers and len(problem.unknowns) == 1:
        return Rates()
    layout, points = space.layout, space.coordinates
    longest = math.pi / (layout.max(points.max(axis=0)) - layout.min(points.min(axis=0))).max()
    shortest = max(math.pi * space.degree / space.domain.h, longest)
    walls = (wall for equation in problem.equations.values() for wall in equation.conditions)
    least = longest if any(wall.dirichlet is not None for wall in walls) else 1e-3 * longest
    driven = math.hypot(least, _wavenumber(problem, host, fields, shortest))
    spectrum = np.geomspace(longest, max(shortest, driven), _WAVENUMBERS)
    wavenumbers = [driven, min(driven, _MODES * longest), least, *spectrum]
    waves = [PlaneWaves(mesh, wavenumbers)]
    # A coefficient may vanish at t = 0, or at a random input's median.
    read = Reads.union(term.reads for term in problem.terms if term.role != "noise")
    waves += [PlaneWaves(mesh, wavenumbers, k)] if read.t else []
    rates = np.concatenate([x.rates(flows_decay=True) for x in waves], axis=2)
    if (read.t or read.random) and len(problem.unknowns) > 1:
        waves.append(PlaneWaves(mesh, wavenumbers, ARBITRARY * problem.T, ARBITRARY))
    coupled = np.concatenate([x.rates(flows_decay=True, drift=True) for x in waves], axis=2)

    def largest(values: Any, where: Any = True) -> float:
        return float(layout.max(np.max(np.nan_to_num(values), where=where, initial=0)))

    def smallest(values: Any, where: Any) -> float:
        return float(layout.min(np.min(values, where=where, initial=math.inf)))

    size, is_wave, swings = abs(rates), oscillates(rates), oscillates(coupled)
    decay, frequency = abs(coupled.real), abs(coupled.imag)
    found = Rates(
        of_noise=largest(size[0]) if problem.drivers else 0.0,
        filling=largest(size[0], ~is_wave[0]) if problem.drivers else 0.0,
        slowest=largest(size[3], ~is_wave[3]),
        fastest=largest(size, ~is_wave),
        frequency=largest(size[1:3], is_wave[1:3]),
        damping=smallest(-rates.real, is_wave),
        conserves=largest(frequency, swings & (decay < _UNDAMPED * frequency)) > 0,
        fastest_wave=largest(frequency, swings),
        wave_decay=smallest(decay, swings),
        longest_wave=largest(frequency[2], swings[2]),
    )
    if lacks_ito_form(problem.calculus, problem.equations):  # no step of the midpoint rule damps
        found = replace(found, filling=found.fastest)
    diffuses = largest(abs(rates[-1].real)) > 1.001 * largest(abs(rates[2].real))
    if _couples_nonlinearly(problem) and not (diffuses or found.conserves):
        # Such a system may swing, as predators and their prey do, unless it decays fast.
        return replace(found, conserves=True, wave_decay=largest(-rates.real) / 8)
    return found


def oscillates(rates: Any) -> Any:
    """Say which modes turn faster than they decay."""
    return abs(rates.imag) > abs(rates.real) + 1e-7 * abs(rates).max(axis=-1, keepdims=True)


def _couples_nonlinearly(problem: Problem) -> bool:
    evolving = {*problem.unknowns} - {*problem.static_unknowns}
    terms = (term for term in problem.terms if term.role != "noise")
    return len(evolving) > 1 and any(term.reads.unknowns for term in terms)


def _wavenumber(
    problem: Problem, space: Space, fields: Mapping[str, Field], shortest: float
) -> float:
    """Return the root mean square wavenumber of the roughest noise, from a fixed draw."""
    noises = [term for term in problem.terms if term.role == "noise"]
    is_gaussian = all(driver.noise.gaussian for driver in problem.drivers.values())
    if not (is_gaussian and all(term.is_pointwise and not term.reads.points for term in noises)):
        return shortest
    squares, cells = [0.0], some_cells(space, 2**12)
    spread = space.domain.cell_points(space.nodes, cells).var(axis=1).sum(axis=1)
    for field in (fields[name] for name in problem.drivers):
        process = field.process(Philox, (0,), [View(field, TimeGrid.even(1.0, 1))], LANES)
        process.advance(1)
        values = process.increments[0][field.space.dofmap[cells]]
        slopes = space.domain.dim * values.var(axis=1).T / spread
        steepness, size = space.layout.sum(np.array([slopes.sum(), (values**2).mean(axis=1).sum()]))
        squares.append(steepness / size if size else 0.0)
    return math.sqrt(max(squares))


def some_cells(space: Space, most: int) -> Any:
    """Return about so many cells, which do not depend on the ranks."""
    scattered = space.cell_numbers * 0.6180339887498949 % 1
    return np.flatnonzero(scattered * space.whole_cells < most).astype(np.int32)


class PlaneWaves:
    """Waves of some wavenumbers along each axis, in a few `cells`, at the time t and a `state`.

    That is 0 unless it is given. Random inputs are at their medians, or at `instead` where those
    are 0.
    """

    def __init__(
        self,
        mesh: "Mesh",
        wavenumbers: Iterable[float],
        t: float = 0.0,
        instead: float = 0.0,
        *,
        state: Mapping[str, Array] | None = None,
        cells: Any = None,
    ) -> None:
        self._mesh, self._wavenumbers, self._t = mesh, np.array([*wavenumbers]), t
        self._state = state or {}
        centred = (x for x in mesh.symbols.random.values() if not x.x.array.any())
        self._shift = dict.fromkeys(map(Input, centred), instead)
        self._problem, space = mesh.symbols.problem, mesh.space
        cells = some_cells(space, _PLACES) if cells is None else cells
        self._sites = Sites(space, space.dx()).only(cells)
        self._mass = self._symbol("mass")
        self._operator = self._symbol(*LINEAR[1:])

    @np.errstate(all="ignore")
    def rates(self, *, flows_decay: bool = False, drift: bool = False) -> Any:
        """Return the complex rates of growth, [wavenumber, axis, place, mode].

        With `flows_decay`, an unknown's own flow counts as decay, since it carries waves away,
        and so does a decay in its drift. With `drift`, the drift's whole slope counts.
        """
        operator, own = self._operator.copy(), np.arange(len(self._problem.unknowns))
        if flows_decay:
            diagonal = operator[..., own, own]
            sign = np.where(self._mass[..., own, own].real < 0, -1, 1)
            operator[..., own, own] = diagonal.real + sign * abs(diagonal.imag)
        if drift and (len(own) > 1 or not flows_decay):
            operator -= self._slopes
        elif flows_decay:
            operator -= self._jacobian(only_decay=True)
        evolves = np.array([equation.evolves for equation in self._problem.equations.values()])

        def block(matrix: Array, rows: Array, columns: Array) -> Array:
            return matrix[..., rows, :][..., columns]

        try:
            static = np.linalg.solve(
                block(operator, ~evolves, ~evolves), block(operator, ~evolves, evolves)
            )
            reduced = (
                block(operator, evolves, evolves) - block(operator, evolves, ~evolves) @ static
            )
            mass = (
                block(self._mass, evolves, evolves) - block(self._mass, evolves, ~evolves) @ static
            )
            if mass.shape[-1] == 1:
                return np.nan_to_num(-reduced / mass, posinf=0, neginf=0)[..., 0]
            return np.linalg.eigvals(-np.linalg.solve(mass, reduced))
        except np.linalg.LinAlgError:  # the linear terms alone do not determine the unknowns
            return np.zeros((*operator.shape[:3], evolves.sum()), complex)

    @np.errstate(all="ignore")
    def determinants(self) -> Array:
        """Return those of the steady equations' matrices, [wavenumber, axis, place]."""
        return np.asarray(np.linalg.det(self._operator - self._slopes).real)

    def _symbol(self, *roles: str) -> Array:
        """Return the matrices by which some terms multiply a wave."""
        mesh, names, kappa = self._mesh, self._problem.unknowns, self._wavenumbers
        axes = mesh.space.domain.ambient_dim
        shape = len(kappa), axes, len(self._sites.cells), len(names), len(names)
        symbol = np.zeros(shape, complex)
        for term in mesh.in_cells(*roles) if len(self._sites.cells) else ():
            row, test = names.index(term.unknown), mesh.symbols.tests[term.unknown]
            for axis, (column, name), tested, tried in itertools.product(
                range(axes), enumerate(names), (0, 1), (0, 1)
            ):
                given = {
                    Input(function, (axis,), is_gradient=True) if order else Input(function): 1.0
                    for function, order in ((test, tested), (mesh.symbols.w[name], tried))
                }
                if given.keys() <= term.formula.inputs:
                    factor = mesh.value(
                        term,
                        self._t,
                        self._state,
                        shift=self._shift,
                        given=given,
                        sites=self._sites,
                    )
                    derivatives = (-1j * kappa) ** tested * (1j * kappa) ** tried
                    symbol[:, axis, :, row, column] += derivatives[:, None] * factor
        return symbol

    @functools.cached_property
    def _slopes(self) -> Array:
        return self._jacobian()

    def _jacobian(self, *, only_decay: bool = False) -> Array:
        """Return the Jacobian of the drift's pointwise terms, [place, row, column]."""
        mesh, s, names = self._mesh, self._mesh.symbols, self._problem.unknowns
        slopes = np.zeros((len(self._sites.cells), len(names), len(names)))
        nodal = {s.u[name]: values for name, values in self._state.items()}
        for term in self._problem.terms if len(slopes) else ():
            if term.role == "drift" and term.is_pointwise and not term.reads.grad:
                u = self._problem.placeholders.u
                if only_decay:
                    parts = {term.unknown: -split_decay(term, self._problem)[0]}
                else:
                    parts = {name: slope(term.value, u[name]) for name in term.reads.unknowns}
                for name, part in parts.items():
                    rate = mesh.translate(s(part))
                    inside = np.isin(self._sites.cells, term.place.indices(mesh.space.domain))
                    values = self._sites.evaluate(
                        rate, self._t, nodal, lambda read, x: x + self._shift.get(read, 0)
                    )
                    values = np.where(inside, values, 0)
                    slopes[:, names.index(term.unknown), names.index(name)] += values
        return np.nan_to_num(slopes, posinf=0, neginf=0)
