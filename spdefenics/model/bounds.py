"""`lower` and `upper`: bounds that an unknown keeps at every node."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spdefenics.model import values
from spdefenics.runtime.errors import InputError

SIDES = ("lower", "upper")


class Range(NamedTuple):
    """One unknown's bounds. One of them may be infinite."""

    lower: float
    upper: float

    def finite(self) -> list[tuple[int, float]]:
        """Return each stated bound, after its place in `SIDES`."""
        return [(side, edge) for side, edge in enumerate(self) if math.isfinite(edge)]

    def key(self, side: int) -> str:
        """Return the key of one side, or of the other if this one is not stated."""
        return f"equation.{SIDES[side if math.isfinite(self[side]) else 1 - side]}"

    def inside(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return values between the bounds, for shares between 0 and 1."""
        side, edge = self.finite()[0]
        width = self.upper - self.lower if len(self.finite()) == 2 else max(abs(edge), 1.0)
        return edge + (-width if side else width) * shares

    def require(self, name: str, nodal: NDArray[np.float64], source: str) -> None:
        """Refuse values that lie outside by more than rounding, and clip the rest in place."""
        slack = 1e-11 * abs(nodal).max(initial=0)
        for side, edge in self.finite():
            worst = nodal.max(initial=edge) if side else nodal.min(initial=edge)
            if abs(worst - edge) > slack:
                raise InputError(
                    f"{self.key(side)}: it is {edge:g}, but {name} is {worst:.6g} in {source}. "
                    "Keep that within the bound, or move the bound."
                )
        np.clip(nodal, *self, out=nodal)


UNBOUNDED = Range(-math.inf, math.inf)


def read_bounds(
    stated: Mapping[str, Any], unknowns: Sequence[str], parameters: Mapping[str, float]
) -> dict[str, Range]:
    """Read `lower` and `upper`, each a number for all unknowns or a table by unknown."""
    sides = []
    for side in SIDES:
        key, value = f"equation.{side}", stated.get(side)
        named = values.table(key, value, unknowns) if isinstance(value, Mapping) else None
        given = dict.fromkeys(unknowns, value) if named is None else named
        sides.append(
            {n: values.number(key, x, parameters) for n, x in given.items() if x is not None}
        )
    bounds = {
        name: Range(sides[0].get(name, -math.inf), sides[1].get(name, math.inf))
        for name in unknowns
        if name in sides[0] | sides[1]
    }
    for name, (lower, upper) in bounds.items():
        if lower >= upper:
            raise InputError(
                f"equation.upper: for {name} it is {upper:g}, which is not above equation.lower, "
                f"{lower:g}. Swap or widen them."
            )
    return bounds


def describe_bounds(bounds: Mapping[str, Range]) -> dict[str, dict[str, float]]:
    """Return the bounds as a problem file's keys; none if there are none."""
    keys: dict[str, dict[str, float]] = {}
    for name, interval in bounds.items():
        for side, edge in interval.finite():
            keys.setdefault(SIDES[side], {})[name] = edge
    return keys
