"""Reads one line: expressions, with differentials, div, laplace, integral and explicit besides."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, cast

from spdefenics.model.expressions.operations import Node, Tree, apply, names_in
from spdefenics.model.expressions.reader import CALLS, Reader, Value
from spdefenics.model.pde.calculus import DIV, NoDerivative, Uniform, derivative, is_plain, plus
from spdefenics.model.pde.source import Source
from spdefenics.model.placeholders import Symbol
from spdefenics.runtime.errors import suggest

_OPERATORS = ("div", "laplace", "grad", "integral", "explicit")
_NAME_IT = 'Give the inner part a line of its own, as in "w = laplace(u)", and use w here.'
_NO_DERIVATIVE = {
    "second": f"This needs a second derivative, which finite elements lack. {_NAME_IT}",
    "jump": "This needs the derivative of something that may jump. Write the term as "
    "div(a*grad(u)), with the jump in a; min, max and abs do not jump.",
}
_SPELLINGS = "Derivatives are written grad(u)[0], div(...) and laplace(u); the left side is du."
_HABITS = {"laplacian": "laplace", "lap": "laplace", "Δ": "laplace", "int": "integral"}


class LineReader(Reader):
    """Its trees have differentials among their leaves, and may hold the operation "div".

    It refuses whatever `expand` could not take apart, and points at the place.
    """

    source: Source
    differentials: Mapping[str, Value]
    calls = (*CALLS, *_OPERATORS)
    if_too_large = "Give a part of it a line of its own."

    def prepare(self, source: Source, differentials: Mapping[str, Value]) -> None:
        """Take the text, and what each of dt, du and dW stands for."""
        self.source, self.differentials = source, differentials
        self._leaves = {leaf for each in differentials.values() for leaf in _flat(each)}
        self._axes = len(next(iter(self.gradients.values())))
        self._checked: dict[int, Node] = {}
        self._start, self._place = 0, (0, len(source.code))

    def side(self, start: int = 0, end: int | None = None, *, timed: bool) -> Tree:
        """Read `code[start:end]`. If it is `timed`, each of its terms has a differential."""
        part = self.source.code[start:end]
        self._start = start + len(part) - len(part.lstrip())
        self._place = self._start, self._start + len(part.strip())
        tree = self.scalar(self.read())
        if self._is_timed(tree) != timed and not is_plain(tree, 0):
            self.refuse(self._untimed() if timed else "A line without dt has no differentials.")
        return tree

    def refuse(self, reason: str) -> NoReturn:
        self.source.refuse(reason, *self._place)

    def syntax(self) -> ast.expr:
        code = self.source.code[slice(*self._place)]
        if found := re.search("[∇∂#]", code):
            self._place = self._start + found.start(), self._start + found.end()
            self.refuse("Put the comment outside the quotes." if found[0] == "#" else _SPELLINGS)
        if not code:
            self.refuse("A side is empty. Write a number or an expression.")
        try:
            with warnings.catch_warnings(action="error"):
                return ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError) as error:
            if column := getattr(error, "offset", None):
                end = max(column + 1, getattr(error, "end_offset", None) or 0)
                self._place = self._start + column - 1, self._start + end - 1
            self.refuse_syntax(code, error)

    def visit(self, syntax: ast.expr) -> Value:
        with self._at(syntax):
            value = super().visit(syntax)
            self._check(value)
        return value

    @contextmanager
    def _at(self, syntax: ast.expr) -> Iterator[None]:
        outer, self._place = self._place, self.source.span(syntax, self._start)
        yield
        self._place = outer

    def scalar(self, value: Value) -> Tree:
        return super().scalar(self._squeezed(value))

    def binary(self, symbol: str, left: Value, right: Value) -> Value:
        if isinstance(left, list):
            right = self._squeezed(right)
        return super().binary(symbol, left, right)

    def sum(self, syntax: ast.expr) -> Value:
        terms = self.terms(syntax)
        if any(self._is_timed(value) for _, value in terms):
            for place, value in terms:
                if not self._is_timed(value) and not all(is_plain(v, 0) for v in _flat(value)):
                    with self._at(place):
                        self.refuse(self._untimed())
        values = [self._squeezed(value) for _, value in terms]
        if not all(isinstance(each, list) for each in values):
            for place, value in terms:
                with self._at(place):
                    self.scalar(value)
        if isinstance(values[0], list):
            return [plus(*column) for column in self.columns(values)]
        return plus(*map(self.scalar, values))

    def columns(self, vectors: list[Value]) -> list[tuple[Tree, ...]]:
        return super().columns([self._vector(each) for each in vectors])

    def component(self, vector: ast.expr, index: ast.expr) -> Value:
        if self._axes == 1 and not isinstance(vector, ast.Name) and ast.unparse(index) == "0":
            items = self._vector(self.visit(vector))
            return items[0] if isinstance(items, list) else items
        return super().component(vector, index)

    def name(self, name: str) -> Value:
        if name in self.differentials:
            return self.differentials[name]
        known = [each for each in (*self.variables, *self.parameters) if each.isidentifier()]
        known += [*self.data, *self.vectors]
        if name not in known and name.lower() not in ("pi", "π"):  # letter case counts here
            self.refuse(f"The name {name!r} is not known. {self.advice(name, known)}")
        value = super().name(name)
        symbol = cast(Mapping[str, Any], self.variables).get(name)
        # Placeholders of degree 0 are numbers; data on a mesh are no placeholders.
        is_number = isinstance(symbol, Symbol) and symbol.is_cellwise_constant()
        return Uniform(name) if is_number else value

    def advice(self, name: str, known: list[str]) -> str:
        if name[1:] in self.gradients and name[0] == "d":
            return f"The line of {name[1:]} has no dt, so no other may use its differential."
        if f"d{name}" in self.gradients:
            return f"For d{name} to be its differential, multiply the right side by dt."
        if (stem := name.removesuffix("_t")) in self.differentials:
            return f"A differential has no subscript: write {stem}."
        if name[0] == "Δ" or re.fullmatch(r"\w+_(t+|[xyz]+)", name):
            return _SPELLINGS
        for each in self.differentials:
            if each.lower() == name.lower():
                return f"Letter case counts: did you mean {each!r}?"
            if each == f"d{name}":
                return f"A noise enters by its differential, {each}."
        if re.fullmatch(r"d[A-Z]\w*", name):
            table = "noise" if name == "dW" else f"noise.{name[1:]}"
            return f"If it is a noise, state it under [{table}]."
        return super().advice(name, known)

    def call(self, name: str, arguments: list[ast.expr]) -> Value:
        function = name.lower()
        if name in self.differentials:
            self.refuse(f"{name} is not a function. Write it alone, or a product with *.")
        if name in self.variables or name in self.parameters or name in self.data:
            return super().call(name, arguments)
        if function not in _OPERATORS:
            if meant := _HABITS.get(name, _HABITS.get(function)):
                self.refuse(f"The function {name!r} is not known. {suggest(meant, _OPERATORS)}")
            return super().call(name, arguments)
        if len(arguments) != 1:
            self.refuse(f"{function} takes 1 argument, not {len(arguments)}.")
        value = self.visit(arguments[0])
        if function == "explicit":
            return _each(value, "explicit")
        if any(DIV in names_in(each) for each in _flat(value)):
            self.refuse(f"{function} cannot be taken of a div or a laplace. {_NAME_IT}")
        if function == "div":
            return self._divergence(self._vector(value))
        if self._is_timed(value):
            self.refuse(f"{function} cannot be taken of a differential. Move that outside.")
        if function == "integral":
            return _each(value, "integral")
        gradient: Value = list(self._gradient(self.scalar(value)))
        return gradient if function == "grad" else self._divergence(gradient)

    def _gradient(self, tree: Tree) -> list[Tree]:
        try:
            return [derivative(tree, axis, self.gradients) for axis in range(self._axes)]
        except NoDerivative as fault:
            self.refuse(_NO_DERIVATIVE[fault.args[0]])

    def _divergence(self, flux: Value) -> Tree:
        if not isinstance(flux, list) or len(flux) != self._axes:
            hint = " For div(dW), give the noise vector = true." if self._is_timed(flux) else ""
            self.refuse(f"div takes a vector of length {self._axes}.{hint}")
        parts = tuple(map(self.scalar, flux))
        if len({self._is_timed(each) for each in parts if not is_plain(each, 0)}) > 1:
            self.refuse(self._untimed())
        if any(
            f"d{name}" in names_in(each) & self._leaves for name in self.gradients for each in parts
        ):
            self.refuse(f"An unknown's differential cannot stand under div. {_NAME_IT}")
        return Node("div", parts) if any(not is_plain(each, 0) for each in parts) else 0.0

    def _check(self, value: Value) -> None:
        """Refuse new operations that are not linear in the differentials and divergences."""
        pending = list(_flat(value))
        while pending:
            tree = pending.pop()
            if not isinstance(tree, Node) or not (self._is_timed(tree) or DIV in tree.names):
                continue
            if id(tree) in self._checked:
                continue
            self._checked[id(tree)] = tree  # kept, so that its id is not used again
            pending += tree.operands
            if tree.operation == "+":
                if len({self._is_timed(each) for each in tree.operands if each != 0}) > 1:
                    self.refuse(self._untimed())
            elif tree.operation in ("*", "/"):
                self._check_product(tree.operation, *tree.operands)
            elif tree.operation not in ("negate", "explicit", "div"):
                if self._is_timed(tree):
                    self.refuse("A differential can only be a factor of a term, as in sin(u)*dW.")
                self.refuse(f"div and laplace can only be a factor of a term. {_NAME_IT}")

    def _check_product(self, symbol: str, p: Tree, q: Tree) -> None:
        if symbol == "/" and self._is_timed(q):
            self.refuse("Multiply by dt instead of dividing, as in du = (laplace(u) + 1)*dt + dW.")
        if self._is_timed(p) and self._is_timed(q):
            self.refuse("A term has only one differential: dt, or a noise's.")
        if DIV in names_in(q) and (symbol == "/" or DIV in names_in(p)):
            self.refuse(f"div and laplace can only be a factor of a term, once. {_NAME_IT}")
        if DIV in names_in(p) | names_in(q):
            factor = q if DIV in names_in(p) else p
            if names_in(factor) & self._leaves - {"dt"}:
                self.refuse(f"Only dt can multiply a div or a laplace. {_NAME_IT}")
            self._gradient(factor)  # it is moved under the div

    def _is_timed(self, value: Value) -> bool:
        return any(not self._leaves.isdisjoint(names_in(each)) for each in _flat(value))

    def _untimed(self) -> str:
        hidden = [name for name in self.parameters if name in ("dt", "dW")]
        note = f" The parameter {hidden[0]} hides that differential; rename it." if hidden else ""
        return f"This term has no differential. Multiply it by dt, or by a noise's.{note}"

    def _squeezed(self, value: Value) -> Value:
        """In 1D a vector is a number."""
        return (
            value[0] if self._axes == 1 and isinstance(value, list) and len(value) == 1 else value
        )

    def _vector(self, value: Value) -> Value:
        return [value] if self._axes == 1 and not isinstance(value, list) else value


def _flat(value: Value) -> Sequence[Tree]:
    return [tree for each in value for tree in _flat(each)] if isinstance(value, list) else [value]


def _each(value: Value, operation: str) -> Value:
    if isinstance(value, list):
        return [_each(each, operation) for each in value]
    return apply(operation, value) if operation == "explicit" else Node(operation, (value,))
