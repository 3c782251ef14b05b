"""The arrays of an XDMF file: written out, kept in HDF5, or derived from other arrays."""

import ast
import io
import math
import operator
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from spdefenics.domain.elements import LARGEST_FILE, damaged, parse_numbers, whole
from spdefenics.domain.io.subprocesses import run_reader
from spdefenics.runtime.errors import InputError

_READ_HDF5 = """
import sys
import h5py, numpy

path, limit, *names = sys.argv[1:]
with h5py.File(path, "r", locking=False) as file:
    arrays, room = [], int(limit)
    for name in names:
        name, *slab = name.split("|")
        data, where = file[name], ()
        if data.dtype.kind not in "fiu" or data.external or data.is_virtual:
            sys.exit("an array is not plain numbers")
        size = data.size
        if slab:  # start : stride : count, each with a number for every axis
            start, stride, count = (numpy.array(p.split(), int) for p in slab[0].split(":")[:3])
            where, size = tuple(map(slice, start, start + stride * count, stride)), count.prod()
        if (room := room - size * data.dtype.itemsize) < 0:
            sys.exit("its arrays are larger than the limit")
        arrays.append(data[where])
    numpy.savez(sys.stdout.buffer, *arrays)
"""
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
        for item in (leaf for parent in parents for leaf in self._leaves(parent, 0)):
            if item.get("Format") == "HDF" and item not in self._stored:
                place, bar, slab = (item.text or "").strip().partition("|")
                file, _, name = place.rpartition(":")
                by_file.setdefault(file, {})[item] = name + bar + slab
        for file, names in by_file.items():
            arrays = _hdf5(self._folder / file, list(names.values()))
            self._stored |= zip(names, arrays, strict=True)

    def __call__(self, item: Element, depth: int = 0) -> np.ndarray:
        item = self._resolved(item, depth)
        kind, form = item.get("ItemType", item.get("Type", "Uniform")), item.get("Format", "XML")
        parts = [self(part, depth + 1) for part in item.findall("DataItem")]
        if kind.lower() == "function":
            return _function(item.get("Function", ""), parts)
        if kind.lower() == "hyperslab":
            start, stride, count = whole(parts[0], "a HyperSlab").reshape(3, -1)
            array = parts[1][tuple(map(slice, start, start + stride * count, stride))]
        elif parts or form not in ("XML", "HDF"):
            raise UnsupportedItem(
                f"it has a DataItem of the kind {kind if parts else form}, which is not read. "
                "Save its arrays in HDF5 or in the XML itself."
            )
        elif form == "HDF":
            self.fetch([item])
            array = self._stored[item]
        else:
            array = parse_numbers((item.text or "").encode(), "a DataItem")
            if re.search("Int|Char", item.get("DataType", item.get("NumberType", ""))):
                array = whole(array, "a DataItem")
        shape = list(map(int, item.attrib["Dimensions"].split()))
        if array.size != math.prod(shape):
            raise damaged("a DataItem does not hold as many numbers as it announces")
        return array.reshape(shape)

    def _leaves(self, parent: Element, depth: int) -> Iterator[Element]:
        parent = self._resolved(parent, depth)
        yield parent
        for item in parent.findall("DataItem"):
            yield from self._leaves(item, depth + 1)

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
            case ast.Call(func=ast.Name(id="JOIN" | "join"), args=each) | ast.Tuple(elts=each):
                return np.column_stack([value(column) for column in each]).ravel()
        raise unsupported

    try:
        with np.errstate(all="ignore"):
            tree = ast.parse(text.strip().replace("$", "item"), mode="eval")
            return np.asarray(value(tree.body))
    except (SyntaxError, RecursionError, MemoryError):
        raise unsupported from None


def _hdf5(path: Path, names: list[str]) -> list[np.ndarray]:
    if not path.is_file():
        raise InputError(f"its data file {path} is missing. Copy it along with the XDMF file.")
    with np.load(io.BytesIO(run_reader(_READ_HDF5, path, str(2 * LARGEST_FILE), *names))) as saved:
        return [saved[f"arr_{index}"] for index in range(len(names))]
