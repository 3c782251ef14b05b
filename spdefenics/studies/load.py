"""`load`: a saved result, or what an unfinished study has so far."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from spdefenics.results import folder as storage
from spdefenics.results.folder import CHECKPOINT, read_header
from spdefenics.results.record import record_of
from spdefenics.runtime.errors import InputError, warn
from spdefenics.runtime.files import Location, NewerFormatError
from spdefenics.sampling.checkpoint import read_tallies, sample_files
from spdefenics.studies.table import find_study


def load(folder: Location) -> Any:
    """Return the result in a folder, of the class that its study returns. Not collective.

    If the study was stopped, this is the result of its finished samples, and is `partial`.
    """
    data = _newest(Path(folder).expanduser())
    return find_study(data.attrs["study"]).result_class(data)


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
    if saved is not None:
        record = record_of(saved)
        if record["token"] == stated["token"] or record["identity"] != stated["identity"]:
            return saved
    tallies = read_tallies(folder / CHECKPOINT, stated["identity"])
    study = find_study(header.study)
    count = study.finished_samples(tallies)
    if saved is not None and count <= record["samples"]:
        return saved
    # A snapshot gets another token, so that saving it does not pass for saving the final result.
    snapshot = stated | {"token": f"{stated['token']}-{count}"}
    so_far = study.dataset(replace(header, record=snapshot), tallies)
    if saved is not None and study.result_class(so_far)._advantage_of(saved):
        return saved
    return so_far


def _whole_result(folder: Path) -> xr.Dataset | None:
    try:
        return storage.read(folder)
    except NewerFormatError:
        raise
    except InputError as error:
        warn(f"{error} Meanwhile, this is what the checkpoint holds.")
        return None
