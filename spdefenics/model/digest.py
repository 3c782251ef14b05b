"""Short digests of what has no text: UFL expressions, measured data and numerical functions."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal


def digest_text(text: str) -> str:
    """Return 16 hexadecimal digits that stand for a text."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def digest_values(values: ArrayLike) -> str:
    """Digest computed numbers to single precision, so that a CPU's last digit does not count."""
    mantissas, exponents = np.frexp(np.nan_to_num(np.asarray(values, dtype=float)))
    return _digest_arrays(np.ldexp(mantissas.astype(np.float32).astype(float) / 2, exponents))


def digest_ufl(expression: Any, symbols: Mapping[Any, str]) -> str:
    """Digest an expression by its structure, free of the counters that UFL gives its objects."""
    counters: dict[Any, int] = {}
    digests: dict[Any, str] = {}

    def renumbered(item: Any) -> str:
        if isinstance(item, classes.FixedIndex):
            return str(int(item))
        return f"#{counters.setdefault(item, len(counters))}"

    for node in unique_post_traversal(expression):
        name = node._ufl_class_.__name__
        parts = [digests[operand] for operand in node.ufl_operands]
        if node in symbols:
            parts = [symbols[node]]
        elif isinstance(node, fem.Function):
            parts = [_digest_function(node)]
        elif isinstance(node, classes.ScalarValue):
            name, parts = "Number", [repr(float(node))]
        elif isinstance(node, classes.MultiIndex):
            parts = [renumbered(index) for index in node]
        elif isinstance(node, classes.Label):
            parts = [renumbered(node)]
        elif isinstance(node, classes.Zero | classes.Identity):
            parts = [str(node.ufl_shape)]
        elif isinstance(node, classes.Sum | classes.Product):
            parts.sort()
        digests[node] = digest_text(f"{name}({','.join(parts)})")
    return digests[expression]


def _digest_function(function: fem.Function) -> str:
    space = function.function_space
    element, nodes = space.ufl_element(), space.mesh.geometry.x
    layout = f"{element.family_name} {element.degree} {element.discontinuous} {function.ufl_shape}"
    return layout + _digest_arrays(function.x.array, space.dofmap.list, nodes)


def _digest_arrays(*arrays: ArrayLike) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, dtype="<f8"))
    return digest.hexdigest()[:16]
