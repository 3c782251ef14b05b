"""A checkpoint's header, from which a study that was stopped still gives a result."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.results.record import Record
from spdefenics.results.schema import strict_json


@dataclass(frozen=True)
class Header:
    """All that turns a study's tallies into a result."""

    study: str
    record: Record
    domain: Domain
    coordinates: Array

    def to_arrays(self) -> dict[str, Any]:
        """Return the header as named arrays."""
        return {
            "study": self.study,
            "record": np.frombuffer(json.dumps(strict_json(self.record)).encode(), np.uint8),
            "coordinates": self.coordinates,
            **{f"mesh.{name}": array for name, array in self.domain.to_arrays().items()},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`."""
        mesh = {k.removeprefix("mesh."): v for k, v in arrays.items() if k.startswith("mesh.")}
        record = json.loads(arrays["record"].tobytes())
        return cls(str(arrays["study"]), record, Domain.from_arrays(mesh), arrays["coordinates"])

    def continues(self, earlier: "Header") -> bool:
        """Guard against libraries that number dofs, or defaults that choose modes, differently."""
        if earlier.coordinates.shape != self.coordinates.shape:
            return False
        # A kernel in Python is known by its values at a few points only; this tells on the rest.
        before, now = (
            [(each["modes"], each["truncated_variance"] or 0) for each in noises.values()]
            for noises in (earlier.record["noises"], self.record["noises"])
        )
        moved = abs(earlier.coordinates - self.coordinates).max() / np.ptp(self.coordinates)
        return np.allclose(before, now, rtol=0, atol=1e-6) and bool(moved < 1e-9)
