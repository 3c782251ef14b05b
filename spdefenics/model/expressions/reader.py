"""Reads text into UFL. Python's parser finds the syntax; nothing is ever handed to `eval`."""

import ast
import functools
import keyword
import math
import re
import reprlib
import unicodedata
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn

import ufl

from spdefenics.model.expressions import operations
from spdefenics.model.expressions.arithmetic import Sizes, balanced, components, entrywise
from spdefenics.model.expressions.formula import number
from spdefenics.model.expressions.operations import FUNCTIONS, as_number
from spdefenics.model.placeholders import Expression, is_constant
from spdefenics.runtime.errors import InputError, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 60
MAX_OPERATIONS = 20_000

ALIASES = {"ln": "log", "minimum": "min", "maximum": "max"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")
}
CALLS = (*FUNCTIONS, "grad", "dot")
# Stored problems may call a parameter or an unknown by a word that came later, so those stay free.
_BUILT_IN = {"t", "x", "y", "z", "xi", "pi", "π", *CALLS, *ALIASES} - {"floor", "mod"}
_PASTED = str.maketrans(
    dict.fromkeys("−–‐‑﹣－", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "^": "**"}
)
_BINARY = {ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
LAMBDA = "_lambda_"  # stands in for a popular name that is Python's keyword
EQUALS = re.compile(r"(?<![<>=!])=(?!=)")  # an equation's, and no comparison's
NOT_REAL = (
    "A constant in it overflows, divides by zero or is not a real number. Check its numbers and "
    "parameters."
)
RAGGED = "Its rows differ in length. Give each the same number of values."
_COMMA = "Write a decimal point, as in 0.5, and no commas between thousands."
_PRODUCT = "Write products with *, as in 2*u or u*(1 - u)."
_NAME_ADVICE = {
    "T": 'Write t for the time, or define T under parameters and set equation.T = "T".',
    "y": "The domain has no y axis.",
    "z": "The domain has no z axis.",
    "e": "Write exp(1), or define e under parameters.",
    "dt": "f is the factor of dt and g that of dW, so leave them out, or state the whole as pde.",
}
_NAME_ADVICE["dW"] = _NAME_ADVICE["dt"]
_FILE = re.compile(r"[\w ./\\:~-]*\.(np[yz]|csv|tsv|txt|dat|nc|h5|mat|xlsx?|vt[ku]|xdmf)", re.I)
_SYNTAX_ADVICE = {
    ast.Tuple: _COMMA,
    ast.Attribute: "Write functions and constants with no prefix, as in sin(pi*x).",
    ast.IfExp: "Write where(condition, this, otherwise).",
    ast.BinOp: "The operators are + - * / ^, comparisons, and, or, not.",
}


def tidy(text: str) -> str:
    """Replace what is pasted from papers and web pages by what was meant."""
    text = re.sub(
        "[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: "^" + unicodedata.normalize("NFKC", power[0]), text
    )
    return " ".join(text.translate(_PASTED).split())


def new_name(key: str, name: object, taken: Collection[str] = ()) -> str:
    """Return the name of a parameter or an unknown, if expressions could refer to it."""
    if not isinstance(name, str) or not name.strip().isidentifier() or "_" in name.strip()[0]:
        raise InputError(
            f"{key}: {name!r} is no name. Start with a letter, then use letters, digits and _."
        )
    name = unicodedata.normalize("NFKC", name.strip())  # as Python's parser does
    if name in _BUILT_IN or name in taken or (keyword.iskeyword(name) and name != "lambda"):
        raise InputError(f"{key}: the name {name!r} already has a meaning. Choose another.")
    return name


@dataclass(frozen=True)
class Names:
    """What the names in a text stand for.

    Attributes:
        parameters: Symbols, or plain numbers.
        variables: All else that has a value: t, x, the unknowns, random inputs and data on a mesh.
        unknowns: Those of the variables that have a gradient.
        data: The arguments that each of the data has if none are written.
        call: Returns a call of a table or of delta, given the key, the name and the arguments.
        normal: The boundary's normal, unless the user has taken that name.
        warnings: Collects those about what may have been meant otherwise.
    """

    parameters: Mapping[str, Expression]
    variables: Mapping[str, Expression] = field(default_factory=dict)
    unknowns: Collection[str] = ()
    data: Mapping[str, Sequence[str]] = field(default_factory=dict)
    call: Any = None
    normal: Expression = None
    warnings: list[str] = field(default_factory=list)


def read_scalar(key: str, text: str, names: Names) -> Expression:
    """Read an expression that must not be a vector."""
    reader = Reader(key, text, names)
    return reader.scalar(reader.read())


class Reader:
    """Turns one text into UFL. Operations on vectors are written out entry by entry."""

    calls: ClassVar[Sequence[str]] = CALLS
    if_too_large: ClassVar[str] = "Use a Python function."

    def __init__(self, key: str, text: str, names: Names) -> None:
        self.key, self.text, self.names = key, text, names
        self._depth, self._sizes = 0, Sizes()

    def refuse(self, reason: str) -> NoReturn:
        shown = reprlib.Repr(maxstring=80).repr(self.text)
        raise InputError(f"{self.key}: cannot use {shown}. {reason}") from None

    def read(self) -> Expression:
        try:
            return as_number(self.visit(self.syntax()))
        except ArithmeticError:
            self.refuse(NOT_REAL)
        except (RecursionError, MemoryError):
            self.refuse("It is too long a chain of operations. Group its terms in brackets.")

    def syntax(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            self.refuse(f"It is longer than {MAX_LENGTH} characters. {self.if_too_large}")
        source = re.sub(r"\blambda\b", LAMBDA, tidy(self.text))
        if not source:
            self.refuse("It is empty. Write a number or an expression.")
        if _FILE.fullmatch(source):
            self.refuse(
                "It looks like a file's name. Name the file under [data], and call that name here."
            )
        if "#" in source:
            self.refuse("Put the comment outside the quotes.")
        return self.parse(source)

    def parse(self, source: str) -> ast.expr:
        try:
            with warnings.catch_warnings(action="error"):
                return ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError) as error:
            self.refuse_syntax(source, error)

    def refuse_syntax(self, source: str, error: Exception) -> NoReturn:
        if "too many nested" in str(error):
            self.refuse_depth()
        if "\\" in source:
            self.refuse("LaTeX is not read. Write names and functions plainly, as in nu*sin(x).")
        if source.count("|") > 1:
            self.refuse("Write abs(u) for |u|, and dot(grad(u), grad(u)) for |grad(u)|^2.")
        if source.count("(") != source.count(")") or source.count("[") != source.count("]"):
            self.refuse("Its brackets do not match.")
        if re.search(r"\d,\d", source) and "(" not in source:
            self.refuse(_COMMA)
        if EQUALS.search(source):
            self.refuse("Give the right-hand side only; a comparison is written ==.")
        if re.search(r"\b\d[\d.]*(?![eE][-+]?\d)[^\W\d]|\)\w|[\w)] +[\w(]", source):
            self.refuse(_PRODUCT)
        self.refuse("It is not a whole expression, such as 2*sin(pi*x)^2.")

    def refuse_depth(self) -> NoReturn:
        self.refuse(f"It is nested more than {MAX_DEPTH} deep. {self.if_too_large}")

    def visit(self, syntax: ast.expr) -> Expression:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            self.refuse_depth()
        value = self.translate(syntax)
        if self._sizes[value] > MAX_OPERATIONS:
            self.refuse(f"It holds more than {MAX_OPERATIONS} operations. {self.if_too_large}")
        self._depth -= 1
        return value

    def translate(self, syntax: ast.expr) -> Expression:  # noqa: RET503 (refuse raises)
        match syntax:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                if math.isinf(value):
                    raise OverflowError
                return ufl.as_ufl(float(value))
            case ast.Name(name):
                return self.name("lambda" if name == LAMBDA else name)
            case ast.List([_, *_] as items):
                rows = [as_number(self.visit(item)) for item in items]
                if len({row.ufl_shape for row in rows}) > 1:
                    self.refuse(RAGGED)
                return ufl.as_tensor(rows)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.visit(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return self.negated(self.visit(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self.apply("not", self.visit(operand))
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return self.sum(self.terms(syntax))
            case ast.BinOp(left, symbol, right) if type(symbol) in _BINARY:
                return self.binary(_BINARY[type(symbol)], self.visit(left), self.visit(right))
            case ast.BoolOp(symbol, tests):
                name = "and" if isinstance(symbol, ast.And) else "or"
                return self.joined(name, [*map(self.visit, tests)])
            case ast.Compare(first, symbols, rest) if {*map(type, symbols)} <= _COMPARISONS.keys():
                sides = [*map(self.visit, [first, *rest])]
                links = zip(symbols, sides, sides[1:], strict=False)
                holds = [self.apply(_COMPARISONS[type(sign)], p, q) for sign, p, q in links]
                return self.joined("and", holds)
            case ast.Subscript(vector, index):
                return self.component(vector, index)
            case ast.Call(ast.Name(name), arguments, []):
                return self.call(name, arguments)
            case ast.Call(ast.Attribute(), _, _):
                self.refuse(_SYNTAX_ADVICE[ast.Attribute])
            case ast.Call(_, _, []):
                self.refuse(_PRODUCT)
        general = "Use only numbers, names, arithmetic, comparisons and functions such as sin."
        self.refuse(_SYNTAX_ADVICE.get(type(syntax), general))

    def scalar(self, value: Expression) -> Expression:
        if value.ufl_shape:
            self.refuse("A vector stands where a number should. Use dot(p, q) or p[0].")
        return value

    def check(self, operation: str, operands: Sequence[Expression]) -> None:
        """Refuse an operation on these scalars, if it has no meaning."""

    def apply(self, operation: str, *operands: Expression) -> Expression:
        self.check(operation, scalars := [*map(self.scalar, operands)])
        return operations.apply(operation, *scalars)

    def joined(self, operation: str, operands: Sequence[Expression]) -> Expression:
        return balanced(functools.partial(self.apply, operation), operands)

    def name(self, name: str) -> Expression:
        names = self.names
        constants = {"pi": math.pi, "π": math.pi, **names.parameters}
        known = {**names.variables, **constants}
        if name in names.data:
            return self.of_data(name, None)
        if name not in known:
            alike = {other for other in known if other.lower() == name.lower()}
            if name == "normal" and names.normal is not None and not alike:
                return names.normal
            if len(alike) != 1 or name == "T":  # T might mean the final time
                self.refuse(f"The name {name!r} is not known here. {self.advice(name, [*known])}")
            written, (name,) = name, alike
            warning = (
                f"{self.key}: {written} is not defined, and was read as {name}. Define it under "
                f"parameters if it is a constant of its own, or else write {name}."
            )
            if (
                name in names.parameters or name in names.unknowns
            ) and warning not in names.warnings:
                names.warnings.append(warning)
        if name in constants and name in names.variables:
            self.refuse(f"The name {name!r} has its own meaning here. Rename the parameter.")
        return ufl.as_ufl(known[name])

    def advice(self, name: str, known: list[str]) -> str:
        if name.lower() in self.calls:
            return f"Call it with brackets, as in {name.lower()}(x)."
        if name in _NAME_ADVICE and "x" in known:
            return _NAME_ADVICE[name]
        if known == ["pi", "π"]:
            return "Give a number."
        offered = [other for other in dict.fromkeys([*known, *self.names.data]) if other != "π"]
        return f"Define it under parameters if it is a constant. {suggest(name, offered)}"

    def negated(self, value: Expression) -> Expression:
        return entrywise(functools.partial(self.apply, "negate"), value)

    def terms(self, syntax: ast.expr) -> list[tuple[ast.expr, Expression]]:
        """Return a sum's terms with their signs. However long, it is one level of nesting."""
        terms = []
        while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, ast.Add | ast.Sub):
            term = self.visit(syntax.right)
            terms.append((syntax.right, self.negated(term) if type(syntax.op) is ast.Sub else term))
            syntax = syntax.left
        return [(syntax, self.visit(syntax)), *reversed(terms)]

    def sum(self, terms: list[tuple[ast.expr, Expression]]) -> Expression:
        values = [value for _, value in terms]
        if values[0].ufl_shape:
            return ufl.as_vector([self.joined("+", column) for column in self.columns(values)])
        return self.joined("+", values)

    def columns(self, vectors: list[Expression]) -> list[tuple[Expression, ...]]:
        if len({vector.ufl_shape for vector in vectors}) != 1 or not vectors[0].ufl_shape:
            self.refuse("Only vectors of the same length can be added or given to dot.")
        return list(zip(*map(components, vectors), strict=True))

    def binary(self, symbol: str, left: Expression, right: Expression) -> Expression:
        if left.ufl_shape and symbol != "**":
            return entrywise(lambda entry: self.apply(symbol, entry, right), left)
        if symbol == "*":
            return entrywise(lambda entry: self.apply(symbol, left, entry), right)
        return self.apply(symbol, left, right)

    def component(self, vector: ast.expr, index: ast.expr) -> Expression:
        value, place = self.visit(vector), self.visit(index)
        if value is self.names.variables.get("x"):  # x[1], as FEniCS spells y
            variables = self.names.variables
            value = ufl.as_vector([variables[axis] for axis in "xyz" if axis in variables])
        if not value.ufl_shape:
            self.refuse("Only a vector, such as grad(u), takes an index in square brackets.")
        entries = components(value)
        if place.ufl_shape or not is_constant(place) or number(place) not in range(len(entries)):
            self.refuse(f"The index must be a whole number from 0 to {len(entries) - 1}.")
        return entries[int(number(place))]

    def points(self, arguments: list[ast.expr]) -> list[Expression]:
        """Read the arguments of data or of delta, of which a vector counts as its components."""
        values = [as_number(self.visit(argument)) for argument in arguments]
        parts = (components(value) if value.ufl_shape else [value] for value in values)
        self.check("call", points := [self.scalar(entry) for part in parts for entry in part])
        return points

    def of_data(self, name: str, arguments: list[Expression] | None) -> Expression:
        variables, axes = self.names.variables, self.names.data[name]
        usual = [variables.get(axis) for axis in axes]
        if name in variables:
            if arguments not in (None, usual):
                self.refuse(f"{name} lives on a mesh, and is read where it is. Write just {name}.")
            return variables[name]
        for axis in (axis for axis in axes if arguments is None and axis not in variables):
            self.refuse(f"The data {name} have the axis {axis}, which the domain lacks.")
        return self.names.call(self.key, name, *(usual if arguments is None else arguments))

    def call(self, name: str, arguments: list[ast.expr]) -> Expression:
        names, function = self.names, ALIASES.get(name.lower(), name.lower())
        is_users = name in names.variables or name in names.parameters
        if name in names.data:
            return self.of_data(name, self.points(arguments))
        if function == "delta" and names.call and not is_users:
            return names.call(self.key, "delta", *self.points(arguments))
        if function not in CALLS or (is_users and function not in _BUILT_IN):
            self.refuse_function(name, function, is_name=is_users or function == "pi")
        arity = {"grad": 1, "dot": 2}.get(function) or FUNCTIONS[function].arity
        if len(arguments) != arity if arity else len(arguments) < 2:
            wanted = "1 argument" if arity == 1 else f"{arity or '2 or more'} arguments"
            self.refuse(
                f"{function} takes {wanted}, not {len(arguments)}. Decimals are written with a "
                "point, as in 0.5."
            )
        operands = [*map(self.visit, arguments)]
        if function == "dot":
            return self.joined("+", [self.apply("*", *pair) for pair in self.columns(operands)])
        if function == "grad":
            if all(operands[0] is not names.variables[unknown] for unknown in names.unknowns):
                self.refuse("grad takes an unknown alone, as in grad(u).")
            return ufl.grad(operands[0])
        return self.apply(function, *operands) if arity else self.joined(function, operands)

    def refuse_function(self, name: str, function: str, *, is_name: bool) -> NoReturn:
        if is_name:
            hides = " Rename it if you mean the point source." if name == "delta" else ""
            self.refuse(f"{name} is not a function. {_PRODUCT}{hides}")
        if function in ("div", "laplace", "integral"):
            self.refuse(
                f"{function} has a meaning only in pde, whose lines state equations. Give it a "
                f'line there, as in "w = {function}(...)", and use w here.'
            )
        known = [*self.calls, *self.names.data, *(["delta"] if self.names.call else [])]
        self.refuse(f"The function {name!r} is not known. {suggest(name, known)}")
