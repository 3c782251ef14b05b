"""Short digests of what has no text: UFL expressions, measured data and users' own objects."""

import builtins
import functools
import hashlib
import inspect
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from spdefenics.domain.domain import Domain
from spdefenics.model.placeholders import Symbol

_HEAP_TYPE = 1 << 9  # the flag of a class that a class statement made


def digest_text(text: str) -> str:
    """Return 16 hexadecimal digits that stand for a text."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def digest_values(values: ArrayLike) -> str:
    """Digest computed numbers to single precision, so that a CPU's last digit does not count."""
    mantissas, exponents = np.frexp(np.nan_to_num(np.asarray(values, dtype=float)))
    return _digest_arrays(np.ldexp(mantissas.astype(np.float32).astype(float) / 2, exponents))


def digest_ufl(expression: Any) -> str:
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
        if isinstance(node, Symbol):
            parts = [node.name]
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


def digest_object(obj: object) -> str:
    """Digest a user's object by its code, its attributes and the values that its code refers to.

    Where the code was typed does not count. An installed library's code counts by its name alone,
    and what cannot be pickled, such as an open file, by its type.
    """
    return _Digests().of(obj)


class _Digests:
    """The digests of one object's parts. Holding on to each part keeps its `id` its own."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[object, str]] = {}

    def of(self, obj: Any) -> str:
        if obj is None or type(obj) in (bool, int, float, complex, str, bytes):
            return digest_text(repr(obj))
        if id(obj) not in self._known:
            self._known[id(obj)] = obj, "a part of itself"
            parts = ",".join(map(self.of, self._parts(obj)))
            self._known[id(obj)] = obj, digest_text(f"{type(obj).__name__}({parts})")
        return self._known[id(obj)][1]

    def _parts(self, obj: Any) -> Iterable[Any]:
        if type(obj) in (list, tuple):
            return list(obj)
        if isinstance(obj, set | frozenset):  # their order differs from process to process
            return sorted(map(self.of, obj))
        if type(obj) in (dict, types.MappingProxyType):
            return sorted(self.of(key) + self.of(value) for key, value in obj.items())
        if isinstance(obj, np.ndarray) and not obj.dtype.hasobject:
            return str(obj.dtype), obj.shape, hashlib.sha256(obj.tobytes()).hexdigest()
        if isinstance(obj, fem.Function):
            return [_digest_function(obj)]
        if isinstance(obj, Domain):
            return [obj.fingerprint]
        if isinstance(obj, types.ModuleType):
            return [obj.__name__]
        if isinstance(obj, types.CodeType):
            return obj.co_code, obj.co_consts, obj.co_names, obj.co_varnames, obj.co_exceptiontable
        if isinstance(obj, types.FunctionType):
            return _function_parts(obj)
        if isinstance(obj, types.MethodType):
            return obj.__func__, obj.__self__
        if isinstance(obj, type):
            return _class_parts(obj)
        if isinstance(obj, property):
            return [obj.fget]
        if isinstance(obj, functools.cached_property):
            return [obj.func]
        if wrapped := inspect.getattr_static(obj, "__wrapped__", None):  # as by functools.cache
            return [getattr(obj, "__wrapped__", wrapped)]
        return _pickled_parts(obj)


def _function_parts(function: types.FunctionType) -> list[Any]:
    code, enclosed = function.__code__, []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            enclosed.append(cell.cell_contents)
    if _is_installed(code.co_filename):
        return [function.__globals__.get("__name__"), code.co_qualname, enclosed]
    names = _names_in(code)
    scope = {} if function.__globals__ is vars(builtins) else function.__globals__
    used = {name: value for name, value in scope.items() if name in names}
    of_own_modules = [
        {name: value for name, value in vars(module).items() if name in names}
        for module in [*(used[name] for name in sorted(used)), *enclosed]
        if isinstance(module, types.ModuleType) and not _is_library(module.__name__)
    ]
    return [code, function.__defaults__, function.__kwdefaults__, enclosed, used, of_own_modules]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (
        _names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)
    )
    return set(code.co_names).union(*inner)


def _class_parts(cls: type) -> list[Any]:
    # A class made by exec says that it is of the module builtins, which does not hold it.
    home = sys.modules.get(cls.__module__)
    if _is_library(cls.__module__) and (home is not builtins or not cls.__flags__ & _HEAP_TYPE):
        return [cls.__module__, cls.__qualname__]
    members = {
        name: value
        for name, value in vars(cls).items()
        if inspect.isfunction(value) or not name.startswith(("__", "_abc_"))
        if not inspect.ismemberdescriptor(value)
    }
    return [cls.__name__, cls.__bases__, members]


def _pickled_parts(obj: Any) -> list[Any]:
    try:
        recipe = obj.__reduce_ex__(4)
    except (TypeError, ValueError, pickle.PicklingError):
        return [type(obj), getattr(obj, "__dict__", None)]
    if isinstance(recipe, str):
        return [recipe]
    return [type(obj), *(list(part) if isinstance(part, Iterator) else part for part in recipe)]


def _is_library(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return module.split(".")[0] in sys.stdlib_module_names or bool(file and _is_installed(file))


def _is_installed(file: str) -> bool:
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(map(Path(file).is_relative_to, [*homes, str(Path(__file__).parents[1])]))
