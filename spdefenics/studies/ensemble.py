"""`Ensemble`: the studies' time loop, in the user's hands."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.planning.conflicts import refuse_conflicts
from spdefenics.planning.cost import estimated_size
from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup, require_problem
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import WORLD, on_root, together
from spdefenics.stepping.inner_steps import takes_inner_steps
from spdefenics.studies.driver import Study, require_same_call
from spdefenics.studies.keywords import takes_settings

type Saved = dict[str, Array]  # a block's state


class Ensemble:
    """Samples that you step, read and change. Left alone, sample i is `simulate`'s sample i.

    Under MPI each rank holds the samples `indices`, and arrays [sample, ...] are for those alone.
    Every rank must call `advance`, `gather`, `scatter` and `resample`. The other arguments are
    those of `simulate`.

    Attributes:
        samples: How many there are, on all ranks.
        indices: This rank's samples.
        step: How many of the `steps` steps are taken.
        domain: The domain, refined if asked.
        coordinates: The dofs' positions, [dof, axis].
        method: How it steps, as in a result's `summary()["method"]`.

    Example:
        >>> import spdefenics as spde
        >>> problem = spde.Problem(spde.Domain.interval(8), noise=spde.SpectralNoise(r=1))
        >>> ensemble = spde.Ensemble(problem, steps=100, samples=64)
        >>> ensemble.advance(10)
        >>> ensemble["u"] = ensemble["u"] / 2
        >>> ensemble.t, ensemble.at([[0.3], [0.5]]).shape
        (0.1, (64, 2))
    """

    @takes_settings()
    def __init__(self, problem: Problem, **settings: Any) -> None:
        with together():
            require_problem(problem)
            setup = Setup(problem, settings)
            setup.require_steps("Ensemble")
            refuse_conflicts(setup, "Ensemble", Study.features)
        stated = setup.settings
        require_same_call([problem.identity(), stated.identity(), stated.samples])
        self.problem, self.samples = problem, stated.samples
        self.steps, self.step = setup.grid.steps, 0
        self._supplied: dict[str, Array] = {}
        self._is_changed = self._has_warned = False

        _, dofs = estimated_size(problem, stated.refine, stated.degree)
        states = self.samples / WORLD.size * dofs * len(problem.unknowns)
        with setup.working():
            plan, resolution = setup.finest(Needs(samples=self.samples, numbers=states))
            setup.review.finest(resolution, {})
            resolution = replace(resolution, may_be_set=True)
            self._paths = paths = setup.paths([resolution], plan.widths[0])
        self.method, self._review = setup.method(), setup.review
        self._edges = self.samples * np.arange(WORLD.size + 1) // WORLD.size
        self.indices = np.arange(*self._edges[WORLD.rank : WORLD.rank + 2])
        self._level, self._spaces = paths.levels[0], paths.levels[0].system.layout.spaces
        self.domain, self.coordinates = resolution.space.domain, resolution.space.coordinates.copy()
        self._is_set = np.zeros(len(self.indices), bool)  # changed by hand since the last step
        self._spans = [
            slice(first, min(first + paths.width, len(self.indices)))
            for first in range(0, len(self.indices), paths.width)
        ]
        self._blocks: list[Saved] = []
        with together():
            for span in self._spans:
                paths.start(int(self.indices[span.start]), span.stop - span.start)
                self._blocks.append(self._saved())

    @property
    def t(self) -> float:
        """The present time."""
        return float(self._paths.grid.reported_times([self.step])[0])

    def advance(self, steps: int = 1, *, increments: Mapping[str, ArrayLike] | None = None) -> None:
        """Take some steps. If a sample fails, the ensemble stays as it was.

        `increments[name]` takes the place of a noise's stream: [sample, dof] for one step, or
        [step, sample, dof].
        """
        with together():
            count = values.count("steps", steps, minimum=0)
            if self.step + count > self.steps:
                raise InputError(
                    f"steps: {count} more would pass T = {self.problem.T:g}, since {self.step} of "
                    f"{self.steps} are taken. State a later T, with more steps."
                )
            stated = values.table("increments", {} if increments is None else increments)
            supplied = dict(self._increments(name, given, count) for name, given in stated.items())
            self._conform()

            moved: list[dict[str, Array]] = []

            def step(span: slice) -> None:
                fills = {n: functools.partial(self._fill, n, x, span) for n, x in supplied.items()}
                if count and self._is_set[span].any():
                    self._step_after_jump(span, fills)
                self._paths.advance(self.step + count, supplied=fills)
                moved.append(self._paths.moved())

            blocks = self._on_every_block(step)
        if count:
            if self._level.bounds and not self._has_warned:
                given = len(self._review.warnings)
                self._review.limiters(part for parts in WORLD.allgather(moved) for part in parts)
                self._has_warned = len(self._review.warnings) > given
            self._blocks, self.step = blocks, self.step + count
            self._is_set[:] = False
            self._supplied = {name: given[-1].copy() for name, given in supplied.items()}

    def __getitem__(self, unknown: str) -> Array:
        """Return a copy of an unknown's values, [sample, dof], or of a random input's."""
        if slot := self._input_slot(unknown):
            return self._rows(slot)[:, 0 if self.problem.random[unknown].is_number else slice(None)]
        if self._unknown(unknown) in self.problem.static_unknowns:
            self._conform()
        return self._rows(self._slot(unknown))

    def __setitem__(self, unknown: str, new: ArrayLike) -> None:
        """Set an unknown's values, [sample, dof] or [dof]. Dirichlet nodes take their data again
        when the next step begins. A random input may be set too; a number is [sample]."""
        slot = self._input_slot(unknown)
        name = unknown if slot else self._unknown(unknown)
        if name in self.problem.static_unknowns:
            raise InputError(f"{name} has no time derivative: it follows the others. Set those.")
        if slot and self.problem.random[name].is_number:
            rows = _checked(name, new, (len(self.indices),), "[sample]")[:, None]
        else:
            dofs = len(self._paths.state[slot or self._slot(name)])
            rows = _checked(name, new, (len(self.indices), dofs), "[sample, dof]")
        if name in self.problem.bounds:
            self.problem.bounds[name].require(name, rows := rows.copy(), "the values given")
        slot = slot or self._slot(name)
        if takes_inner_steps(
            self.problem, self._level.system.settings, self._level.resolution.scheme
        ):
            self._is_set |= (rows != self._rows(slot)).any(axis=1)
        self._set_rows(slot, rows)
        self._is_changed = True

    def at(self, points: ArrayLike, unknown: str | None = None) -> Array:
        """Return an unknown at points[point, axis], as [sample, point]."""
        where = np.asarray(points, float)
        if where.ndim == 1:  # one point, or on a line several
            where = where[:, None] if self.coordinates.shape[1] == 1 else where[None]
        name = self._unknown(unknown)
        matrix = self._spaces[name].interpolation(where)
        for point in where[np.isnan(matrix.sum(axis=1))]:
            raise InputError(f"The point {point.tolist()} is outside the domain. Move it inside.")
        if name in self.problem.static_unknowns:
            self._conform()
        return self._rows(self._slot(name), matrix)

    def increment(self, noise: str = "W") -> Array:
        """Return a noise's increment in the last step, [sample, dof], before g multiplies it."""
        name = self._noise(noise)
        if self.step == 0:
            raise InputError("No step is taken yet, so there is no increment. Call advance first.")
        if name in self._supplied:
            return self._supplied[name].copy()
        rows = np.empty((len(self.indices), len(self._level.increments[name])))
        for span in self._spans:  # streams have no state, so it is simply drawn again
            drawn = self._paths.increment(name, int(self.indices[span.start]), self.step)
            rows[span] = drawn[:, : span.stop - span.start].T
        return rows

    def gather(self, share: ArrayLike | str) -> Array:
        """Join the ranks' arrays [sample, ...], or an unknown's values, on every rank."""
        with together():
            rows = self[share] if isinstance(share, str) else np.asarray(share)
            if rows.shape[:1] != self.indices.shape:
                raise _wrong_shape("gather", rows, f"{len(self.indices)} rows, one for each sample")
        return np.concatenate(WORLD.allgather(rows))

    def scatter(self, whole: ArrayLike | None) -> Array:
        """Return this rank's share of rank 0's array [all samples, ...]."""
        with together():
            parts = None
            if WORLD.rank == 0:
                if (rows := np.asarray(whole)).shape[:1] != (self.samples,):
                    raise _wrong_shape("scatter", rows, f"{self.samples} rows, one for each sample")
                parts = np.split(rows, self._edges[1:-1])
        return np.array(WORLD.scatter(parts))

    def resample(self, parents: ArrayLike) -> None:
        """Give each sample i the state of sample `parents[i]`, as rank 0 lists them for all.

        Sample i keeps its own noise, so copies of one parent go their own ways.
        """

        def checked() -> Any:
            listed = np.asarray(parents)
            if listed.shape != (self.samples,) or not np.isin(listed, range(self.samples)).all():
                expected = f"{self.samples} whole numbers from 0 to {self.samples - 1}"
                raise values.wrong("parents", listed.tolist(), expected)
            return listed.astype(int)

        chosen = on_root(checked)
        owners = np.searchsorted(self._edges, chosen, side="right") - 1
        # By rank, those of this rank's samples that are parents there.
        shares = np.split(chosen - self._edges[WORLD.rank], self._edges[1:-1])
        wanted = [share[(share >= 0) & (share < len(self.indices))] for share in shares]
        arrival = np.argsort(np.argsort(owners[self.indices], kind="stable"))

        def inherited(rows: Any) -> Any:
            return np.concatenate(WORLD.alltoall([rows[lanes] for lanes in wanted]))[arrival]

        for slot in self._paths.state:
            self._set_rows(slot, inherited(self._rows(slot)))
        self._is_set = inherited(self._is_set)
        self._is_changed = any(WORLD.allgather(self._is_changed))

    def __repr__(self) -> str:
        return f"<Ensemble: {self.samples} samples at t = {self.t:g}, step {self.step}>"

    def _saved(self) -> Saved:
        return {slot: block.copy() for slot, block in self._paths.state.items()}

    def _on_every_block(self, act: Callable[[slice], None]) -> list[Saved]:
        """Put each block in turn on the one set of paths, and return what `act` makes of them."""
        saved = []
        for span, block in zip(self._spans, self._blocks, strict=True):
            self._restore(span, block, self.step)
            act(span)
            saved.append(self._saved())
        return saved

    def _restore(self, span: slice, block: Saved, step: int) -> None:
        for slot, live in self._paths.state.items():
            live[:] = block[slot]
        self._paths.resume(int(self.indices[span.start]), span.stop - span.start, step)

    def _step_after_jump(self, span: slice, fills: Mapping[str, Callable[[int], None]]) -> None:
        """Take one step. Samples that were set take it as after a jump of the data, or else a
        rough state would ring. The others take it as usual."""
        paths, jumps, before = self._paths, self._level.system.data_jumps, self._saved()
        jumps.imposed = n = self.step + 1
        try:
            paths.advance(n, supplied=fills)
        finally:
            jumps.imposed = None
        if len(others := np.flatnonzero(~self._is_set[span])):
            after = self._saved()
            self._restore(span, before, self.step)
            paths.advance(n, supplied=fills)
            for slot, live in paths.state.items():
                after[slot][:, others] = live[:, others]
            self._restore(span, after, n)

    def _conform(self) -> None:
        if self._is_changed:
            self._blocks = self._on_every_block(lambda span: self._paths.conform())
            self._is_changed = False

    def _rows(self, slot: str, matrix: sparse.csr_array | None = None) -> Array:
        size = len(self._paths.state[slot]) if matrix is None else matrix.shape[0]
        rows = np.empty((len(self.indices), size))
        for span, block in zip(self._spans, self._blocks, strict=True):
            columns = block[slot] if matrix is None else matrix @ block[slot]
            rows[span] = columns[:, : span.stop - span.start].T
        return rows

    def _set_rows(self, slot: str, rows: Array) -> None:
        for span, block in zip(self._spans, self._blocks, strict=True):
            block[slot][:, : span.stop - span.start] = rows[span].T

    def _slot(self, unknown: str) -> str:
        return list(self._paths.state)[self.problem.unknowns.index(self._unknown(unknown))]

    def _input_slot(self, name: str) -> str | None:
        drawn = self._level.system.drawn.get(name)
        return next((slot for slot, block in self._paths.state.items() if block is drawn), None)

    def _unknown(self, name: str | None) -> str:
        names = self.problem.unknowns
        if name is None and len(names) > 1:
            raise InputError(f"The problem is a system, so name an unknown: {', '.join(names)}.")
        return names[0] if name is None else values.choice("unknown", name, names)

    def _noise(self, name: str) -> str:
        names = list(self.problem.drivers)
        if name == "W" and len(names) == 1:
            return names[0]
        return values.choice("increments", name, names)

    def _increments(self, noise: str, stated: ArrayLike, steps: int) -> tuple[str, Array]:
        name = self._noise(noise)
        shape = len(self.indices), len(self._level.increments[name])
        if steps > 1 and np.ndim(stated) < 3:
            raise _wrong_shape(f"increments.{noise}", stated, f"one for each of the {steps} steps")
        return name, _checked(f"increments.{noise}", stated, (steps, *shape), "[step, sample, dof]")

    def _fill(self, name: str, supplied: Array, span: slice, n: int) -> None:
        block = self._level.increments[name]
        block[:, : span.stop - span.start] = supplied[n - self.step - 1, span].T
        block[:, span.stop - span.start :] = 0


def _checked(key: str, stated: ArrayLike, shape: tuple[int, ...], axes: str) -> Array:
    try:
        given = np.asarray(stated).astype(float, casting="same_kind")
        broadcast = np.broadcast_to(given, shape)
    except (ValueError, TypeError):
        raise _wrong_shape(key, stated, f"real numbers {axes}, of shape {shape}") from None
    if not np.isfinite(given).all():
        raise InputError(f"{key}: some of the values given are not finite. Give finite ones.")
    return broadcast


def _wrong_shape(key: str, stated: Any, expected: str) -> InputError:
    shape = np.shape(np.asarray(stated, object))
    return InputError(f"{key}: expected {expected}, got an array of shape {shape}.")
