"""Where the samples go: arrays in memory, or the growing file of an output folder."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from mpi4py import MPI
from numpy.typing import NDArray

from spdefenics.results import bulk, netcdf
from spdefenics.results.bulk import Bulk
from spdefenics.results.folder import CHECKPOINT, GROWING, RESULT, stored_identity
from spdefenics.results.samples import Samples
from spdefenics.runtime import files
from spdefenics.runtime.errors import InputError, warn
from spdefenics.runtime.parallel import WORLD, meet
from spdefenics.sampling.checkpoint import read_tallies, sample_files

SMALLER = 'Lower run.samples, run.times or sample.grid, keep less, or set sample.dtype = "float32"'
_SPARE = 2e7  # bytes of disk for all but the samples

type Store = InMemory | OnDisk


class InMemory:
    """Each rank fills in its own samples, and leaves the rest 0."""

    def __init__(self, arrays: Mapping[str, Bulk], samples: int) -> None:
        self._arrays = arrays
        self._values = {n: np.zeros((samples, *x.shape), x.dtype) for n, x in arrays.items()}

    def put(self, name: str, first: int, start: int, rows: NDArray[Any]) -> None:
        """Take rows[sample, number] for the samples from `first`, from their number `start` on."""
        samples = self._values[name][first : first + len(rows)].reshape(len(rows), -1)
        samples[:, start : start + rows.shape[1]] = rows

    def gathered(self) -> dict[str, xr.Variable]:
        """Collective. Return all samples, on every rank."""
        meet()
        for flat in (array.ravel() for array in self._values.values() if WORLD.size > 1):
            for start in range(0, len(flat), 2**22):
                MPI.COMM_WORLD.Allreduce(MPI.IN_PLACE, flat[start : start + 2**22])
        return {
            name: xr.Variable(("sample", *array.sizes), self._values[name])
            for name, array in self._arrays.items()
        }


class OnDisk:
    """Each rank writes its samples into the holes of one file. Rank 0 does all else."""

    def __init__(self, out: Path, identity: str, arrays: Mapping[str, Bulk], samples: int) -> None:
        self.out, self._identity, self._arrays, self._samples = out, identity, arrays, samples
        self.path, self._file = out / CHECKPOINT / GROWING, -1
        self._starts: dict[str, int] = {}
        self.result_is_damaged = False

    def require_room(self, *, overwrite: bool) -> None:
        """Refuse a dataset that the disk cannot hold."""
        needed = self._samples * sum(array.bytes for array in self._arrays.values()) + _SPARE
        ours = [self.path, self.out / RESULT]
        if not overwrite:  # a file of another size stays until it has been copied
            ours = [path for path in ours if self._samples_in(path) == self._samples]
        free = shutil.disk_usage(self.out).free
        free += sum(512 * path.stat().st_blocks for path in ours if path.exists())
        if needed > free:
            raise InputError(
                f"The dataset would take {needed / 1e9:.3g} GB, and {self.out} has room for "
                f"{free / 1e9:.3g} GB. {SMALLER}; or choose a folder on another disk."
            )

    def forget_lost_samples(self) -> None:
        """Drop checkpoints that speak of samples whose numbers are gone, before they are read."""
        if stored_identity(self.out) == self._identity:
            self.result_is_damaged = netcdf.has_damaged_holes(self.out / RESULT)
        folder, source = self.path.parent, self._source()
        held = self._samples_in(source) if source else 0
        tallies = read_tallies(folder, self._identity).values()
        are_lost = any(tally.done.max(initial=0) > held for tally in tallies)
        if are_lost or (self.result_is_damaged and not source):
            warn(f"The samples in {self.out} are missing or damaged, so they are computed again.")
        for path in sample_files(folder):
            if are_lost or (".block." in path.name and source != self.path):
                path.unlink()

    def prepare(self, rest: xr.Dataset) -> None:
        """Make the growing file, with the samples that the folder holds."""
        bulk.prepare(self.path, rest, self._arrays, self._source())

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Let this rank `put`."""
        with files.writing(self.path):
            starts = (start for start, _ in netcdf.holes(self.path))
            self._starts = dict(zip(self._arrays, starts, strict=True))
            self._file = os.open(self.path, os.O_WRONLY)
        try:
            yield
        finally:
            os.close(self._file)

    def put(self, name: str, first: int, start: int, rows: NDArray[Any]) -> None:
        """Write what `InMemory.put` takes."""
        size = self._arrays[name].bytes
        place = self._starts[name] + first * size + start * rows.itemsize
        with files.writing(self.path):
            for index, row in enumerate([rows.ravel()] if rows[0].nbytes == size else rows):
                content, done = row.data.cast("B"), 0
                while done < len(content):
                    done += os.pwrite(self._file, content[done:], place + index * size + done)

    def flush(self) -> None:
        """Make what was put outlast the machine's failure."""
        with files.writing(self.path):
            os.fsync(self._file)

    def finish(self) -> None:
        """Make the growing file, whose samples are all written, the folder's result."""
        with files.writing(self.path):
            netcdf.seal_filled_holes(self.path)
        Samples._adopt(self.path, self.out)

    def _source(self) -> Path | None:
        """Return the file that has the latest samples."""
        if self._samples_in(self.path):
            return self.path
        is_ours = stored_identity(self.out) == self._identity
        return self.out / RESULT if is_ours and not self.result_is_damaged else None

    def _samples_in(self, path: Path) -> int:
        with suppress(FileNotFoundError):
            if len(spans := netcdf.holes(path)) == len(self._arrays):
                return (spans[0][1] - spans[0][0]) // next(iter(self._arrays.values())).bytes
        return 0
