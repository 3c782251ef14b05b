"""Abaqus's input files, through meshio. Element sets, node sets and surfaces are the groups.

meshio knows few element types, keeps only the last *NODE, and mixes up the sets that *ELEMENT
names. So it gets only the nodes and the elements, and the sets are looked up here.
"""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spdefenics.domain.elements import DIMENSIONS, Elements, Note, damaged
from spdefenics.domain.io.sides import side_blocks
from spdefenics.domain.io.through_meshio import read_text, run_meshio, to_elements
from spdefenics.domain.reference import Indices
from spdefenics.runtime.errors import InputError

_SOLID, _PLANE = r"(?:[A-Z]*C3D|F3D)", r"(?:[A-Z]*C2D|CP[ES]G?|[A-Z]*CG?AX|D?S|M3D|R3D|SFM3D)"
_TYPES = {  # a type with the same nodes that meshio knows: the family's names, but for a suffix
    **{f"C3D{nodes}": f"{_SOLID}{nodes}" for nodes in (4, 6, 8, 10, 20)},
    "CPS3": f"{_PLANE}3|STRI3",
    "CPS4": f"{_PLANE}4",
    "CPE6": f"{_PLANE}6|STRI65",
    "S8R": f"{_PLANE}8|S8R5",
    "S9R5": f"{_PLANE}9|S9R5",
    "T3D2": "(?:T[23]D|DC1D)2|B[23][13]",
    "T3D3": "(?:T[23]D|DC1D)3|B[23]2",
}
_FACES = {  # S1, S2, ...
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "123 142 243 341",
    "prism": "123 465 1452 2563 3641",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}
_LONGEST_RANGE = 10**8
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "INSTANCE")


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str

    def rows(self) -> list[list[str]]:
        rows = ([word.strip(' \t"') for word in line.split(",")] for line in self.body.split("\n"))
        return [words for row in rows if (words := list(filter(None, row)))]


class _Sets:
    """Sets of nodes' or elements' numbers, whose names are the same in any letter case."""

    def __init__(self) -> None:
        self.members: dict[str, Indices] = {}

    def add(self, name: str, numbers: Indices) -> None:
        name = self._spelt(name)
        self.members[name] = np.union1d(self.members.get(name, numbers), numbers)

    def read(self, name: str, card: _Card) -> None:
        if "GENERATE" in card.options:
            for first, last, step, *_ in ([*map(int, row), 1] for row in card.rows()):
                if step < 1 or last - first > step * _LONGEST_RANGE:
                    raise damaged(f"the set {name[:80]!r} has an impossible range")
                self.add(name, np.arange(first, last + 1, step))
        elif words := [word for row in card.rows() for word in row]:
            self.add(name, np.concatenate([self[word] for word in words]))

    def __getitem__(self, word: str) -> Indices:
        for part in (word, word.split(".", 1)[-1]):  # an instance's name may come first
            if part.isdecimal():
                return np.array([int(part)])
            if (name := self._spelt(part)) in self.members:
                return self.members[name]
        raise damaged(f"the set {word[:80]!r} is used before it is defined")

    def _spelt(self, name: str) -> str:
        return next((known for known in self.members if known.upper() == name.upper()), name)


def read_abaqus(path: Path, note: Note) -> Elements:
    import meshio

    cards = list(_cards(_text(path, 0)))
    _require_plain(cards)
    nodes, blocks = (
        [card for card in cards if card.keyword == keyword and card.body.strip()]
        for keyword in ("NODE", "ELEMENT")
    )
    if not nodes or not blocks:
        raise InputError("it has no *NODE or no *ELEMENT, so it is no mesh in Abaqus's format.")
    lines = ["*NODE", *(",".join([*row, "0", "0"][:4]) for card in nodes for row in card.rows())]
    for card in blocks:
        lines += [f"*ELEMENT, TYPE={_known_type(card.options['TYPE'])}", card.body]
    mesh = run_meshio(meshio.abaqus.read, io.StringIO("\n".join(lines)))
    for block in mesh.cells:
        if block.type == "line3":  # Abaqus lists the middle node second, but meshio writes it last
            first, second, third = mesh.points[block.data[0]]
            if np.linalg.norm(third - first) > np.linalg.norm(second - first):
                block.data = block.data[:, [0, 2, 1]]
    elements = to_elements(mesh, note)

    node_sets, element_sets, numbers = _Sets(), _Sets(), []
    for card in nodes:
        numbers.append(np.array([int(row[0]) for row in card.rows()]))
        node_sets.add(card.options.get("NSET", ""), numbers[-1])
    node_numbers = np.concatenate(numbers)
    if len(np.unique(node_numbers)) < len(node_numbers):
        raise damaged("two nodes have the same number")
    for index, (card, block) in enumerate(zip(blocks, elements.blocks, strict=True)):
        labels = np.array([int(word) for row in card.rows() for word in row])
        elements.blocks[index] = block._replace(labels=labels[:: 1 + block.nodes.shape[1]])
        element_sets.add(card.options.get("ELSET", ""), elements.blocks[index].labels)
    for card in cards:
        if card.keyword in ("NSET", "ELSET"):
            sets = node_sets if card.keyword == "NSET" else element_sets
            sets.read(card.options[card.keyword], card)

    for name, members in element_sets.members.items():
        if name and not name.startswith("_"):  # Abaqus/CAE's own, which serve its surfaces
            elements.add_group(name, members)
    for card in cards:
        if card.keyword == "SURFACE":
            _add_surface(elements, card, element_sets, node_sets)
    for name, members in node_sets.members.items():
        if name and not name.startswith("_"):
            elements.node_sets[name] = np.flatnonzero(np.isin(node_numbers, members))
    return elements


def _add_surface(elements: Elements, card: _Card, element_sets: _Sets, node_sets: _Sets) -> None:
    name, kind = card.options["NAME"], card.options.get("TYPE", "ELEMENT").upper()
    faces = defaultdict(list)
    for row in card.rows():
        if kind == "NODE":
            node_sets.add(name, node_sets[row[0]])
        elif (
            kind == "ELEMENT" and row[1:] and (face := re.fullmatch("[SE]([1-6])", row[1].upper()))
        ):
            faces[int(face[1])].append(element_sets[row[0]])
    dim = max(DIMENSIONS[block.shape] for block in elements.blocks)
    cells = [block for block in elements.blocks if DIMENSIONS[block.shape] == dim]
    number = elements.name_group(name, dim - 1)
    for face_number, labels in faces.items():
        elements.blocks += side_blocks(cells, _FACES, np.concatenate(labels), face_number, number)


def _text(path: Path, depth: int) -> str:
    """Return the text without comments, and with the files that it includes."""

    def included(line: re.Match[str]) -> str:
        other = path.parent / line[1].strip(' \t"').replace("\\", "/")
        if depth >= 5 or not other.is_file():
            fault = "includes itself" if other.is_file() else "is missing"
            raise InputError(f"the file {other}, which it includes, {fault}. Check its *INCLUDE.")
        return _text(other, depth + 1)

    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", read_text(path))
    return re.sub(r"(?mi)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", included, text)


def _cards(text: str) -> Iterator[_Card]:
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        heading, _, body = card.partition("\n")
        keyword, *options = heading.split(",")
        pairs = (option.partition("=") for option in options)
        named = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        yield _Card(keyword.strip().upper(), named, body)


def _require_plain(cards: list[_Card]) -> None:
    """Refuse cards that place or generate nodes, since the mesh would be wrong without them."""
    if any(sum(card.keyword == each for card in cards) > 1 for each in ("PART", "INSTANCE")):
        raise InputError("it has several parts or instances. Merge them into one, and export that.")
    for card in cards:
        is_local = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        is_elsewhere = card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options
        if is_local or is_elsewhere or (card.keyword in _GENERATORS and card.rows()):
            raise InputError(
                f"its *{card.keyword} moves, generates or fetches nodes or elements, which is "
                "not read. Export the mesh with all of them listed where they lie."
            )


def _known_type(stated: str) -> str:
    for known, family in _TYPES.items():
        if re.fullmatch(f"(?:{family})[A-Z]*", stated.upper()):
            return known
    raise InputError(f"it has elements of type {stated[:20]}, which are not read. Leave them out.")
