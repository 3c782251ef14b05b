"""Data and point sources on one mesh: plain coefficients, whose values follow t and the sample."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.block import Array, new_block
from spdefenics.blocks.kernel import Sampled
from spdefenics.domain.locate import ELSEWHERE
from spdefenics.domain.reference import reference_cell
from spdefenics.fem.space import Space
from spdefenics.model.inputs.call import Call
from spdefenics.model.inputs.calls import cell_centres, locate
from spdefenics.model.placeholders import Reads
from spdefenics.model.scope import Parameter

type Fill = Callable[[Mapping[str, Any]], None]


class Stamp(Parameter):
    """The time for which a call's values hold. `refresh` brings them up to date.

    A block kernel does that before it runs.
    """

    def __init__(
        self, mesh: Any, inputs: Mapping[str, Array], fill: Fill, follows_time: bool
    ) -> None:
        super().__init__(mesh, np.nan)
        self._inputs, self._fill, self._seen, self._value = inputs, fill, [b""], self.value
        self.follows_time = follows_time

    def refresh(self) -> None:
        if (now := [values.tobytes() for values in self._inputs.values()]) != self._seen:
            self._fill(self._inputs)
            self._seen, self._value[()] = now, self._inputs["t"]


class Series(Parameter):
    """A table's value that is the same for all places and samples."""

    def __init__(self, mesh: Any, call: Call) -> None:
        super().__init__(mesh, 0.0)
        self._call, self._value, self._known = call, self.value, dict[str, Any]()

    def fill(self, known: Mapping[str, Any]) -> None:
        self._value[()], self._known = self._call(known).item(), dict(known)

    def at(self, t: float) -> float:
        """Return its value at another time."""
        return float(self._call(self._known | {"t": t}).item())


class PointMass(Sampled):
    """δ, as the polynomial on its point's cell whose product with any v integrates to v there."""


class Derived(abc.ABC):
    """A call whose values the package works out itself, from the inputs that it `reads`."""

    reads: Reads
    table = None

    @abc.abstractmethod
    def stored(self, space: Space, width: int) -> tuple[Any, Fill]:
        """Return what holds its values for so many samples, and what fills that."""


def called(
    call: Call | Derived, space: Space, t: Parameter, random: Mapping[str, Sampled], factors: int
) -> Any:
    """Return a call in UFL, for the time `t` and these random inputs.

    A delta is exact for a product of so many `factors` from the space.
    """
    inputs = {"t": t.value if call.reads.t else np.zeros(())}
    drawn = {name: function for name, function in random.items() if name in call.reads.random}
    for name, function in drawn.items():
        inputs[name] = function.x.array[:1] if function.block is None else function.block[0]
    width = max(values.size for values in inputs.values())
    if isinstance(call, Derived):
        value, fill = call.stored(space, width)
    elif call.table:
        value, fill = _looked_up(call, space, width)
    else:
        value, fill = _point_mass(call, space, width, factors)
    stamp = Stamp(space.mesh, inputs, fill, call.reads.t)
    if width == 1:  # a block of samples has no inputs yet
        stamp.refresh()
    if width > 1:  # varying matrices watch a form's terminals for changes, so these must show
        zero = Parameter(space.mesh, 0.0) if call.reads.t else stamp
        value += zero * sum(drawn.values())
    if not call.reads.t:
        return value
    # Values that were not brought up to date show as NaN, and not as those of another time.
    return value * ufl.conditional(ufl.eq(t, stamp), 1.0, Parameter(space.mesh, np.nan))


def storage(function: Sampled, rows: int, width: int) -> Array:
    """Return the array [row, sample] that kernels are to read a function's values from."""
    if width == 1:
        return function.x.array[:, None]
    function.block = new_block(rows, width)
    return function.block


def _looked_up(call: Call, space: Space, width: int) -> tuple[Any, Fill]:
    assert call.table is not None
    if not call.reads.x and width == 1:
        series = Series(space.mesh, call)
        return series, series.fill
    if call.reads.x and call.table.interpolation == "linear":
        V, points = space.V, space.coordinates
    else:
        V, points = fem.functionspace(space.mesh, ("DG", 0)), cell_centres(space.domain)
        points = points[np.argsort(V.dofmap.list[:, 0])]
    values = storage(function := Sampled(V), len(points) if call.reads.x else 1, width)
    return function, lambda known: np.copyto(values, call({**known, "x": points.T[:, :, None]}))


def _point_mass(call: Call, space: Space, width: int, factors: int) -> tuple[Any, Fill]:
    shape, degree = space.element.cell_type, space.degree * (1 if space.lumped else factors)
    broken = fem.functionspace(space.mesh, ("DG", degree))
    element: Any = broken.element.basix_element
    dofs = broken.dofmap.list
    points, weights = space.nodes, space.reference_weights
    if not space.lumped:
        rule = space.quadrature_degree + 2 * (degree - space.degree)
        points, weights = map(np.asarray, basix.make_quadrature(shape, rule))
    geometry = reference_cell(shape.name, space.mesh.geometry.cmaps[0].degree)
    basis, slopes = element.tabulate(0, points)[0, :, :, 0], geometry.gradients(points)
    values = storage(function := PointMass(broken), dofs.size, width)
    lanes, filled = np.arange(width)[:, None], np.zeros((width, dofs.shape[1]), int)

    def fill(known: Mapping[str, Any]) -> None:
        cells, reference = locate(call, space.domain, known)
        edges = slopes @ space.domain.cell_points(geometry.nodes, cells)[:, None]
        volumes = weights * np.sqrt(np.linalg.det(edges @ edges.mT))
        masses = (basis.T * volumes[:, None]) @ basis
        values[filled, lanes] = 0
        filled[:] = dofs[cells]
        values[filled, lanes] = np.linalg.solve(masses, element.tabulate(0, reference)[0])[..., 0]
        values[filled, lanes] *= (cells != ELSEWHERE)[:, None]

    return function, fill
