"""Parse the XML of a mesh file."""

from xml.etree import ElementTree

from spdefenics.domain.elements import damaged
from spdefenics.runtime.errors import InputError


def parse_xml(data: bytes) -> ElementTree.Element:
    if b"<!ENTITY" in data:
        raise InputError("it defines XML entities, which are not expanded. Save it without them.")
    try:
        return ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        raise damaged(f"it is not whole XML ({error})") from None


def require(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    if (child := parent.find(path)) is None:
        raise damaged(f"{parent.tag} has no {path}")
    return child
