"""Bounds that had to move much mass, which means that the steps have failed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.settings import Settings
from spdefenics.stepping.paths import MOVED

_MUCH = 0.02  # of a sample's mass, summed over the steps, in the mean


def about_moved_mass(sums: Iterable[Mapping[str, Array]], settings: Settings) -> Iterator[str]:
    """Yield a warning for each bound that moved much on the finest level of some tallies."""
    totals: defaultdict[tuple[int, str], Array] = defaultdict(lambda: np.zeros(2))
    for name, total in (item for part in sums for item in part.items()):
        if name.startswith(f"{MOVED} "):
            _, digits, key = name.split(" ", 2)
            totals[int(digits), key] += total
    remedy = "Leave out run.scheme, or take" if settings.plain else "Take"
    for (size, key), (shares, count) in sorted(totals.items()):
        if size == max(totals)[0] and shares > _MUCH * count:
            yield (
                f"{key}, the steps had to move {100 * shares / count:,.0f}% of its mass in all, so "
                f"the answer may be far off. {remedy} more steps and a finer mesh."
            )
