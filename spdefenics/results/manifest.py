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

MANIFEST = "spdefenics-files.json"

# No other kind of file is ever deleted, and none outside the folder, whatever a manifest says.
_OUR_KINDS = re.compile(r"\w+\.(nc|json|csv|tex|png|pvd)|\w+/\w+\.vtu")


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
            manifest.files = list(filter(_OUR_KINDS.fullmatch, manifest.files))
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

    def refuse_foreign(self, folder: Path, names: Collection[str]) -> None:
        """Raise `InputError` if a file that we did not write stands in the way of these names."""
        clashes = {name for name in names if os.path.lexists(folder / name)} - set(self.files)
        for name in _subfolders(names):
            if os.path.lexists(folder / name) and not os.path.isdir(folder / name):
                clashes.add(name)
        if clashes:
            raise InputError(
                f"{folder} holds {', '.join(sorted(clashes)[:5])}, which spdefenics has no record "
                "of writing and will not replace. Move that away, or choose another output folder."
            )

    def write_together(
        self, folder: Path, writers: Mapping[str, Writer], claimed: Iterable[str] = ()
    ) -> None:
        """Replace no file until all are drafted, so that a failure leaves the earlier result.

        The caller is to put the files that are `claimed` in place itself.
        """
        self.refuse_foreign(folder, names := {*writers, *claimed})
        assert all(map(_OUR_KINDS.fullmatch, names)), names
        # Names are listed first, so that files which a killed process leaves are still ours.
        self.files = sorted({*self.files, *names})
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
        for name in _subfolders(names):
            with suppress(OSError):  # it stays if it still holds anything
                (folder / name).rmdir()

    def delete_drafts(self, folder: Path) -> None:
        """Delete the drafts that a killed save has left."""
        for name in ("", *_subfolders(self.files)):
            files.delete_drafts(folder / name)


def _subfolders(names: Iterable[str]) -> set[str]:
    return {os.path.dirname(name) for name in names} - {""}
