"""Checkpoint files. Each rank writes its own, and any set of them can be resumed.

Every file says which samples it holds. Files that overlap, which a kill can leave, are resolved by
keeping the larger; a damaged file's samples are simply missing, and so are computed again.

Where ranks share the mesh, each writes its share of a block, and the block's own file then names
the step of a set of shares that is whole.
"""

import re
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spdefenics.runtime.errors import InputError, warn
from spdefenics.runtime.files import FORMAT_VERSION, read_arrays, require_known_format, write_arrays
from spdefenics.runtime.parallel import IS_ROOT, WORLD, on_root, own_team, together
from spdefenics.sampling.tally import NO_SAMPLES, Ranges, Tally, disjoint, joined, overlap, size

_ATTEMPTS = 5
_FILE = re.compile(r"[a-z0-9_]+\.(tally\.[0-9a-f]{32}|block(\.\d+){3}(\.[0-9a-f]{32}\.\d+)?)\.npz")


class Block(NamedTuple):
    """Samples `first` to `first + samples − 1`, advanced together in arrays `width` wide."""

    first: int
    samples: int
    width: int

    @classmethod
    def of_file(cls, path: Path) -> "Block":
        """Return the block that a file's name states."""
        return cls(*map(int, path.name.split(".")[2:5]))

    @property
    def range(self) -> Ranges:
        """Its samples."""
        return np.array([[self.first, self.first + self.samples]])


def write(path: Path, identity: str, arrays: Mapping[str, Any]) -> None:
    """Write a checkpoint file of the study `identity`."""
    write_arrays(path, {"format_version": FORMAT_VERSION, "identity": identity, **arrays})


def read(path: Path, identity: str | None = None) -> dict[str, Any] | None:
    """Return a checkpoint file's arrays, or None if it is damaged or of another study."""
    arrays = read_arrays(path)
    if arrays is None:
        _require_readable(path)
    if arrays is None or not {"format_version", "identity"} <= arrays.keys():
        return None
    require_known_format("checkpoint", int(arrays["format_version"]), path)
    return arrays if identity in (None, str(arrays["identity"])) else None


def _require_readable(path: Path) -> None:
    """Damaged files are dropped, which must not happen to one that is only out of reach."""
    try:
        with path.open("rb") as file:
            while file.read(2**24):
                pass
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Make it readable, or delete it to compute its "
            "samples again."
        ) from None


def sample_files(folder: Path, pattern: str = "*") -> list[Path]:
    """Return the tally and block files in a checkpoint folder."""
    return [path for path in sorted(folder.glob(pattern)) if _FILE.fullmatch(path.name)]


def read_tallies(folder: Path, identity: str) -> dict[str, Tally]:
    """Return every job's finished samples, changing nothing. Not collective."""
    jobs = {path.name.split(".")[0] for path in sample_files(folder)}
    return {job: Checkpoint(folder, job, identity).snapshot() for job in jobs}


class Checkpoint:
    """The files of one job, which is one kind of sample in a study."""

    def __init__(self, folder: Path, job: str, identity: str) -> None:
        self.folder, self._job, self._identity = folder, job, identity
        self._rank_file = folder / f"{job}.tally.{uuid.uuid4().hex}.npz"

    def snapshot(self) -> Tally:
        """Return the finished samples, even while a run is replacing the files."""
        for _ in range(_ATTEMPTS):
            paths = self._tally_files()
            tally = self._merge(disjoint(_largest_first(self._contents(paths))))
            if tally is not None and all(path.exists() for path in paths):
                return tally
        raise self._changed()

    def recover(self) -> tuple[Tally, Ranges]:
        """Collective. Return this rank's share of the saved tallies, and the samples that all of
        them hold. Ranks share the reading."""
        paths = on_root(self._tally_files)
        with together():
            mine = self._contents(paths[WORLD.rank :: WORLD.size])
        contents = {path: done for part in WORLD.allgather(mine) for path, done in part.items()}
        chosen = disjoint(_largest_first(contents))
        if IS_ROOT and len(contents) < len(paths):
            warn(
                f"{len(paths) - len(contents)} of the checkpoint files in {self.folder} are "
                "damaged. Their samples will be computed again."
            )
        with together():
            shares = chosen[WORLD.rank :: WORLD.size]
            if (tally := self._merge(shares)) is None:
                raise self._changed()
            if len(shares) == 1:
                self._rank_file = shares[0]
            elif shares:
                self.save(tally)
                _remove(shares)
            if IS_ROOT:
                _remove(set(paths) - set(chosen))
        return tally, joined(*(contents[path] for path in chosen))

    def blocks(self, done: Ranges) -> list[Block]:
        """Collective. Return the blocks in progress, and remove those that `done` has overtaken."""
        return on_root(lambda: self._blocks(done))

    def save(self, tally: Tally) -> None:
        """Replace this rank's tally file."""
        write(self._rank_file, self._identity, tally.to_arrays())

    def forget(self) -> None:
        """Remove this rank's tally file, once another holds its samples."""
        _remove([self._rank_file])

    def save_block(self, block: Block, arrays: Mapping[str, Any], share: str | None = None) -> None:
        """Keep a block that is in progress. With a `share` this is collective over the team."""
        if share is None:
            write(self._block_file(block), self._identity, arrays)
            return
        team, step = own_team(), arrays["step"]
        write(self._block_file(block, share, step), self._identity, arrays)
        team.meet()
        if team.is_leader:
            write(self._block_file(block), self._identity, {"step": step})
            _remove(path for path in self._shares(block) if path.suffixes[-2] != f".{step}")
        team.meet()

    def load_block(self, block: Block, share: str | None = None) -> dict[str, Any] | None:
        """Return what `save_block` kept, or None if it is damaged."""
        saved = read(self._block_file(block), self._identity)
        if saved is None or share is None:
            return saved
        return read(self._block_file(block, share, int(saved["step"])), self._identity)

    def forget_block(self, block: Block) -> None:
        """Remove a block's files, once a saved tally holds its samples."""
        _remove([self._block_file(block), *self._shares(block)])

    def _tally_files(self) -> list[Path]:
        return sample_files(self.folder, f"{self._job}.tally.*")

    def _contents(self, paths: Iterable[Path]) -> dict[Path, Ranges]:
        """Return the samples in each of the files that are whole."""
        return {path: saved["done"] for path in paths if (saved := read(path, self._identity))}

    def _merge(self, paths: Iterable[Path]) -> Tally | None:
        """Return the tally of files that did not overlap, or None if they have changed since."""
        tally, taken = Tally(), NO_SAMPLES
        for path in paths:
            if (arrays := read(path, self._identity)) is None or overlap(taken, arrays["done"]):
                return None
            tally.absorb(Tally.from_arrays(arrays))
            taken = joined(taken, arrays["done"])
        return tally

    def _changed(self) -> InputError:
        return InputError(f"The files in {self.folder} changed while they were read. Try again.")

    def _block_file(self, block: Block, *share: object) -> Path:
        return self.folder / f"{self._job}.block.{'.'.join(map(str, (*block, *share)))}.npz"

    def _shares(self, block: Block) -> list[Path]:
        return list(self.folder.glob(self._block_file(block, "*").name))

    def _blocks(self, done: Ranges) -> list[Block]:
        listed = {Block.of_file(path) for path in sample_files(self.folder, f"{self._job}.block.*")}
        begun = {block: block.range for block in sorted(listed) if self._block_file(block).exists()}
        kept = disjoint(begun, done)
        for block in listed - set(kept):
            self.forget_block(block)
        return kept


def _largest_first(contents: Mapping[Path, Ranges]) -> dict[Path, Ranges]:
    return dict(sorted(contents.items(), key=lambda item: (-size(item[1]), item[0])))


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
