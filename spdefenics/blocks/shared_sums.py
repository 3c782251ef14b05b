"""Fewer multiplications in FFCx's kernels for linear triangles and tetrahedra.

Their usual rule has one point near each vertex. The vertex's basis function is `low + rise` there,
and all others are `low`. So a function's value at that point is `rise` times its value at the
vertex, plus `low` times a sum that all points share. Testing is the same map, transposed.
"""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np

_SQUARE_TABLE = re.compile(r"static const double (FE\w+)\[1\]\[1\]\[([34])\]\[\2\] = (.*?);", re.S)


class _Rule(NamedTuple):
    low: float
    rise: float
    vertex: list[int]  # that each point is near

    @property
    def vertex_of_point(self) -> str:
        return f"((const int[]){{{', '.join(map(str, self.vertex))}}})[iq]"


def with_shared_sums(kernel: str) -> str:
    """Return a kernel's C with each product by such a table rewritten. All else stays as it is."""
    for name, size, numbers in _SQUARE_TABLE.findall(kernel):
        table = np.array(re.sub("[{}]", "", numbers).split(","), float).reshape(int(size), -1)
        if rule := _rule(table):
            kernel = _tested(_interpolated(kernel, name, rule), name, rule)
    return kernel


def _rule(table: np.ndarray) -> _Rule | None:
    size, vertex = len(table), table.argmax(axis=1)
    near = np.eye(size, dtype=bool)[vertex]
    low = float(table[~near].mean())
    rise = float(table[near].mean()) - low
    # FFCx's tables have 15 digits.
    fits = near.any(axis=0).all() and abs(low + rise * near - table).max() < 1e-14
    return _Rule(low, rise, vertex.tolist()) if fits else None


def _interpolated(kernel: str, table: str, rule: _Rule) -> str:
    def rewritten(line: re.Match[str]) -> str:
        at = functools.partial(line["dof"].replace, "ic")
        total = " + ".join(at(str(i)) for i in range(len(rule.vertex)))
        return f"{line['value']} = {_mixed(rule, total, at(rule.vertex_of_point))};"

    line = rf"(?P<value>\w+) \+= (?P<dof>w\[[^\]]*\]) \* {table}\[0\]\[0\]\[iq\]\[ic\];"
    return re.sub(line, rewritten, kernel)


def _tested(kernel: str, table: str, rule: _Rule) -> str:
    size, names = len(rule.vertex), (f"{table}_{number}" for number in itertools.count())
    declarations = []

    def rewritten(line: re.Match[str]) -> str:
        kept, entry = next(names), line["entry"]
        declarations.append(f"double {kept}[{size}] = {{0}};")
        total = " + ".join(f"{kept}[{i}]" for i in range(size))
        return (
            f"{{ {kept}[{rule.vertex_of_point}] = {line['value']}; "
            f"if (iq == {size - 1}) {entry} = {entry} + {_mixed(rule, total, f'{kept}[i]')}; }}"
        )

    line = rf"(?P<entry>A\[[^\]]*\]) \+= (?P<value>fw\d+) \* {table}\[0\]\[0\]\[iq\]\[i\];"
    kernel = re.sub(line, rewritten, kernel)
    return kernel.replace("{", "{" + "".join(declarations), 1)


def _mixed(rule: _Rule, total: str, at_vertex: str) -> str:
    return f"{rule.low!r} * ({total}) + {rule.rise!r} * {at_vertex}"
