"""Reads one line: expressions, with differentials, div, laplace, integral and explicit besides."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NoReturn

import ufl

from spdefenics.model.expressions.arithmetic import components, entrywise, is_literal, vanishes
from spdefenics.model.expressions.operations import as_number, zero_if_vanishing
from spdefenics.model.expressions.reader import CALLS, Reader
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.pde.calculus import NoDerivative, Notation, derivative, operands_in
from spdefenics.model.pde.printing import Printer
from spdefenics.model.pde.source import Source
from spdefenics.model.placeholders import Expression, is_zero
from spdefenics.runtime.errors import suggest

_OPERATORS = ("div", "laplace", "grad", "integral", "explicit")
_NAME_IT = 'Give the inner part a line of its own, as in "w = laplace(u)", and use w here.'
_NO_DERIVATIVE = {
    "second": f"This needs a second derivative, which finite elements lack. {_NAME_IT}",
    "jump": "This needs the derivative of something that may jump. Write the term as "
    "div(a*grad(u)), with the jump in a; min, max and abs do not jump.",
}
_SPELLINGS = "Derivatives are written grad(u)[0], div(...) and laplace(u); the left side is du."
_SIMPLIFYING = {"*": (0,), "**": (0, 1)}  # the numbers with which UFL drops an operation
_HABITS = {"laplacian": "laplace", "lap": "laplace", "Δ": "laplace", "int": "integral"}


class LineReader(Reader):
    """Refuses whatever the `Expander` could not take apart, and points at the place.

    `differentials` says what each of dt, du and dW stands for.
    """

    calls = (*CALLS, *_OPERATORS)
    if_too_large = "Give a part of it a line of its own."

    def __init__(
        self,
        source: Source,
        vocabulary: Vocabulary,
        notation: Notation,
        differentials: Mapping[str, Expression],
    ) -> None:
        super().__init__(source.key, source.text, vocabulary.names)
        self._source, self._vocabulary, self._notation = source, vocabulary, notation
        self._differentials, self._axes = differentials, vocabulary.domain.ambient_dim
        self._start, self._place = 0, (0, len(source.code))

    def side(self, start: int = 0, end: int | None = None, *, timed: bool) -> Expression:
        """Read `code[start:end]`. If it is `timed`, each of its terms has a differential."""
        part = self._source.code[start:end]
        self._start = start + len(part) - len(part.lstrip())
        self._place = self._start, self._start + len(part.strip())
        value = self.scalar(self.read())
        if self._is_timed(value) != timed and not vanishes(value):
            self.refuse(self._untimed() if timed else "A line without dt has no differentials.")
        return value

    def refuse(self, reason: str) -> NoReturn:
        self._source.refuse(reason, *self._place)

    def syntax(self) -> ast.expr:
        code = self._source.code[slice(*self._place)]
        if sign := re.search("[∇∂#]", code):
            self._place = self._start + sign.start(), self._start + sign.end()
            self.refuse("Put the comment outside the quotes." if sign[0] == "#" else _SPELLINGS)
        if not code:
            self.refuse("A side is empty. Write a number or an expression.")
        return self.parse(code)

    def refuse_syntax(self, source: str, error: Exception) -> NoReturn:
        if column := getattr(error, "offset", None):
            end = max(column + 1, getattr(error, "end_offset", None) or 0)
            self._place = self._start + column - 1, self._start + end - 1
        super().refuse_syntax(source, error)

    def visit(self, syntax: ast.expr) -> Expression:
        with self._at(syntax):
            return super().visit(syntax)

    @contextmanager
    def _at(self, syntax: ast.expr) -> Iterator[None]:
        """Point at some syntax. An error that is caught further out still points there."""
        outer, self._place = self._place, self._source.span(syntax, self._start)
        yield
        self._place = outer

    def scalar(self, value: Expression) -> Expression:
        return super().scalar(self._squeezed(value))

    def sum(self, terms: list[tuple[ast.expr, Expression]]) -> Expression:
        is_timed = any(self._is_timed(value) for _, value in terms)
        for place, value in terms if is_timed else ():
            if not (self._is_timed(value) or is_zero(entrywise(zero_if_vanishing, value))):
                with self._at(place):
                    self.refuse(self._untimed())
        terms = [(place, self._squeezed(value)) for place, value in terms]
        if not all(value.ufl_shape for _, value in terms):
            for place, value in terms:
                with self._at(place):
                    self.scalar(value)
        return super().sum(terms)

    def columns(self, vectors: list[Expression]) -> list[tuple[Expression, ...]]:
        return super().columns([self._vector(value) for value in vectors])

    def component(self, vector: ast.expr, index: ast.expr) -> Expression:
        if self._axes == 1 and not isinstance(vector, ast.Name) and ast.unparse(index) == "0":
            return components(self._vector(self.visit(vector)))[0]
        return super().component(vector, index)

    def name(self, name: str) -> Expression:
        if name in self._differentials:
            return self._differentials[name]
        known = [*self.names.variables, *self.names.parameters, *self.names.data, "normal"]
        if name not in known and name.lower() not in ("pi", "π"):  # letter case counts here
            self.refuse(f"The name {name!r} is not known. {self.advice(name, known)}")
        return super().name(name)

    def advice(self, name: str, known: list[str]) -> str:
        if name[1:] in self.names.unknowns and name[0] == "d":
            return f"The line of {name[1:]} has no dt, so no other may use its differential."
        if f"d{name}" in self.names.unknowns:
            return f"For d{name} to be its differential, multiply the right side by dt."
        if (stem := name.removesuffix("_t")) in self._differentials:
            return f"A differential has no subscript: write {stem}."
        if name[0] == "Δ" or re.fullmatch(r"\w+_(t+|[xyz]+)", name):
            return _SPELLINGS
        for differential in self._differentials:
            if differential.lower() == name.lower():
                return f"Letter case counts: did you mean {differential!r}?"
            if differential == f"d{name}":
                return f"A noise enters by its differential, {differential}."
        if re.fullmatch(r"d[A-Z]\w*", name):
            table = "noise" if name == "dW" else f"noise.{name[1:]}"
            return f"If it is a noise, state it under [{table}]."
        return super().advice(name, known)

    def call(self, name: str, arguments: list[ast.expr]) -> Expression:
        function, names = name.lower(), self.names
        if name in self._differentials:
            self.refuse(f"{name} is not a function. Write it alone, or a product with *.")
        if name in names.variables or name in names.parameters or name in names.data:
            return super().call(name, arguments)
        if function not in _OPERATORS:
            if meant := _HABITS.get(name, _HABITS.get(function)):
                self.refuse(f"The function {name!r} is not known. {suggest(meant, _OPERATORS)}")
            return super().call(name, arguments)
        if len(arguments) != 1:
            self.refuse(f"{function} takes 1 argument, not {len(arguments)}.")
        value = as_number(self.visit(arguments[0]))
        if function == "explicit":
            return entrywise(lambda entry: self.apply("explicit", entry), value)
        if self._notation.has_divergence(value):
            self.refuse(f"{function} cannot be taken of a div or a laplace. {_NAME_IT}")
        if function == "div":
            return self._divergence(self._vector(value))
        if self._is_timed(value):
            self.refuse(f"{function} cannot be taken of a differential. Move that outside.")
        if function == "integral":
            return entrywise(self._integral, value)
        gradient = self._gradient(self.scalar(value))
        return gradient if function == "grad" else self._divergence(gradient)

    def apply(self, operation: str, *operands: Expression) -> Expression:
        operands = tuple(map(self.scalar, operands))
        for value in _SIMPLIFYING.get(operation, ()):
            if any(is_literal(x, value) for x in operands) and operands_in(*operands):
                symbol = self._notation.literals[value]
                operands = tuple(symbol if is_literal(x, value) else x for x in operands)
        result = super().apply(operation, *operands)
        if operation == "*":
            self._notation.last_factors[result] = operands[1]
        return result

    def check(self, operation: str, operands: Sequence[Expression]) -> None:
        """Refuse an operation that is not linear in the differentials and divergences."""
        if operation in ("*", "/"):
            self._check_product(operation, *operands)
        elif operation == "+":
            self._check_alike(operands)
        elif operation not in ("negate", "explicit"):
            if any(map(self._is_timed, operands)):
                self.refuse("A differential can only be a factor of a term, as in sin(u)*dW.")
            if any(map(self._notation.has_divergence, operands)):
                self.refuse(f"div and laplace can only be a factor of a term. {_NAME_IT}")

    def _check_alike(self, terms: Sequence[Expression]) -> None:
        if len({self._is_timed(term) for term in terms if not vanishes(term)}) > 1:
            self.refuse(self._untimed())

    def _check_product(self, symbol: str, p: Expression, q: Expression) -> None:
        if symbol == "/" and self._is_timed(q):
            self.refuse("Multiply by dt instead of dividing, as in du = (laplace(u) + 1)*dt + dW.")
        if self._is_timed(p) and self._is_timed(q):
            self.refuse("A term has only one differential: dt, or a noise's.")
        in_p, in_q = map(self._notation.has_divergence, (p, q))
        if in_q and (symbol == "/" or in_p):
            self.refuse(f"div and laplace can only be a factor of a term, once. {_NAME_IT}")
        if in_p or in_q:
            factor = as_number(q if in_p else p)
            if self._notation.differentials(factor) - {self._notation.dt}:
                self.refuse(f"Only dt can multiply a div or a laplace. {_NAME_IT}")
            self._gradient(factor)  # it is moved under the div

    def _integral(self, integrand: Expression) -> Expression:
        text = Printer(self._vocabulary).text(integrand)
        return self._vocabulary.integral(self.key, integrand, text)

    def _gradient(self, value: Expression) -> Expression:
        try:
            return ufl.as_vector([derivative(value, axis) for axis in range(self._axes)])
        except NoDerivative as fault:
            self.refuse(_NO_DERIVATIVE[fault.args[0]])

    def _divergence(self, flux: Expression) -> Expression:
        if flux.ufl_shape[:1] != (self._axes,):
            hint = " For div(dW), give the noise vector = true." if self._is_timed(flux) else ""
            self.refuse(f"div takes a vector of length {self._axes}.{hint}")
        parts = [zero_if_vanishing(self.scalar(part)) for part in components(flux)]
        self._check_alike(parts)
        if self._notation.differentials(flux) & {*self._notation.du.values()}:
            self.refuse(f"An unknown's differential cannot stand under div. {_NAME_IT}")
        return self._notation.divergence(parts)

    def _is_timed(self, value: Expression) -> bool:
        return bool(self._notation.differentials(value))

    def _untimed(self) -> str:
        hidden = [name for name in self.names.parameters if name in ("dt", "dW")]
        note = f" The parameter {hidden[0]} hides that differential; rename it." if hidden else ""
        return f"This term has no differential. Multiply it by dt, or by a noise's.{note}"

    def _squeezed(self, value: Expression) -> Expression:
        """In 1D a vector is a number."""
        return components(value)[0] if self._axes == 1 and value.ufl_shape == (1,) else value

    def _vector(self, value: Expression) -> Expression:
        is_number = self._axes == 1 and not value.ufl_shape
        return ufl.as_vector([as_number(value)]) if is_number else value
