"""The C around FFCx's kernel: a loop over cells, facets or nodes, and in it one over samples."""

import ast
import ctypes
import functools
import hashlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import ffcx
import ffcx.compiler
import ffcx.options
import numpy as np
import ufl

from spdefenics.blocks.compiler import load_library, source_text
from spdefenics.blocks.shared_sums import with_shared_sums

_UNARY = ("log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf")
_VECTOR_MATH = dict.fromkeys(_UNARY, 1) | {"pow": 2, "atan2": 2}
_FFCX_KERNEL = re.compile(r"^void tabulate_tensor_\w+(.*?)^(?:bool enabled|ufcx_)", re.M | re.S)
# A value times the cell's volume, and then the point's weight: samples can share one product.
_WEIGHTING = re.compile(r"(sv_\w+) = (\w+) \* (sp_\w+);\s*(fw\d+) = \1 \* (weights_\w+\[iq\]);")
_LONGEST_UNROLLED_RULE = 16  # points; longer rules still vectorise, and compile far sooner rolled
_LARGEST_UNROLLED_MATRIX = 36  # entries; larger ones vectorise along their rows instead


class Walk(NamedTuple):
    """What a kernel's C depends on besides its form.

    Its arrays are: the entities, each one's geometry nodes, their coordinates, each one's rows, the
    output; an index and the values for each function; the constants; and for nodes their weights.
    """

    over: Literal["cells", "facets", "nodes"]
    per_sample: Sequence[bool]  # by function
    geometry_nodes: int
    rows: int
    shared_rows: bool  # whether every entity adds to the same rows
    single: bool = False  # whether the output has one column, and not a block's width


def compiled(form: ufl.Form, walk: Walk) -> ctypes.CDLL:
    """Return the library with `assemble(width, rows, add, entities, arrays)`."""
    return load_library(
        repr((form.signature(), tuple(walk), _recipe())),
        lambda: _source(form, walk),
        link=("-lmvec",) if _vector_math() else (),
    )


@functools.cache
def _recipe() -> str:
    """Return all that a kernel depends on besides its form."""
    writers = Path(__file__), Path(__file__).with_name("shared_sums.py")
    text = "".join(map(_without_comments, writers)) + _prelude() + ffcx.__version__
    return hashlib.sha256(text.encode()).hexdigest()


def _without_comments(path: Path) -> str:
    """Return a module's code without its comments and docstrings."""
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    return ast.dump(tree)


def _prelude() -> str:
    return source_text(Path(__file__).with_name("kernel.h")).replace("VECTOR_MATH", _vector_math())


@functools.cache
def _vector_math() -> str:
    """Declare those of glibc's vector functions that this machine has."""
    try:
        glibc = ctypes.CDLL("libmvec.so.1")
    except OSError:
        return ""
    return "".join(
        f"VECTORISED double {name}({', '.join(['double'] * count)});\n"
        for name, count in _VECTOR_MATH.items()
        if hasattr(glibc, f"_ZGVbN2{'v' * count}_{name}")
    )


def _source(form: ufl.Form, walk: Walk) -> str:
    per_sample, nodes, rows = walk.per_sample, walk.geometry_nodes, walk.rows
    on_facets, at_nodes = walk.over == "facets", walk.over == "nodes"
    options = ffcx.options.get_options({"scalar_type": np.float64})
    code = "".join(ffcx.compiler.compile_ufl_objects([form], options, namespace="block")[0])
    (kernel,) = _FFCX_KERNEL.findall(code)
    kernel = _WEIGHTING.sub(r"\g<0> \4 = \2 * (\3 * \5);", with_shared_sums(kernel))
    entries = math.prod(v.ufl_function_space().element.space_dimension for v in form.arguments())
    if len(form.arguments()) == 1 or entries <= _LARGEST_UNROLLED_MATRIX:
        kernel = re.sub(r"^ *for \(int (\w+) = 0; \w+ < (\d+);", _unrolled, kernel, flags=re.M)
    kernel = re.sub(r"= (\w+) \? (\S+) : (\S+);", r"= choose(\1, \2, \3);", kernel)
    kernel = kernel.replace(" && ", " & ").replace(" || ", " | ")
    used = re.search(r"original_coefficient_position_\w+\[\d+\] = \{(.*?)\}", code)

    gather, values = [], []
    for position in map(int, used[1].split(",")) if used else []:
        size = form.coefficients()[position].function_space.element.space_dimension
        for i in range(size):
            name, dof = f"w{position}_{i}", f"INDICES({5 + 2 * position})[{size} * cell + {i}]"
            if at_nodes:  # the rule's one point is the reference cell's first node
                dof = "cell"
            data = f"NUMBERS({6 + 2 * position})"
            if at_nodes and i:
                values.append("0")
            elif per_sample[position]:
                gather.append(f"const double *{name} = {data} + {dof} * width;")
                values.append(f"{name}[s]")
            else:
                gather.append(f"const double {name} = {data}[{dof}];")
                values.append(name)
    constants = [
        f"NUMBERS({position})[{i}]"
        for position, constant in enumerate(form.constants(), 5 + 2 * len(per_sample))
        for i in range(constant.value.size)
    ]
    weight = f"NUMBERS({5 + 2 * len(per_sample) + len(form.constants())})[cell]"
    point = f"NUMBERS(2)[3 * (int64_t)INDICES(1)[{nodes} * cell + i] + j]"
    if at_nodes:  # a copy of the reference cell, moved to the node
        point = f"NUMBERS(2)[3 * ({nodes} + cell) + j] + NUMBERS(2)[3 * i + j]"
    return f"""{_prelude()}
INLINE void kernel{kernel}

void assemble(int64_t width, int64_t rows, int64_t add, int64_t entities,
              void *const *restrict data) {{
  const double c[] = {{{", ".join([*constants, "0"])}}};
  const uint8_t permutation[1] = {{0}};
  width {"= 1" if walk.single else "&= -8"}; /* so that no remainder loop is compiled */
  int64_t ready = add ? rows : 0;
  FLUSH_DENORMALS;
  for (int64_t e = 0; e < entities; e++) {{
    const int64_t cell = INDICES(0)[{"2 * e" if on_facets else "e"}];
    const int facet[1] = {{{"INDICES(0)[2 * e + 1]" if on_facets else "0"}}};
    const int32_t *row = INDICES(3) + {0 if walk.shared_rows else rows} * cell;
    UNROLL for (int i = 0; i < {rows}; i++)
      if (row[i] >= ready) ready = clear(NUMBERS(4), width, rows, ready, row[i]);
    double x[{3 * nodes}], *out[{rows}];
    UNROLL for (int i = 0; i < {nodes}; i++) UNROLL for (int j = 0; j < 3; j++)
      x[3 * i + j] = {point};
    const double weight = {weight if at_nodes else 1};
    UNROLL for (int i = 0; i < {rows}; i++) out[i] = NUMBERS(4) + row[i] * width;
    {" ".join(gather)}
    INDEPENDENT for (int64_t s = 0; s < width; s++) {{
      const double w[] = {{{", ".join([*values, "0"])}}};
      double A[{entries}] = {{0}};
      kernel(A, w, c, x, facet, permutation, 0);
      UNROLL for (int i = 0; i < {rows}; i++) out[i][s] += weight * A[i];
    }}
  }}
  clear(NUMBERS(4), width, rows, ready, rows);
  KEEP_DENORMALS;
}}
"""


def _unrolled(loop: re.Match[str]) -> str:
    too_long = loop[1] == "iq" and int(loop[2]) > _LONGEST_UNROLLED_RULE
    return loop[0] if too_long else f"UNROLL {loop[0]}"
