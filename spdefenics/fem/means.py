"""What stands in for a datum: its mean over each step, about each node, or both.

Whether a datum needs one is decided alike on all ranks, and all samples share what they can.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from spdefenics.blocks.block import Array
from spdefenics.blocks.kernel import Sampled
from spdefenics.fem.grid_means import with_mean_grid
from spdefenics.fem.inputs import Derived, Fill, storage
from spdefenics.fem.lookup import DataTranslator, lookups_in, require_covered
from spdefenics.fem.moments import Cells, Kind, boxes_of
from spdefenics.fem.quadrature import WEIGHTS, Boxes, Quadrature
from spdefenics.fem.roughness import has_tests, is_polynomial
from spdefenics.fem.space import Space
from spdefenics.fem.step_means import Reading, StepMeans, Steps, is_affine, spans
from spdefenics.model.expressions.formula import Formula
from spdefenics.model.placeholders import Expression, Reads
from spdefenics.model.problem import Problem
from spdefenics.model.scope import Parameter
from spdefenics.model.time_grid import TimeGrid

# A datum is rough if so much of its largest variation in a box may hide in one. Tables have kinks
# everywhere, and data that change cost a quadrature in each step, so those are allowed more.
_ROUGH, _GROSSLY_ROUGH = 1e-3, 0.1
_SEARCHED = 1024  # boxes that are followed through time
_BOXES_AT_ONCE, _MOST_KEPT = 2**15, 2**23  # the latter in numbers, of one datum's steps

_KNOWN = weakref.WeakKeyDictionary[Space, weakref.WeakKeyDictionary[Problem, dict[Any, Any]]]()


class Means:
    """A problem's means on a time grid. Those on one mesh are worked out once for all levels.

    `measures` gets a word once some datum has more detail than the run's points can see.

    Attributes:
        steps: The time grid, with the clock of whoever steps on it.
        has_slopes: Whether data keep a trend within a step. A scheme that reads a step's start
            alone would then miss their mean.
    """

    def __init__(
        self, problem: Problem, grid: TimeGrid, measures: set[str], *, has_slopes: bool
    ) -> None:
        self.problem, self.steps, self._measures = problem, Steps(grid), measures
        self.formula, self.has_slopes = DataTranslator(), has_slopes
        self._made: dict[Hashable, Any] = {}

    def once[T](self, key: Hashable, make: Callable[[], T], space: Space | None = None) -> T:
        """Return what was made for a key. With a `space` it outlives this object, for the next
        block's width or time grid, and so must refer to no mesh."""
        known = self._made
        if space is not None:
            known = _KNOWN.setdefault(space, weakref.WeakKeyDictionary()).setdefault(
                self.problem, {}
            )
        if key not in known:
            known[key] = make()
        return known[key]

    def is_rough(self, datum: Expression, where: "Where", *, has_faces: bool = False) -> bool:
        """Say whether a cell or a step can hide a part of it. With `has_faces`, a jump on a cell's
        face counts too, as it must for a rule at the nodes."""
        formula = self.formula(datum)
        if is_polynomial(formula):
            return False
        key = "rough", datum, where.key, has_faces, "t" in formula.sources and self.steps.grid
        is_rough = self.once(key, lambda: self._search(formula, where, has_faces), where.space)
        if is_rough:
            self._measures.add("integrated data")
        return is_rough

    @np.errstate(all="ignore")
    def _search(self, formula: Formula, where: "Where", has_faces: bool) -> bool:
        grid, sources, layout = self.steps.grid, formula.sources, where.space.layout
        given = {n: np.array([x.median]) for n, x in self.problem.random.items() if n in sources}
        if given and has_tests(formula):
            return True
        lookups = [node.head for node in lookups_in(formula)]
        if "x" in sources and len(sources) > 1 and any(lookup.has_gaps for lookup in lookups):
            return False
        given |= {"t": np.array([[0, grid.T]])} if "t" in sources else {}
        boxes = where.cells.boxes(formula, given) if "x" in sources else boxes_of(formula, given)
        halvings = int(np.ceil(np.log2(grid.T / grid.longest) - 1e-9)) if "t" in sources else 0
        widest, worst, edge = 0.0, 0.0, 1 if has_faces and has_tests(formula) else -1
        reach = min(len(sources), 2)  # a bell as wide as a cell keeps its total at the nodes
        while len(boxes):
            low, high, (doubt,) = boxes.joined(lambda part: part.survey(formula, edge, reach=reach))
            widest, worst = np.nanmax(np.fmin(high - low, 1e150)), doubt.max()
            if (halvings := halvings - 1) < 0:
                break
            kept = np.argsort(-doubt, kind="stable")[: min(_SEARCHED, int(np.count_nonzero(doubt)))]
            boxes, worst = boxes[kept].halved(np.full(len(kept), boxes.sides - 1)), 0.0
        widest, worst = layout.max(np.array([widest, worst]))
        return bool(worst > widest * (_GROSSLY_ROUGH if lookups or len(sources) > 1 else _ROUGH))

    def has_pole(self, datum: Expression, where: "Where") -> bool:
        """Say whether a datum in x alone may be unbounded."""
        formula = self.formula(datum)
        if formula.sources != {"x"}:
            return False
        boxes = where.cells.boxes(formula, {})
        ends = boxes.joined(lambda part: part.survey(formula, 1)[:2]) if len(boxes) else [0]
        return where.space.layout.any(not np.isfinite(ends).all())

    def in_time(self, datum: Expression, reading: Reading, space: Space) -> Expression:
        """Return what stands for a datum in t alone. A straight line stands for itself."""
        if is_affine(self.formula(datum)) and reading != "mean":
            return datum
        mean = functools.partial(_InTime, self.over_steps(datum, space), self.steps, reading)
        return self.once((datum, reading), lambda: self._symbol(mean()))

    def over_steps(self, datum: Expression, space: Space) -> StepMeans:
        """Return the numbers of a datum in t alone."""
        grid = self.steps.grid
        return self.once((datum, grid), lambda: StepMeans(self.formula(datum), grid), space)

    def in_space(self, datum: Expression, where: "Where", kind: Kind, *, is_factor: bool) -> Any:
        """Return the function that stands for a datum in x alone, or None if it is not finite.

        What a pole multiplies may vanish there, so a factor's pole is not followed.
        """

        def values(V: Any) -> Array:
            refines = not (is_factor and self.has_pole(datum, where))
            return where.cells.means(self.formula(datum), kind, V.dofmap.list, {}, refines)[:, 0]

        def make() -> Any:
            function = fem.Function(V := where.cells.function_space(kind))
            function.x.array[:] = self.once(key, lambda: values(V), where.space)
            return function if where.space.layout.all(np.isfinite(function.x.array).all()) else None

        key = datum, where.key, kind, is_factor
        return self.once((key, where.space), make)

    def in_both(self, datum: Expression, where: "Where", kind: Kind, instant: bool) -> Expression:
        """Return what stands for a datum that mixes x, t and random numbers.

        If `instant`, it is no mean in time at the ends of a step.
        """
        key = datum, where.key, kind, self.steps.grid
        kept: dict[Any, Array] = self.once(key, dict, where.space)
        mean = functools.partial(
            _Mixed, self.formula(datum), where, kind, self.steps, kept, instant
        )
        return self.once((key, where.space, instant), lambda: self._symbol(mean()))

    def _symbol(self, mean: Derived) -> Expression:
        symbols = self.problem.placeholders
        return symbols.new("call", "mean", mean.reads, mean, uniform=not mean.reads.x)


class Where:
    """The place of an integral, on a space."""

    def __init__(self, space: Space, measure: Any) -> None:
        self.space, self._measure = space, measure
        number = measure.subdomain_id()
        entities = b"" if isinstance(number, str) else dict(measure.subdomain_data())[number]
        self.key = measure.integral_type(), bytes(entities)

    @functools.cached_property
    def cells(self) -> Cells:
        return Cells(self.space, self._measure)


class _InTime(Derived):
    reads = Reads(t=True)

    def __init__(self, means: StepMeans, steps: Steps, reading: Reading) -> None:
        self._means, self._steps, self._reading = means, steps, reading

    def stored(self, space: Space, width: int) -> tuple[Any, Fill]:
        parameter = Parameter(space.mesh, 0.0)
        value = parameter.value

        def fill(known: Mapping[str, Any]) -> None:
            t = float(known["t"])
            value[()] = self._means.at(t, self._steps.around(t), self._reading)

        return parameter, fill


class _Mixed(Derived):
    """Is worked out for several steps at once. `kept` has those that memory allows."""

    def __init__(
        self,
        formula: Formula,
        where: Where,
        kind: Kind,
        steps: Steps,
        kept: dict[Any, Array],
        instant: bool,
    ) -> None:
        self._formula, self._where, self._kind, self._steps = formula, where, kind, steps
        self._kept, self._instant, sources = kept, instant, formula.sources
        random = frozenset(map(str, sources - {"x", "t"}))
        self.reads = Reads(t="t" in sources, x="x" in sources, random=random)
        self._recent: dict[Any, Array] = {}

    def stored(self, space: Space, width: int) -> tuple[Any, Fill]:
        V = self._where.cells.function_space(self._kind if self.reads.x else "layers")
        function, dofs = Sampled(V), V.dofmap.list
        values = storage(function, len(function.x.array) if self.reads.x else 1, width)
        return function, lambda known: np.copyto(values, self._at(known, dofs, width))

    def _at(self, known: Mapping[str, Any], dofs: Any, width: int) -> Array:
        drawn = {name: known[name] for name in sorted(self.reads.random)}
        lanes, t = b"".join(x.tobytes() for x in drawn.values()), float(known["t"])
        window, cells = self._steps.around(t), self._where.space.whole_cells if self.reads.x else 1
        count = max(min(_BOXES_AT_ONCE // (cells * width), 256), 1)
        chunk, row = divmod(window.number - 1, count)
        key, times = (lanes, chunk), None
        if not self.reads.t or (self._instant and window.edge):
            key, times, row = (lanes, t, "instant"), np.array([t]), 0  # type: ignore[assignment]
        if key not in self._kept and key not in self._recent:
            times = spans(self._steps.grid, 1 + chunk * count, count) if times is None else times
            given = {name: np.tile(x, len(times)) for name, x in drawn.items()}
            values = self._means(given | {"t": times.repeat(width, axis=0)}, dofs, cells)
            is_kept = not drawn and len(self._kept) * count * cells * dofs.shape[1] < _MOST_KEPT
            self._recent = dict([*self._recent.items()][-2:])  # a scheme may look ahead
            (self._kept if is_kept else self._recent)[key] = values
        values = self._kept[key] if key in self._kept else self._recent[key]
        return values[:, row * width : (row + 1) * width]

    def _means(self, given: Mapping[str, Array], dofs: Any, cells: int) -> Array:
        groups, most = len(given["t"]), max(_BOXES_AT_ONCE // cells, 1)
        parts = ({n: x[i : i + most] for n, x in given.items()} for i in range(0, groups, most))
        values = np.hstack([self._of_groups(part, dofs) for part in parts])
        require_covered(self._formula, values)
        return values

    def _of_groups(self, given: Mapping[str, Array], dofs: Any) -> Array:
        if self.reads.x:
            formula, times = self._formula, given["t"]
            if times.ndim == 2 and len(given) == 1 and (mean := with_mean_grid(formula, times)):
                formula, given = mean, {"t": np.arange(float(len(times)))}
            return self._where.cells.means(formula, self._kind, dofs, given, refines=True)
        boxes: Boxes = boxes_of(self._formula, given)
        weights = WEIGHTS[None] if boxes.sides else np.ones((1, 1))
        return np.add(*Quadrature(self._formula, len(boxes))(boxes, lambda x, _: weights @ x))
