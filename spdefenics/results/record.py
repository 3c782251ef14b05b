"""The record of a run: what results and checkpoints say, in JSON, of how they were made.

docs/reference/formats.md lists the keys that all studies share, and each study adds its own. A
header's record also has a `layout`, by which its study reads the tallies. A number that is not
finite is stored as None. `migrations/records.py` fills in what earlier releases left out.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from spdefenics.model.time_grid import TimeGrid

type Record = dict[str, Any]


def time_grid(record: Mapping[str, Any]) -> TimeGrid:
    """Return the time grid of a recorded run."""
    return TimeGrid.even(record["T"], record["settings"]["steps"])


def lasting(record: Mapping[str, Any]) -> int:
    """Return how many samples the statistics are of: those that did not fail."""
    return int(record["samples"] - record.get("failed", 0))


def digest(description: Any) -> str:
    """Return a short, stable name for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:32]
