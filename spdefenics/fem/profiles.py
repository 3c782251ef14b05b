"""Does the quadrature see a coefficient's profile, or does a narrow source fall between points?"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from spdefenics.blocks.block import LANES, new_block
from spdefenics.blocks.kernel import assembler
from spdefenics.fem.forms import ROUGH_DEGREE
from spdefenics.fem.space import Space, integrate
from spdefenics.model.coefficient import Parameter
from spdefenics.model.expressions.operations import as_number

type Term = tuple[str, Any, ufl.Measure]  # a key, its expression, and how that is integrated

_MANY_CELLS, _DEGREE_ON_MANY = 200_000, 6
_SHARP = (classes.Condition, classes.MathFunction, classes.MinValue, classes.MaxValue)


def quadrature_errors(space: Space, terms: Sequence[Term]) -> dict[str, float]:
    """Return, by key, the largest relative error in the integral of a part that depends on
    position alone. It is infinite for a part that even a fine rule finds to be 0 everywhere."""
    parts = [
        (key, part, dx) for key, whole, dx in terms for part in dict.fromkeys(_profiles(whole))
    ]
    if not parts:
        return {}
    many = space.domain.cells > _MANY_CELLS
    rule = {"quadrature_degree": _DEGREE_ON_MANY if many else ROUGH_DEGREE[space.domain.dim]}
    test = ufl.TestFunction(fem.functionspace(space.mesh, ("DG", 0, (3 * len(parts),))))
    integrals = []
    for i, (_, part, dx) in enumerate(parts):
        finely = part * test[3 * i + 1] + abs(part) * test[3 * i + 2]
        integrals += [(part * test[3 * i], dx), (finely, dx.reconstruct(metadata=rule))]
    sums = new_block(3 * len(parts), LANES)
    rows = np.arange(len(sums), dtype=np.int32)[None]
    for operation in assembler(integrate(*integrals), {}, sums, rows=rows):
        operation()

    errors: dict[str, float] = {}
    for (key, _, _), (used, fine, size) in zip(parts, sums[:, 0].reshape(-1, 3), strict=True):
        if np.isfinite(used + size):  # it may be defined only where a `where` selects it
            errors[key] = max(errors.get(key, 0), abs(used - fine) / size if size else np.inf)
    return errors


def _profiles(expression: Any) -> Iterator[Any]:
    """Yield the largest scalar parts that depend on position alone, and could be narrow."""
    nodes = list(unique_pre_traversal(expression))

    def holds(kinds: Any) -> bool:
        return any(isinstance(node, kinds) for node in nodes)

    if not (holds(classes.SpatialCoordinate) and holds(_SHARP)):
        return
    whole = not (expression.ufl_shape or expression.ufl_free_indices)
    varying = (node for node in nodes if isinstance(node, classes.Coefficient | classes.Constant))
    if whole and all(isinstance(node, Parameter) for node in varying):
        yield 1.0 * as_number(expression)
    else:
        for operand in expression.ufl_operands:
            yield from _profiles(operand)
