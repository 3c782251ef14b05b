"""What a user stated, in one spelling, so that two statements can be compared.

This reads descriptions alone, such as a record stores, and never an equation's inner form. Its
output is not stored: both sides of a comparison pass through today's code.
"""

import ast
import math
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.coefficient import PYTHON_MARK
from spdefenics.model.expressions.reader import ALIASES, EQUALS, LAMBDA, tidy
from spdefenics.model.groups import Kind, group_name
from spdefenics.runtime.errors import InputError

type Form = float | str  # a constant, or an expression in prefix notation

# The keys whose text is a word or a group's name. All other text is an expression.
_WORDS = ("kind", "operator", "modes", "region", "boundary", "outflow")


def canonical(
    problem: Mapping[str, Any],
    unknowns: Sequence[str],
    domain: Domain,
    observe: Mapping[str, Any],
    symbolic: Collection[str] = (),
) -> dict[str, Any]:
    """Return a described problem and its observables by dotted key, fit for JSON.

    A parameter is replaced by its value, unless it is among the `symbolic`.
    """
    stated = dict(problem)
    parameters = stated.pop("parameters", {})
    data, noises = stated.pop("data", {}), stated.get("noise", {}) if "pde" in stated else {}
    names = {"t", "x", "y", "z", "xi", *unknowns, *noises, *data, *stated.get("random", ())}
    names |= {f"d{name}" for name in ("t", *unknowns, *noises)} | {*symbolic}
    speller = _Speller({k: v for k, v in parameters.items() if k not in symbolic}, names)

    keys: dict[str, Any] = {"equation.calculus": stated.pop("calculus")}
    keys |= {f"data.{name}": account["digest"] for name, account in data.items()}
    for kind in ("boundary", "region"):
        for written, entry in stated.pop(kind, {}).items():
            if entry.get("robin") == 0 and not isinstance(entry.get("flux", {}), Mapping):
                entry = {key: value for key, value in entry.items() if key != "robin"}
            entries = keys.setdefault(f"{kind}.{_group(domain, kind, written)}", [])
            entries.append(speller.value(entry))
    keys |= {f"random.{name}": speller.value(law) for name, law in stated.pop("random", {}).items()}
    keys["noise"] = speller.value(stated.pop("noise", None))
    keys["noise (the order of its names)"] = list(noises)  # it decides each noise's stream
    stated.pop("unknowns", None)
    keys |= {f"equation.{key}": speller.value(value) for key, value in stated.items()}
    keys.setdefault("equation.g", 1.0)
    keys["equation.unknowns"] = list(unknowns)

    speller = _Speller(speller.parameters, names, observe)
    keys |= {f"observe.{name}": speller.value(entry) for name, entry in observe.items()}
    return keys | {"observe": list(observe)}


def _group(domain: Domain, kind: Kind, written: str) -> str:
    """Return a group's one name. A stored problem may name a group that this mesh lacks."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        return (
            written if written == "default" else group_name("", domain, kind, written, inner=True)
        )
    return written


@dataclass(frozen=True)
class _Speller:
    """Spells text by its syntax. Spaces, letter case, the order of a sum's terms or a product's
    factors, and the way in which a constant is written make no difference.

    Sorting factors is right only while `*` commutes. Text that Python cannot parse counts as typed.
    """

    parameters: Mapping[str, float]
    names: Collection[str]
    observables: Collection[str] = ()

    def value(self, stated: Any) -> Any:
        if isinstance(stated, Mapping):
            return {
                key: item if key in _WORDS and key not in self.names else self.value(item)
                for key, item in stated.items()
            }
        if isinstance(stated, list | tuple):
            return [self.value(item) for item in stated]
        if not isinstance(stated, str) or stated.startswith(PYTHON_MARK):
            return stated
        return [stated, self._text(stated)] if stated in self.observables else self._text(stated)

    def _text(self, text: str) -> Any:
        source = re.sub(r"\blambda\b", LAMBDA, tidy(text)).replace("∘", "*")
        try:
            with warnings.catch_warnings(action="ignore"):
                sides = [ast.parse(side.strip(), mode="eval") for side in EQUALS.split(source)]
            forms = [self._form(side.body) for side in sides]
        except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
            used = {k: v for k, v in self.parameters.items() if k.lower() in source.lower()}
            return [source, used]
        return forms[0] if len(forms) == 1 else forms

    def _form(self, syntax: ast.expr) -> Form:
        match syntax:
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.Name(name):
                return self._name("lambda" if name == LAMBDA else name)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._form(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return _negated(self._form(operand))
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return self._sum(syntax)
            case ast.BinOp(left, ast.Mult(), right):
                return _applied("*", sorted(map(self._form, (left, right)), key=str))
            case ast.BinOp(left, ast.Div() | ast.Pow() as operator, right):
                sign = "/" if isinstance(operator, ast.Div) else "**"
                return _applied(sign, [self._form(left), self._form(right)])
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(name, [self._form(argument) for argument in arguments])
        parts = (
            self._form(child) if isinstance(child, ast.expr) else ast.dump(child)
            for child in ast.iter_child_nodes(syntax)
        )
        return _prefixed(type(syntax).__name__, list(parts) or [ast.dump(syntax)])

    def _name(self, name: str) -> Form:
        if name in self.parameters:
            return self.parameters[name]
        if name in self.names:
            return name
        # It may be a parameter in another letter case, or a variable such as a spectrum's j.
        if alike := [v for k, v in self.parameters.items() if k.lower() == name.lower()]:
            return _prefixed(name, alike)
        known = [other for other in self.names if other.lower() == name.lower()]
        if len(known) == 1:
            return known[0]
        return math.pi if name.lower() in ("pi", "π") else name.lower()

    def _sum(self, syntax: ast.expr) -> Form:
        terms = []  # a sum may have thousands, too many for recursion
        while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, ast.Add | ast.Sub):
            term = self._form(syntax.right)
            terms.append(_negated(term) if isinstance(syntax.op, ast.Sub) else term)
            syntax = syntax.left
        terms.append(self._form(syntax))
        return _applied("+", sorted(terms, key=str))

    def _call(self, name: str, arguments: list[Form]) -> Form:
        if name in self.names:
            return _prefixed(name, arguments)
        name = ALIASES.get(name.lower(), name.lower())
        if name == "laplace":
            return _prefixed("div", [_prefixed("grad", arguments)])
        return _applied(name, arguments)


def _negated(form: Form) -> Form:
    return _prefixed("-", [form]) if isinstance(form, str) else 0.0 - form


def _applied(operation: str, operands: Sequence[Form]) -> Form:
    """Return an operation's form, or its value if it is constant."""
    if not any(isinstance(operand, str) for operand in operands):
        texts = [f"({operand})" for operand in operands]
        call = f"{operation}({','.join(texts)})"
        with suppress(InputError):
            return values.number("", call if operation.isidentifier() else operation.join(texts))
    return _prefixed(operation, operands)


def _prefixed(operation: str, operands: Sequence[Form]) -> str:
    return f"({' '.join(map(str, [operation, *operands]))})"
