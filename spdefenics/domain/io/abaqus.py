"""Abaqus's input files. Element sets, node sets and surfaces are the groups."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spdefenics.domain.io.abaqus_cards import Card, mesh_cards
from spdefenics.domain.io.cell_types import ABAQUS_ORDER
from spdefenics.domain.io.elements import AXISYMMETRIC, ElementBlock, Elements
from spdefenics.domain.io.parsing import damaged, parse_numbers, whole
from spdefenics.domain.io.sides import add_sides, free_sides
from spdefenics.domain.reference import Indices
from spdefenics.runtime.errors import InputError

_SOLID, _PLANE = r"(?:[A-Z]*C3D|F3D|SC)", r"(?:[A-Z]*C2D|CP[ES]G?|[A-Z]*CG?AX|D?S|M3D|R3D|SFM3D)"
_TYPES = {  # by the shape and the number of nodes: the families' names, but for a suffix
    **{("tetrahedron", count): f"{_SOLID}{count}" for count in (4, 10)},
    **{("hexahedron", count): f"{_SOLID}{count}" for count in (8, 20, 27)},
    **{("quadrilateral", count): f"{_PLANE}{count}(R5)?" for count in (4, 8, 9)},
    ("pyramid", 5): f"{_SOLID}5",
    ("prism", 6): f"{_SOLID}6",
    ("triangle", 3): f"{_PLANE}3|STRI3",
    ("triangle", 6): f"{_PLANE}6|STRI65",
    ("interval", 2): "(?:T[23]D|DC1D|R2D|RB[23]D)2|(?:B|PIPE)[23][13]",
    ("interval", 3): "(?:T[23]D|DC1D)3|(?:B|PIPE)[23]2",
}
_NO_CELLS = r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT)[12A]|(CONN|DCOUP)[23]D2?|D?GAP[A-Z]*|JOINTC"
_FACES = {  # S1, S2, ...
    "interval": "1 2",
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "prism": "123 465 1452 2563 3641",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}
_LONGEST_RANGE = 10**8


class _Sets:
    """Sets of numbers. The part and the assembly each have their own names, in any letter case."""

    def __init__(self, instance: str, cards: list[Card]) -> None:
        self._instance = instance
        self._assembly_has_numbers = any(card.is_in_assembly for card in cards)
        self._sets: dict[tuple[bool, str], tuple[str, Indices]] = {}

    def add(self, name: str, card: Card, numbers: Indices) -> None:
        key = card.is_in_assembly, name.upper()
        name, known = self._sets.get(key, (name, numbers[:0]))
        self._sets[key] = name, np.concatenate([known, numbers])

    def find(self, word: str, card: Card) -> Indices:
        """Return the members that a field of a card stands for."""
        instance, _, local = word.partition(".")
        if is_local := bool(local) and instance.upper() == self._instance.upper():
            word = local.strip('"')
        if word.isdecimal():
            return np.array([int(word)] if is_local or self._is_of_part(card) else [], dtype=int)
        is_local = is_local or "INSTANCE" in card.options or not card.is_in_assembly
        for is_in_assembly in not is_local, is_local:
            if (key := (is_in_assembly, word.upper())) in self._sets:
                return self._sets[key][1]
        raise damaged(f"the set {word[:80]!r} is used before it is defined")

    def listed(self, card: Card) -> Indices:
        """Return the members that the lines of a *NSET or *ELSET give."""
        parts: list[Indices] = [np.empty(0, dtype=np.int64)]
        if "GENERATE" not in card.options:
            parts += [self.find(word, card) for row in card.rows() for word in row if word]
        elif self._is_of_part(card):
            for first, last, step, *_ in ([*map(int, row), 1] for row in card.rows()):
                if step < 1 or last - first > step * _LONGEST_RANGE:
                    raise damaged("a set has an impossible range")
                parts.append(np.arange(first, last + 1, step))
        return np.concatenate(parts)

    def _is_of_part(self, card: Card) -> bool:
        """Tell the part's numbers from those of the assembly's reference points and springs."""
        is_ambiguous = card.is_in_assembly and self._assembly_has_numbers
        return "INSTANCE" in card.options or not is_ambiguous

    def named(self) -> Iterator[tuple[str, Indices]]:
        """Yield the sets. Where the assembly has taken a name, the part's is INSTANCE.NAME."""
        for (is_in_assembly, key), (name, members) in self._sets.items():
            rival = self._sets.get((not is_in_assembly, key))
            if not name or name.startswith("_"):  # Abaqus/CAE's own, which serve its surfaces
                continue
            if rival is None or len(np.setxor1d(members, rival[1])):
                is_hidden = rival is not None and not is_in_assembly
                yield f"{self._instance}.{name}" if is_hidden else name, members
            elif not is_in_assembly:
                yield name, members


def read_abaqus(path: Path) -> Elements:
    cards = list(mesh_cards(path))
    instance = next((card.options["NAME"] for card in cards if card.keyword == "INSTANCE"), "")
    nodes, blocks, surfaces = (
        [card for card in cards if card.keyword == keyword]
        for keyword in ("NODE", "ELEMENT", "SURFACE")
    )
    node_sets, element_sets = _Sets(instance, nodes), _Sets(instance, blocks)
    elements = _nodes(nodes, node_sets)
    for card in blocks:
        element_sets.add(card.options.get("ELSET", ""), card, _add_elements(elements, card))
    if not elements.blocks:
        raise InputError("it has no *NODE or no *ELEMENT, so it is no mesh in Abaqus's format.")
    if elements.dim == 2 and any("AX" in card.options["TYPE"].upper() for card in blocks):
        elements.warnings.append(AXISYMMETRIC)

    for card in cards:
        if card.keyword == "ELSET":
            element_sets.add(card.options["ELSET"], card, element_sets.listed(card))
        elif card.keyword == "NSET":
            members = node_sets.listed(card)
            if "ELSET" in card.options:
                labels = element_sets.find(card.options["ELSET"], card)
                used = [block.labelled(labels).nodes.ravel() for block in elements.blocks]
                members = np.concatenate([members, *used])
            node_sets.add(card.options["NSET"], card, members)
    for name, members in element_sets.named():
        elements.add_set(name, members)
    listed = list(elements.blocks)
    of_assembly = (card.options for card in cards if card.is_in_assembly)
    taken = {options.get("NAME", options.get("NSET", "")).upper() for options in of_assembly}
    for card in surfaces:
        name = card.options["NAME"]
        if card.options.get("TYPE", "").upper() == "NODE":
            for row in card.rows():
                node_sets.add(name, card, node_sets.find(row[0], card))
        is_hidden = name.upper() in taken and not card.is_in_assembly
        name = f"{instance}.{name}" if is_hidden else name
        _add_surface(elements, listed, name, card, element_sets)
    for name, members in node_sets.named():
        elements.node_sets[name] = np.intersect1d(elements.numbers, members)
    return elements


def _nodes(cards: list[Card], sets: _Sets) -> Elements:
    """Return the part's nodes. The assembly's are reference points, with numbers of their own."""
    numbers: list[int] = []
    points = []
    for card in cards:
        rows, first = [] if card.is_in_assembly else card.rows(), len(numbers)
        for number, *fields in rows:
            numbers.append(int(number))
            coordinates = [*fields, "", "", ""][:3]  # a normal may follow
            points.append([float(x.upper().replace("D", "E") or 0) for x in coordinates])
        sets.add(card.options.get("NSET", ""), card, np.array(numbers[first:], dtype=np.int64))
    return Elements(np.reshape(points, (-1, 3)), np.array(numbers, dtype=np.int64))


def _add_elements(elements: Elements, card: Card) -> Indices:
    """Add the card's elements, unless they are springs or the like, and return their labels."""
    if not card.body.strip() or re.fullmatch(_NO_CELLS, kind := card.options["TYPE"].upper()):
        return np.empty(0, dtype=np.int64)
    forms = [form for form, names in _TYPES.items() if re.fullmatch(f"(?:{names})[A-Z]*", kind)]
    if not forms or card.is_in_assembly:
        where = " outside its part" if card.is_in_assembly else ""
        raise InputError(
            f"it has elements of type {kind[:20]}{where}, which are not read. Leave them out."
        )
    shape, count = forms[0]
    numbers = whole(parse_numbers(card.body.replace(",", " "), "*ELEMENT"), "*ELEMENT")
    if len(numbers) % (1 + count):
        raise damaged(f"an element of type {kind} does not have {count} nodes")
    table = numbers.reshape(-1, 1 + count)
    if (shape, count) == ("interval", 3):
        # Abaqus lists the middle node second, but meshio writes it last.
        first, second, third = elements.points[elements.row_finder()(table[0, 1:])]
        if np.linalg.norm(third - first) > np.linalg.norm(second - first):
            table = table[:, [0, 1, 3, 2]]
    return elements.add(shape, table[:, 1:], table[:, 0], ABAQUS_ORDER).labels


def _add_surface(
    elements: Elements, listed: list[ElementBlock], name: str, card: Card, element_sets: _Sets
) -> None:
    """`listed` are the file's own elements, without the sides that other surfaces have added."""
    dim = elements.dim
    cells, skins = ([block for block in listed if block.dim == d] for d in (dim, dim - 1))
    number, faces = elements.new_group(name, dim - 1), defaultdict(list)
    kind = card.options.get("TYPE", "ELEMENT").upper()
    if kind in ("NODE", "SEGMENTS", "CYLINDER", "REVOLUTION"):  # the last three are rigid tools
        return
    for word, face, *_ in ([*row, ""] for row in card.rows()):
        if kind != "ELEMENT" or not re.fullmatch("|SPOS|SNEG|[SE][1-6]", face.upper()):
            raise InputError(
                f"its surface {name!r} is given by {face[:20] if kind == 'ELEMENT' else kind}, "
                "which is not read. List its elements' faces, or delete it."
            )
        faces[face.upper()].append(element_sets.find(word, card))
    for face, parts in faces.items():
        labels = np.concatenate(parts)
        if face[1:].isdecimal():
            sides = {int(face[1]): labels}
        else:
            elements.groups[dim - 1, number] += [skin.labelled(labels).ids for skin in skins]
            if face:  # a shell's own two faces
                elements.add_set(name, labels, dim)
                continue
            sides = {
                s: np.intersect1d(free, labels) for s, free in free_sides(cells, _FACES).items()
            }
        for side, owners in sides.items():
            add_sides(elements, cells, _FACES, side, owners, number)
