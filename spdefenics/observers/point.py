"""`{ at = [0.5, 0.5] }`."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from spdefenics.model import values
from spdefenics.observers.entry import Entry
from spdefenics.observers.observable import Measure, Observable
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True)
class PointValue(Observable):
    """An unknown's value at a point."""

    point: tuple[float, ...]
    unknown: str

    options: ClassVar = {"at": ("of",)}
    can_be_shared = True

    @classmethod
    def read(cls, entry: Entry) -> Self:
        unknown = entry.unknown()
        return cls(_point(entry), unknown)

    def table(self) -> dict[str, Any]:
        return {"at": list(self.point), "of": self.unknown}

    def bind(self, probe: Probe) -> Measure:
        value = probe.at(self.point, self.unknown)
        return lambda t: value()

    def weak_order(self, beta: float, degree: int) -> float:
        return min(2 * beta, 2.0)

    @property
    def uses(self) -> frozenset[str]:
        return frozenset([self.unknown])

    @property
    def is_local(self) -> bool:
        return True


def _point(entry: Entry) -> tuple[float, ...]:
    key, stated, domain = entry.where, entry.value, entry.problem.domain
    point = [values.number(key, x, entry.problem.parameters) for x in values.items(key, stated)]
    if len(point) != domain.ambient_dim:
        raise values.wrong(key, stated, f"one coordinate for each axis, in {domain.ambient_dim}D")
    if domain.locate(np.array([point]))[0][0] < 0:
        nodes = domain.mesh.geometry.x[:, : domain.ambient_dim]
        nearest = nodes[np.abs(nodes - point).sum(axis=1).argmin()]
        raise InputError(
            f"{key}: the point {point} is outside the domain's mesh. Move it inside; the nearest "
            f"node is at [{', '.join(f'{x:.10g}' for x in nearest)}]."
        )
    return tuple(point)
