"""How every study's dataset begins."""

from typing import Any

import numpy as np
import xarray as xr

from spdefenics.results.header import Header
from spdefenics.results.record import common
from spdefenics.runtime.errors import SampleFailed
from spdefenics.sampling.tally import Tally


def begin_dataset(header: Header, samples: int, **keys: Any) -> xr.Dataset:
    """Return a study's dataset with its record, to which `keys` are added, and no numbers yet."""
    record = header.record | {"samples": samples} | keys
    record.setdefault("partial", samples < record["samples_requested"])
    del record["layout"]
    return common(header.study, header.domain, record, header.data)


def require_finite(tally: Tally) -> None:
    """Refuse statistics that overflowed although every sample is finite."""
    if not all(np.isfinite(sums).all() for sums in tally.moments.values()):
        raise SampleFailed(
            "The samples are finite, but so large that their variance overflows. The scheme is "
            "probably unstable: take more steps, or rescale the problem."
        )
