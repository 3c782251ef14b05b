"""Versions of stored files, and the steps that bring an old file's content up to date."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from spdefenics.runtime.errors import InputError


class NewerFormatError(InputError):
    """A later release wrote the file."""


@dataclass(frozen=True)
class Format[T]:
    """A kind of file. To change it, append a migration, which also raises its version.

    `migrations[0](content, path)` turns version 1 into version 2, and so on. They run in memory
    whenever a file is read, and the file stays as it is. An addition that readers can do without
    needs none.
    """

    name: str
    migrations: list[Callable[[T, Path], T]] = field(default_factory=list)

    @property
    def version(self) -> int:
        """The version that this release writes."""
        return len(self.migrations) + 1

    def migrated(self, content: T, version: int, path: Path) -> T:
        """Return the content of a file of `version` as this release would have written it."""
        if version > self.version:
            raise NewerFormatError(
                f"{path} has {self.name} format {version}, newer than this release's "
                f"{self.version}. Upgrade spdefenics to read it."
            )
        for migrate in self.migrations[version - 1 :]:
            content = migrate(content, path)
        return content
