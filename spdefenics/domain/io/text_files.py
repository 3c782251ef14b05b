"""The text of a mesh file."""

from pathlib import Path

from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded


def read_text(path: Path) -> str:
    """Return the text, with Unix's line ends."""
    if "\0" in (text := decoded(path.read_bytes())):
        raise InputError(f"{path.name} is not text. Save it as text, in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
