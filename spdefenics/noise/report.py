"""What a result records of a noise's field, and whether two records are of one field."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array


@dataclass(frozen=True, kw_only=True)
class NoiseReport:
    """What a result records of a field. `regularity` is β*, or None if unknown or endless.

    `truncated_variance` is the share that a cut leaves out of the whole, `overall_loss`, or else at
    the worst node relative to the largest variance, whichever is more.
    `variances` has each mode's, if a Python function gave them, which no record can describe.
    """

    kind: str
    modes: int
    eigenvalues: Array | None = None
    regularity: float | None = None
    truncated_variance: float = 0.0
    overall_loss: float = 0.0
    variances: Array | None = None

    def summary(self, time_order: Callable[[float], float] | None = None) -> dict[str, Any]:
        """Return the report, fit for JSON, with the rates h^β and k^`time_order(β)`."""
        beta = 2.0 if self.regularity is None else min(self.regularity, 2.0)
        return {
            "kind": self.kind,
            "modes": self.modes,
            "eigenvalues": None if self.eigenvalues is None else self.eigenvalues.tolist(),
            "regularity": self.regularity,
            "truncated_variance": self.truncated_variance,
            "overall_loss": self.overall_loss,
            "space_rate": beta if beta > 0 else None,
            "time_rate": time_order(beta) if time_order and beta > 0 else None,
        } | ({} if self.variances is None else {"variances": self.variances.tolist()})


def same_field(stored: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Say whether a stored summary fits one made now. A problem's identity cannot tell: it knows a
    Python function by its values at a few points only, and nothing of the basis found."""
    if stored["modes"] != now["modes"]:
        return False
    for key, tolerance in (("eigenvalues", 1e-3), ("variances", 1e-5)):
        if stored.get(key) and now.get(key):
            floor = 1e-12 * max(now[key])
            if not np.allclose(stored[key], now[key], rtol=tolerance, atol=floor):
                return False
    return bool(now["eigenvalues"]) or abs(stored["overall_loss"] - now["overall_loss"]) <= 1e-6
