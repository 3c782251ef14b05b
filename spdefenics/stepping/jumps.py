"""In which steps do the data jump? A scheme that does not damp stiff modes would ring there."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl

from spdefenics.blocks.block import LANES, Array, in_turn, new_block
from spdefenics.blocks.kernel import Blocks, assembler
from spdefenics.fem.space import Space, integrate
from spdefenics.fem.symbols import Placeholder, Symbols
from spdefenics.fem.terms.flows import terms_of
from spdefenics.fem.terms.integration import integrated
from spdefenics.fem.wall_means import WallMeans
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR
from spdefenics.model.time_grid import TimeGrid
from spdefenics.runtime.layout import Layout

_REACH, _FACTOR = 3, 4  # a jump is this many times the usual change within so many steps
_MOST_LAG, _MOST_CHANGE = 0.01, 0.1  # relative changes of the data, between and within inner steps


class DataJumps:
    """Watches sources, operator and Dirichlet data at one fixed state, so all samples agree.

    Unless the run is plain, it sees the integrated data, and watches the noises' factors too.

    Attributes:
        imposed: A step that counts as a jump, since the state before it was set from outside.
        data_vary: Whether any of the data depend on t.
    """

    def __init__(self, problem: Problem, space: Space, grid: TimeGrid, held: WallMeans) -> None:
        s = Symbols(problem, space, means=(means := held.means)).for_stage()
        terms = integrated(terms_of(problem), s)
        equations, layout = problem.equations.values(), s.layout
        drifts = [(term.unknown, s.form(term)) for term in terms if term.role == "drift"]
        operators = [(term.unknown, s.form(term)) for term in terms if term.role in LINEAR[1:]]
        noises = [(t.unknown, s.form(t)) for t in terms if t.role == "noise" and means]
        walls = [
            (name, integrate((s(wall.dirichlet) * v, space.ds(wall.facets(space.domain)))))
            for name, v in s.tests.items()
            for wall in problem.equations[name].conditions
            if wall.dirichlet is not None and not wall.dirichlet.is_zero
        ]
        rough = {}  # a state for the operators, since diffusion is 0 at a constant one
        for name, part in layout.spaces.items():
            draws = np.random.default_rng(0).uniform(0.5, 1, (part.layout.total, 1))
            rough[s.u[name]] = draws[part.layout.numbers]
        at_rest = all(region.u0.is_zero for equation in equations for region in equation.regions)
        is_linear = not any(t.reads.unknowns for t in terms if t.role in ("drift", "noise"))
        watched = [
            (_changes(form, layout.spaces[name].layout, s, grid, lag, state), sets_variance)
            for forms, lag, state, sets_variance in (
                (drifts, 0.5, {}, not is_linear),
                (noises, 0.5, {}, True),
                (operators, 0.5, rough, True),
                (walls, 0, {}, not is_linear),
            )
            for name, form in forms
            if not form.empty() and s.t in form.constants()
        ]
        self._changes, self.data_vary = dict(watched), bool(watched)
        self._jumps = set() if at_rest and all(f.empty() for _, f in drifts + walls) else {1}
        self._steps, self._judged = grid.steps, range(0)  # the steps tested last
        self.imposed: int | None = None
        self._held = held
        self.are_possible = bool(self._changes or self._jumps)

    def __call__(self, step: int) -> bool:
        """Say whether the data jump in a step. So they do in the first, unless all is at rest."""
        if self._held.can_be_held and any(map(self._held.is_missed, {step, max(step - 1, 1)})):
            return True
        if self._changes and step > 1 and step not in self._judged:
            self._judged = range(self._judged.start if step - 1 in self._judged else step, step + 1)
            near = range(max(2, step - _REACH), min(self._steps, step + _REACH) + 1)
            for change in self._changes:
                if change(step).rate > _FACTOR * np.median([change(n).rate for n in near]):
                    self._jumps.add(step)
                    break
        return step in self._jumps or step == self.imposed

    def have_moved(self, step: int) -> bool:
        """Say whether stiff modes would lag behind the data, unless a step has inner steps.

        A mean does so if the data change much in one step. A variance does once small changes have
        added up.
        """
        for change, sets_variance in self._changes.items():
            share = change(step).share
            if share > _MOST_CHANGE:
                return True
            if sets_variance and share and step % math.ceil(_MOST_LAG / share) == 0:
                return True
        return False


class _Change(NamedTuple):
    rate: float
    share: float  # of the load


def _changes(
    form: ufl.Form, rows: Layout, s: Symbols, grid: TimeGrid, lag: float, state: Blocks
) -> Callable[[int], _Change]:
    """Return what measures a load's change since the step before; rounding counts as none.

    The load is taken the share `lag` of a step before the step's end, with the functions that
    `state` lacks at 1.
    """
    blocks = {f: f.new_block(LANES) for f in form.coefficients() if isinstance(f, Placeholder)}
    for function, block in blocks.items():
        block[:] = state.get(function, 1)
    out = new_block(rows.size, LANES)
    assemble = in_turn(assembler(form, blocks, out))

    @functools.lru_cache(2)
    def load(step: int) -> Array:
        s.t.value[...] = grid.time(step) - lag * grid.size(step)
        assemble()
        return rows.combine(np.nan_to_num(out[:, 0], posinf=0, neginf=0))

    @functools.lru_cache(4 * _REACH)
    def change(step: int) -> _Change:
        before, now = load(step - 1), load(step)
        size, scale = rows.max(abs(np.array([now - before, now])).max(axis=1))
        elapsed = (1 - lag) * grid.size(step) + lag * grid.size(step - 1)
        if not size > 1e-9 * scale:
            return _Change(0.0, 0.0)
        return _Change(float(size) / elapsed, float(size / max(scale, size)))

    return change
