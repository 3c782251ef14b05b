"""Which files in a result's folder are ours, and how they are replaced together.

Only `results.folder` uses this, while it holds the folder's lock.
"""

import json
import os
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from spdefenics.runtime import files
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Writer

FRAMES = "paraview"
MANIFEST = "spdefenics-files.json"

# The names that results write. No other file is ever deleted, whatever a manifest says.
RESERVED = re.compile(
    r"result\.nc|summary\.json|(observables|samples|budget|convergence|history|levels|curves)\.csv"
    r"|(convergence|levels)\.tex|fields\.pvd|paraview/fields_\d+\.vtu"
    r"|(fields|observables|probability|convergence|history|levels|curves)\.png"
    r"|(sweep|differences|rare)\.csv|(sweep|rare|path)\.png"
    r"|weak_errors\.(csv|png)|error_cost\.png"
)


@dataclass
class Manifest:
    """The list of our files, which is kept beside them."""

    files: list[str] = field(default_factory=list)
    token: str | None = None  # of the last result that was saved in full
    stamp: list[int] | None = None  # the size and time of its result.nc
    drawn: str | None = None  # the token of the result that the pictures show

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Return a folder's manifest, if it has one."""
        path = folder / MANIFEST
        try:
            manifest = cls(**json.loads(path.read_bytes()))
            manifest.files = [name for name in manifest.files if RESERVED.fullmatch(name)]
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{path}, the list of the files that spdefenics wrote, cannot be read. Delete it "
                "and the old result's files, or choose another output folder."
            ) from None
        return manifest

    def write(self, folder: Path) -> None:
        """Replace the folder's manifest."""
        with files.atomic(folder / MANIFEST) as draft:
            draft.write_text(json.dumps(asdict(self), indent=1) + "\n")

    def refuse_foreign(self, folder: Path, names: Iterable[str]) -> None:
        """Raise `InputError` if a file that we did not write has one of these names."""
        clashes = {name for name in names if os.path.lexists(folder / name)} - set(self.files)
        if os.path.lexists(folder / FRAMES) and not os.path.isdir(folder / FRAMES):
            clashes.add(FRAMES)
        if clashes:
            raise InputError(
                f"{folder} holds {', '.join(sorted(clashes)[:5])}, which spdefenics has no record "
                "of writing and will not replace. Move that away, or choose another output folder."
            )

    def write_together(self, folder: Path, writers: Mapping[str, Writer]) -> None:
        """Replace no file until all are drafted, so that a failure leaves the earlier result."""
        assert all(map(RESERVED.fullmatch, writers)), f"RESERVED lacks one of {list(writers)}"
        self.refuse_foreign(folder, writers)
        # Names are claimed first, so that files which a killed process leaves are still ours.
        self.files = sorted({*self.files, *writers})
        self.write(folder)
        with ExitStack() as drafts:
            for name, write in writers.items():
                (folder / name).parent.mkdir(exist_ok=True)
                write(drafts.enter_context(files.atomic(folder / name)))

    def delete_all_but(self, folder: Path, kept: Collection[str]) -> None:
        """Delete our other files."""
        names = set(self.files) - set(kept)
        for name in names:
            (folder / name).unlink(missing_ok=True)
        if any(name.startswith(f"{FRAMES}/") for name in names):
            with suppress(OSError):  # it stays if it still holds anything
                (folder / FRAMES).rmdir()
