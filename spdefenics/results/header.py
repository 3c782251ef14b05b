"""A checkpoint's header, from which a study that was stopped still gives a result."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.domain.deferred import stored_arrays, stored_domain
from spdefenics.domain.domain import Domain
from spdefenics.noise.report import same_field
from spdefenics.results.record import Record, strict_json


@dataclass(frozen=True)
class Header:
    """All that turns a study's tallies into a result. `data` has the arrays of `[data]`."""

    study: str
    record: Record
    domain: Domain
    coordinates: Array
    data: Mapping[str, Array] = field(default_factory=dict)
    checkpoints: Path | None = None  # the folder that it was read from

    def to_arrays(self) -> dict[str, Any]:
        """Return the header as named arrays."""
        return {
            "study": self.study,
            "record": np.frombuffer(json.dumps(strict_json(self.record)).encode(), np.uint8),
            "coordinates": self.coordinates,
            **{f"data.{name}": array for name, array in self.data.items()},
            **{f"mesh.{name}": array for name, array in stored_arrays(self.domain).items()},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`."""
        mesh = {k.removeprefix("mesh."): v for k, v in arrays.items() if k.startswith("mesh.")}
        data = {k.removeprefix("data."): v for k, v in arrays.items() if k.startswith("data.")}
        record = json.loads(arrays["record"].tobytes())
        return cls(str(arrays["study"]), record, stored_domain(mesh), arrays["coordinates"], data)

    def continues(self, earlier: "Header") -> bool:
        """Say whether the dofs are numbered as in an earlier header, and the noises are its own."""
        if earlier.coordinates.shape != self.coordinates.shape:
            return False
        before, now = _noises(earlier.record), _noises(self.record)
        moved = abs(earlier.coordinates - self.coordinates).max() / np.ptp(self.coordinates)
        shared = before.keys() & now.keys()
        return bool(moved < 1e-9) and all(same_field(before[key], now[key]) for key in shared)


def _noises(record: Record) -> dict[tuple[int, str], dict[str, Any]]:
    """Return each noise's summary by its mesh's cells and its name, on every level described."""
    levels = [level["description"] for level in record.get("layout", {}).get("levels", [])]
    return {
        (level["cells"], name): summary
        for level in [*levels, record]
        for name, summary in level["noises"].items()
    }
