"""`load`: a saved result, or what an unfinished study has so far."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from spdefenics.results import netcdf, storage
from spdefenics.results.convergence import Convergence
from spdefenics.results.estimate import Estimate
from spdefenics.results.schema import domain_of, record_of
from spdefenics.results.simulation import Simulation
from spdefenics.results.storage import Location
from spdefenics.runtime.errors import InputError, warn
from spdefenics.sampling.checkpoint import read_tallies, sample_files
from spdefenics.studies.converge import strong_errors
from spdefenics.studies.estimate import multilevel
from spdefenics.studies.folder import CHECKPOINT, read_header
from spdefenics.studies.simulate import recording
from spdefenics.studies.simulate.replay import Replay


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
    """Return the saved result, unless the checkpoint holds more of the same study."""
    header = read_header(folder)
    has_result = (folder / storage.RESULT).exists()
    if header is None:
        if not has_result and sample_files(folder / CHECKPOINT):
            raise InputError(
                f"The header of the checkpoint in {folder} is damaged. Its samples are safe: run "
                "the same command again."
            )
        return storage.read(folder)
    saved = _whole_result(folder) if has_result else None
    stated = header.record
    record = {} if saved is None else record_of(saved)
    if saved is not None and (
        record["token"] == stated["token"] or record["identity"] != stated["identity"]
    ):
        return saved
    tallies = read_tallies(folder / CHECKPOINT, stated["identity"])
    count = sum(tally.count for job, tally in tallies.items() if not job.startswith("budget"))
    if saved is not None and count <= record["samples"]:
        return saved
    # The run's own token is for its final result, which a saved snapshot must not pass for.
    changes: dict[str, Any] = {"token": f"{stated['token']}-{count}"}
    if stated.get("target_stderr"):
        changes["partial"] = True  # only the run itself can tell that the target is met
    study = {"simulate": recording, "converge": strong_errors, "estimate": multilevel}[header.study]
    return study.dataset(replace(header, record=stated | changes), tallies)


def _whole_result(folder: Path) -> xr.Dataset | None:
    try:
        return storage.read(folder)
    except netcdf.NewerFormatError:
        raise
    except InputError as error:
        warn(f"{error} Meanwhile, this is what the checkpoint holds.")
        return None
