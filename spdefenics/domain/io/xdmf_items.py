"""The arrays of an XDMF file: written out, kept in HDF5, or derived from other arrays."""

import ast
import math
import operator
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from spdefenics.domain.io.isolation import read_isolated
from spdefenics.domain.io.parsing import LARGEST_FILE, damaged, parse_numbers, require, whole
from spdefenics.runtime.errors import InputError

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_DEEPEST = 8  # items within items, which also ends a loop of references


class UnsupportedItem(InputError):
    """A sound item of a kind that is not read. It matters only if the mesh needs it."""


class Items:
    """Evaluates the DataItems of one file."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root, self._folder = root, folder
        self._stored: dict[Element, np.ndarray] = {}

    def fetch(self, parents: Iterable[Element]) -> None:
        """Read the HDF5 arrays under some elements, with one process for each data file."""
        by_file: dict[str, dict[Element, str]] = {}
        for item in (item for parent in parents for item in parent.iter("DataItem")):
            if item.get("Format") == "HDF" and item not in self._stored:
                place, bar, slab = (item.text or "").strip().partition("|")
                file, _, name = place.rpartition(":")
                by_file.setdefault(file, {})[item] = name + bar + slab
        for file, names in by_file.items():
            if not (path := self._folder / file).is_file():
                raise InputError(f"its data file {path} is missing. Copy it with the XDMF file.")
            arrays = read_isolated(path, _read_hdf5, path, list(names.values()))
            self._stored |= zip(names, arrays, strict=True)

    def of(self, parent: Element) -> np.ndarray:
        return self(require(parent, "DataItem"))

    def __call__(self, item: Element, depth: int = 0) -> np.ndarray:
        item = self._resolved(item, depth)
        kind, form = item.get("ItemType", item.get("Type", "Uniform")), item.get("Format", "XML")
        parts = [self(part, depth + 1) for part in item.findall("DataItem")]
        if kind.lower() == "function":
            return _function(item.get("Function", ""), parts)
        if kind.lower() == "hyperslab":
            array = parts[1][_slices(*whole(parts[0], "a HyperSlab").reshape(3, -1))]
        elif parts or form not in ("XML", "HDF"):
            raise UnsupportedItem(
                f"it has a DataItem of the kind {kind if parts else form}, which is not read. "
                "Save its arrays in HDF5 or in the XML itself."
            )
        elif form == "HDF":
            self.fetch([item])
            array = self._stored[item]
        else:
            array = parse_numbers(item.text or "", "a DataItem")
            if re.search("Int|Char", item.get("DataType", item.get("NumberType", ""))):
                array = whole(array, "a DataItem")
        shape = list(map(int, item.attrib["Dimensions"].split()))
        if array.size != math.prod(shape):
            raise damaged("a DataItem does not hold as many numbers as it announces")
        return array.reshape(shape)

    def _resolved(self, item: Element, depth: int) -> Element:
        if depth > _DEEPEST:
            raise damaged("its DataItems refer to each other without end")
        if (path := item.get("Reference")) is None:
            return item
        path = (item.text or "").strip() if path == "XML" else path
        try:
            target = self._root.find(re.sub("^(/Xdmf)?/", "./", path))
        except (SyntaxError, TypeError):
            target = None
        if target is None:
            raise damaged(f"a DataItem refers to {path[:60]!r}, which is not there")
        return self._resolved(target, depth + 1)


def _function(text: str, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Evaluate JOIN and arithmetic on the items $0, $1, ... The text is parsed, never run."""
    unsupported = UnsupportedItem(
        f"it has a DataItem with the function {text[:60]!r}, but only JOIN and + - * / are read. "
        "Save the computed array in its place."
    )
    names = {f"item{index}": part.ravel() for index, part in enumerate(parts)}

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name) if name in names:
                return names[name]
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -1.0 * value(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](1.0 * value(left), value(right))
            case (
                ast.Call(func=ast.Name(id="JOIN" | "join"), args=columns) | ast.Tuple(elts=columns)
            ):
                return np.column_stack([value(column) for column in columns]).ravel()
        raise unsupported

    try:
        with np.errstate(all="ignore"):
            tree = ast.parse(text.strip().replace("$", "item"), mode="eval")
            return np.asarray(value(tree.body))
    except (SyntaxError, RecursionError, MemoryError):
        raise unsupported from None


def _slices(start: np.ndarray, stride: np.ndarray, count: np.ndarray) -> tuple[slice, ...]:
    return tuple(map(slice, start, start + stride * count, stride))


def _read_hdf5(path: Path, names: list[str]) -> list[np.ndarray]:
    """A name may end in |start:stride:count, each with a number for every axis."""
    import h5py

    arrays, size = [], 0
    with h5py.File(path, "r", locking=False) as file:
        for name, *slab in (name.split("|") for name in names):
            data = file[name]
            if data.dtype.kind not in "fiu" or data.external or data.is_virtual:
                raise ValueError("an array is not plain numbers")
            ranges = (
                [np.array(part.split(), int) for part in slab[0].split(":")[:3]] if slab else []
            )
            size += (ranges[2].prod() if slab else data.size) * data.dtype.itemsize
            if size > 2 * LARGEST_FILE:
                raise ValueError("its arrays are larger than the limit")
            arrays.append(np.asarray(data[_slices(*ranges) if slab else ()]))
    return arrays
