"""Reads expressions. Python's parser finds the syntax; nothing is ever handed to `eval`."""

import ast
import keyword
import math
import re
import reprlib
import unicodedata
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NoReturn

from spdefenics.model.expressions.operations import (
    CALLED,
    FUNCTIONS,
    Node,
    Tree,
    Tunable,
    apply,
    balanced,
)
from spdefenics.runtime.errors import InputError, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 60
MAX_OPERATIONS = 20_000

type Value = Tree | list[Value]  # vectors are written out by component as they are read

_ALIASES = {"ln": "log", "minimum": "min", "maximum": "max"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")
}
CALLS = (*FUNCTIONS, "grad", "dot")
# Stored problems may call a parameter or an unknown by a word that came later, so those stay free.
_BUILT_IN = {"t", "x", "y", "z", "xi", "pi", "π", *CALLS, *_ALIASES} - {"floor", "mod"}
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


def parse_scalar(
    key: str, text: str, parameters: Mapping[str, float], variables: Collection[str] = ()
) -> Tree:
    """Read an expression that must not be a vector."""
    reader = Reader(key, text, parameters, variables, {})
    return reader.scalar(reader.read())


@dataclass
class Reader:
    """Turns one text into a tree, or into a list of them.

    `gradients` gives the variables that make up each unknown's gradient, `vectors` those of other
    vectors, and `data` the arguments that each of the data has if none are written. What may have
    been meant otherwise is added to `doubts`.
    """

    calls: ClassVar[Sequence[str]] = CALLS
    if_too_large: ClassVar[str] = "Use a Python function."

    key: str
    text: str
    parameters: Mapping[str, float]
    variables: Collection[str]
    gradients: Mapping[str, Sequence[str]]
    depth: int = 0
    doubts: list[str] = field(default_factory=list)
    vectors: Mapping[str, Sequence[str]] = field(default_factory=dict)
    data: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def refuse(self, reason: str) -> NoReturn:
        shown = reprlib.Repr(maxstring=80).repr(self.text)
        raise InputError(f"{self.key}: cannot use {shown}. {reason}") from None

    def read(self) -> Value:
        try:
            return self.visit(self.syntax())
        except (FloatingPointError, OverflowError):
            self.refuse("A constant in it overflows, divides by zero or is not a real number.")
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
        if re.search(r"(?<![<>=!])=(?!=)", source):
            self.refuse("Give the right-hand side only; a comparison is written ==.")
        if re.search(r"\b\d[\d.]*(?![eE][-+]?\d)[^\W\d]|\)\w|[\w)] +[\w(]", source):
            self.refuse(_PRODUCT)
        self.refuse("It is not a whole expression, such as 2*sin(pi*x)^2.")

    def refuse_depth(self) -> NoReturn:
        self.refuse(f"It is nested more than {MAX_DEPTH} deep. {self.if_too_large}")

    def visit(self, syntax: ast.expr) -> Value:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.refuse_depth()
        value = self.translate(syntax)
        if isinstance(value, Node) and value.size > MAX_OPERATIONS:
            self.refuse(f"It holds more than {MAX_OPERATIONS} operations. {self.if_too_large}")
        self.depth -= 1
        return value

    def translate(self, syntax: ast.expr) -> Value:  # noqa: RET503 (refuse raises)
        match syntax:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                if math.isinf(number):
                    raise OverflowError
                return float(number)
            case ast.Name(name):
                return self.name("lambda" if name == LAMBDA else name)
            case ast.List([_, *_] as items):
                return [self.visit(item) for item in items]
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.visit(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return self.negated(self.visit(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return apply("not", *self.scalars([operand]))
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return self.sum(syntax)
            case ast.BinOp(left, symbol, right) if type(symbol) in _BINARY:
                return self.binary(_BINARY[type(symbol)], self.visit(left), self.visit(right))
            case ast.BoolOp(symbol, tests):
                return balanced("and" if isinstance(symbol, ast.And) else "or", self.scalars(tests))
            case ast.Compare(first, symbols, rest) if {*map(type, symbols)} <= _COMPARISONS.keys():
                sides = self.scalars([first, *rest])
                links = zip(symbols, sides, sides[1:], strict=False)
                return balanced("and", [apply(_COMPARISONS[type(s)], a, b) for s, a, b in links])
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

    def scalar(self, value: Value) -> Tree:
        if isinstance(value, list):
            self.refuse("A vector stands where a number should. Use dot(p, q) or p[0].")
        return value

    def scalars(self, syntaxes: Sequence[ast.expr]) -> list[Tree]:
        return [self.scalar(self.visit(each)) for each in syntaxes]

    def name(self, name: str) -> Value:
        constants = {"pi": math.pi, "π": math.pi, **self.parameters}
        known = [*self.variables, *constants]
        if name in self.data:
            return self.of_data(name, list(self.data[name]))
        if name not in known:
            alike = {each for each in known if each.lower() == name.lower()}
            if name in self.vectors and not alike:
                return list(self.vectors[name])
            if len(alike) != 1 or name == "T":  # T might mean the final time
                self.refuse(f"The name {name!r} is not known here. {self.advice(name, known)}")
            written, (name,) = name, alike
            if name in self.parameters or name in self.gradients:
                doubt = (
                    f"{self.key}: {written} is not defined, and was read as {name}. Define it "
                    f"under parameters if it is a constant of its own, or else write {name}."
                )
                self.doubts += [doubt] * (doubt not in self.doubts)
        if name in constants and name in self.variables:
            self.refuse(f"The name {name!r} has its own meaning here. Rename the parameter.")
        if name in self.parameters:
            return Tunable(self.parameters[name], name)
        return constants.get(name, name)

    def advice(self, name: str, known: list[str]) -> str:
        if name.lower() in self.calls:
            return f"Call it with brackets, as in {name.lower()}(x)."
        if name in _NAME_ADVICE and "x" in known:
            return _NAME_ADVICE[name]
        if known == ["pi", "π"]:
            return "Give a number."
        offered = [each for each in (*known, *self.data) if each.isidentifier() and each != "π"]
        return f"Define it under parameters if it is a constant. {suggest(name, offered)}"

    def negated(self, value: Value) -> Value:
        if isinstance(value, list):
            return [self.negated(each) for each in value]
        return apply("negate", value)

    def terms(self, syntax: ast.expr) -> list[tuple[ast.expr, Value]]:
        """Return a sum's terms with their signs. However long, it is one level of nesting."""
        terms = []
        while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, ast.Add | ast.Sub):
            term = self.visit(syntax.right)
            terms.append((syntax.right, self.negated(term) if type(syntax.op) is ast.Sub else term))
            syntax = syntax.left
        return [(syntax, self.visit(syntax)), *reversed(terms)]

    def sum(self, syntax: ast.expr) -> Value:
        terms = [value for _, value in self.terms(syntax)]
        if isinstance(terms[0], list):
            return [balanced("+", column) for column in self.columns(terms)]
        return balanced("+", [self.scalar(term) for term in terms])

    def columns(self, vectors: list[Value]) -> list[tuple[Tree, ...]]:
        rows = [[*map(self.scalar, each)] for each in vectors if isinstance(each, list)]
        if len(rows) != len(vectors) or len({len(row) for row in rows}) != 1:
            self.refuse("Only vectors of the same length can be added or given to dot.")
        return list(zip(*rows, strict=True))

    def binary(self, symbol: str, left: Value, right: Value) -> Value:
        if isinstance(left, list) and symbol != "**":
            return [self.binary(symbol, each, self.scalar(right)) for each in left]
        if isinstance(right, list) and symbol == "*":
            return [self.binary(symbol, left, each) for each in right]
        return apply(symbol, self.scalar(left), self.scalar(right))

    def component(self, vector: ast.expr, index: ast.expr) -> Value:
        items, place = self.visit(vector), self.visit(index)
        if items == "x":  # x[1], as FEniCS spells y
            items = [axis for axis in "xyz" if axis in self.variables]
        if not isinstance(items, list):
            self.refuse("Only a vector, such as grad(u), takes an index in square brackets.")
        if not isinstance(place, float) or place not in range(len(items)):
            self.refuse(f"The index must be a whole number from 0 to {len(items) - 1}.")
        return items[int(place)]

    def points(self, arguments: list[ast.expr]) -> list[Tree]:
        """Read arguments, of which a vector counts as its components."""
        found = [each if isinstance(each, list) else [each] for each in map(self.visit, arguments)]
        return [self.scalar(each) for vector in found for each in vector]

    def of_data(self, name: str, arguments: list[Tree]) -> Value:
        if name not in self.variables and name not in self.vectors:
            for axis in sorted({*self.data[name]} & {*arguments} - {*self.variables}):
                self.refuse(f"The data {name} have the axis {axis}, which the domain lacks.")
            return Node(CALLED + name, tuple(arguments))
        if arguments != list(self.data[name]):
            self.refuse(f"{name} lives on a mesh, and is read where it is. Write just {name}.")
        return list(self.vectors[name]) if name in self.vectors else name

    def call(self, name: str, arguments: list[ast.expr]) -> Value:
        function = _ALIASES.get(name.lower(), name.lower())
        is_users = name in self.variables or name in self.parameters
        if name in self.data:
            return self.of_data(name, self.points(arguments))
        if function == "delta" and self.gradients and not is_users:
            return Node(f"{CALLED}delta", tuple(self.points(arguments)))
        if function not in CALLS or (is_users and function not in _BUILT_IN):
            if is_users or function == "pi":
                hides = " Rename it if you mean the point source." * (name == "delta")
                self.refuse(f"{name} is not a function. {_PRODUCT}{hides}")
            if function in ("div", "laplace", "integral"):
                self.refuse(
                    f"{function} has a meaning only in pde, whose lines state equations. Give it a "
                    f'line there, as in "w = {function}(...)", and use w here.'
                )
            known = [*self.calls, *self.data, *["delta"] * bool(self.gradients)]
            self.refuse(f"The function {name!r} is not known. {suggest(name, known)}")
        arity = {"grad": 1, "dot": 2}.get(function) or FUNCTIONS[function].arity
        if len(arguments) != arity if arity else len(arguments) < 2:
            self.refuse(
                f"{function} takes {arity or '2 or more'} argument{'s' * (arity != 1)}, "
                f"not {len(arguments)}. Decimals are written with a point, as in 0.5."
            )
        if function == "dot":
            pairs = self.columns([self.visit(each) for each in arguments])
            return balanced("+", [apply("*", *pair) for pair in pairs])
        operands = self.scalars(arguments)
        if function == "grad":
            if not isinstance(operands[0], str) or operands[0] not in self.gradients:
                self.refuse("grad takes an unknown alone, as in grad(u).")
            return list(self.gradients[operands[0]])
        return apply(function, *operands) if arity else balanced(function, operands)
