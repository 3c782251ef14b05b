"""The text, XML and numbers of mesh files, and the error for a file that is damaged."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded

LARGEST_FILE = 2 * 10**9  # bytes


def damaged(detail: str) -> InputError:
    return InputError(f"it is damaged: {detail}. Save or copy it again.")


def read_text(path: Path) -> str:
    """Return the text, with Unix's line ends."""
    if "\0" in (text := decoded(path.read_bytes())):
        raise InputError(f"{path.name} is not text. Save it as text, in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_xml(path: Path) -> ElementTree.Element:
    if b"<!ENTITY" in (data := path.read_bytes()):
        raise InputError("it defines XML entities, which are not expanded. Save it without them.")
    try:
        return ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        raise damaged(f"it is not whole XML ({error})") from None


def require(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    if (child := parent.find(path)) is None:
        raise damaged(f"{parent.tag} has no {path}")
    return child


def parse_numbers(text: str | bytes, where: str) -> np.ndarray:
    try:
        return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    except ValueError:
        raise damaged(f"{where} holds text that is not a number") from None


def whole(values: np.ndarray, where: str) -> np.ndarray:
    if values.dtype.kind == "f" and not (
        (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    ):
        raise damaged(f"{where} has a fraction where a whole number belongs")
    return values.astype(np.int64)
