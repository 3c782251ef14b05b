"""Assemble a linear UFL form for a whole block, with FFCx's own kernel.

FFCx's C function is inlined into a loop over samples, which the C compiler vectorises. So any form
works, and the arithmetic is that of `dolfinx.fem.assemble_vector`.
"""

import ctypes
import functools
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import ffcx
import ffcx.compiler
import ffcx.options
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, Operation, bind
from spdefenics.blocks.compiler import load_library, source_text

type Blocks = Mapping[fem.Function, Array]

_UNARY = ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf")
_VECTOR_MATH = dict.fromkeys(_UNARY, 1) | {"pow": 2, "atan2": 2}
_FFCX_KERNEL = re.compile(r"^void tabulate_tensor_\w+(.*?)^(?:bool enabled|ufcx_)", re.M | re.S)
_LONGEST_UNROLLED_RULE = 16  # points; longer rules still vectorise, and compile far sooner rolled


def assembler(
    form: ufl.Form, blocks: Blocks, out: Array, *, rows: NDArray[np.int32] | None = None
) -> list[Operation]:
    """Bind `out[:, s] = assemble_vector(form)` with each function of `blocks` set to its column s.

    Constants are read at each call; other functions must not change. `rows[cell]` replaces the
    test space's dof map; a single row serves all cells, which sums several functionals in one pass.
    """
    clear = functools.partial(out.fill, 0)
    if form.empty():
        return [clear]
    if rows is None:
        rows = _dofs(form.arguments()[0].ufl_function_space())
    parts = defaultdict(list)
    for integral in form.integrals():
        parts[integral.integral_type(), integral.subdomain_id()].append(integral)
    return [clear, *(_bind_part(part, blocks, out, rows) for part in parts.values())]


def _dofs(space: fem.FunctionSpace) -> NDArray[np.int32]:
    """Return each cell's positions in a function's array."""
    nodes, size = space.dofmap.list, space.dofmap.bs
    if size == 1:
        return nodes
    return (size * nodes[:, :, None] + np.arange(size, dtype=np.int32)).reshape(len(nodes), -1)


def _data(function: fem.Function) -> tuple[NDArray[np.int32], Array]:
    """Return each cell's positions in an array, and that array, as FFCx's kernel expects them."""
    space, dofs = function.function_space, _dofs(function.function_space)
    if not space.element.needs_dof_transformations:
        return dofs, function.x.array
    # Neighbours see a shared dof of H(div) or H(curl) differently, so each cell gets its own copy.
    values = function.x.array[dofs].ravel()
    space.mesh.topology.create_entity_permutations()
    space.element.Tt_apply(values, space.mesh.topology.get_cell_permutation_info(), 1)
    return np.arange(dofs.size, dtype=np.int32).reshape(dofs.shape), values


def _bind_part(
    integrals: list[ufl.Integral], blocks: Blocks, out: Array, rows: NDArray[np.int32]
) -> Operation:
    """Bind the integrals over one set of cells or facets."""
    first = integrals[0]
    form = ufl.Form(
        [i.reconstruct(subdomain_id="everywhere", subdomain_data=()) for i in integrals]
    )
    mesh = form.arguments()[0].ufl_function_space().mesh
    nodes = mesh.geometry.dofmaps[0]
    if first.subdomain_id() == "everywhere":
        entities = np.arange(len(nodes), dtype=np.int32)
    else:
        entities = dict(first.subdomain_data())[first.subdomain_id()]
    on_facets = first.integral_type() == "exterior_facet"

    arrays: list[NDArray[Any]] = [entities, nodes, mesh.geometry.x, rows, out]
    for function in form.coefficients():
        block = blocks.get(function)
        arrays += _data(function) if block is None else (_dofs(function.function_space), block)
    arrays += [constant.value for constant in form.constants()]
    assert all(array.flags.c_contiguous for array in arrays)

    per_sample = [function in blocks for function in form.coefficients()]
    library = load_library(
        repr((form.signature(), per_sample, len(rows) == 1, _recipe())),
        lambda: _source(form, per_sample, nodes.shape[1], rows, on_facets),
        link=("-lmvec",) if _vector_math() else (),
    )
    pointers = np.array([array.ctypes.data for array in arrays], np.uintp)
    operation = bind(library.assemble, out.shape[1], len(entities) // (1 + on_facets), pointers)
    vars(operation)["keep_alive"] = (arrays, form)
    return operation


@functools.cache
def _recipe() -> str:
    """Return all that a kernel depends on besides its form."""
    return Path(__file__).read_text() + _prelude() + ffcx.__version__


def _prelude() -> str:
    return source_text(Path(__file__).with_suffix(".h")).replace("VECTOR_MATH", _vector_math())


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


def _source(
    form: ufl.Form, per_sample: list[bool], nodes: int, row_map: NDArray[np.int32], on_facets: bool
) -> str:
    rows = row_map.shape[1]
    options = ffcx.options.get_options({"scalar_type": np.float64})
    code = "".join(ffcx.compiler.compile_ufl_objects([form], options, namespace="block")[0])
    (kernel,) = _FFCX_KERNEL.findall(code)
    kernel = re.sub(r"^ *for \(int (\w+) = 0; \w+ < (\d+);", _unrolled, kernel, flags=re.M)
    kernel = re.sub(r"= (\w+) \? (\S+) : (\S+);", r"= choose(\1, \2, \3);", kernel)
    kernel = kernel.replace(" && ", " & ").replace(" || ", " | ")
    used = re.search(r"original_coefficient_position_\w+\[\d+\] = \{(.*?)\}", code)

    gather, values = [], []
    for position in map(int, used[1].split(",")) if used else []:
        size = form.coefficients()[position].function_space.element.space_dimension
        for i in range(size):
            name, dof = f"w{position}_{i}", f"INDICES({5 + 2 * position})[{size} * cell + {i}]"
            data = f"NUMBERS({6 + 2 * position})"
            if per_sample[position]:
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
    return f"""{_prelude()}
INLINE void kernel{kernel}

void assemble(int64_t width, int64_t entities, void *const *restrict data) {{
  const double c[] = {{{", ".join([*constants, "0"])}}};
  const uint8_t permutation[1] = {{0}};
  width &= -8; /* tells the compiler that no remainder loop is needed */
  FLUSH_DENORMALS;
  for (int64_t e = 0; e < entities; e++) {{
    const int64_t cell = INDICES(0)[{"2 * e" if on_facets else "e"}];
    const int facet[1] = {{{"INDICES(0)[2 * e + 1]" if on_facets else "0"}}};
    double x[{3 * nodes}], *out[{rows}];
    UNROLL for (int i = 0; i < {nodes}; i++) UNROLL for (int j = 0; j < 3; j++)
      x[3 * i + j] = NUMBERS(2)[3 * (int64_t)INDICES(1)[{nodes} * cell + i] + j];
    UNROLL for (int i = 0; i < {rows}; i++)
      out[i] = NUMBERS(4) + INDICES(3)[{0 if len(row_map) == 1 else rows} * cell + i] * width;
    {" ".join(gather)}
    INDEPENDENT for (int64_t s = 0; s < width; s++) {{
      const double w[] = {{{", ".join([*values, "0"])}}};
      double A[{rows}] = {{0}};
      kernel(A, w, c, x, facet, permutation, 0);
      UNROLL for (int i = 0; i < {rows}; i++) out[i][s] += A[i];
    }}
  }}
  KEEP_DENORMALS;
}}
"""


def _unrolled(loop: re.Match[str]) -> str:
    too_long = loop[1] == "iq" and int(loop[2]) > _LONGEST_UNROLLED_RULE
    return loop[0] if too_long else f"UNROLL {loop[0]}"
