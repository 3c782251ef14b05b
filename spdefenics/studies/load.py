"""`load`: a saved result, or what an unfinished study has so far."""

from pathlib import Path

import xarray as xr

from spdefenics.results import storage
from spdefenics.results.convergence import Convergence
from spdefenics.results.estimate import Estimate
from spdefenics.results.schema import domain_of, record_of
from spdefenics.results.simulation import Simulation
from spdefenics.results.storage import Location
from spdefenics.sampling.checkpoint import read_tallies
from spdefenics.studies import multilevel, recording, strong_errors
from spdefenics.studies.folder import CHECKPOINT, read_header
from spdefenics.studies.replay import Replay


def load(folder: Location) -> Simulation | Convergence | Estimate:
    """Return the result in a folder. Not collective.

    If the study was stopped, this is the result of its finished samples, and is `partial`.
    """
    data = _newest(Path(folder).expanduser())
    if data.attrs["study"] == "simulate":
        domain = domain_of(data)
        return Simulation(data, Replay(record_of(data), domain), domain=domain)
    return Convergence(data) if data.attrs["study"] == "converge" else Estimate(data)


def _newest(folder: Path) -> xr.Dataset:
    header = read_header(folder) if folder.is_dir() else None
    if header is None:
        return storage.read(folder)
    saved = storage.read(folder) if storage.stored_identity(folder) else None
    if saved is not None:
        record = record_of(saved)
        if (
            record["token"] == header.record["token"]
            or record["identity"] != header.record["identity"]
        ):
            return saved
    tallies = read_tallies(folder / CHECKPOINT, header.record["identity"])
    if (
        saved is not None
        and sum(tally.count for name, tally in tallies.items() if not name.startswith("budget"))
        <= record["samples"]
    ):
        return saved
    if header.study == "estimate":
        return multilevel.dataset(header, tallies)
    return (recording if header.study == "simulate" else strong_errors).dataset(header, tallies)
