"""A line's terms as text again, for `check`. UFL has sorted them, so their order is our own."""

import math
from collections.abc import Iterator, Sequence

import ufl
from ufl import classes

from spdefenics.model.expressions.arithmetic import ONE, ZERO, flattened, is_literal, mark_of
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.pde.expansion import Factors, Shape
from spdefenics.model.placeholders import Expression, ParameterSymbol, Symbol, is_constant

_SUM, _PRODUCT, _POWER = 4, 5, 7  # how tightly these bind
_INFIXES = {
    classes.OrCondition: (" or ", 0),
    classes.AndCondition: (" and ", 1),
    classes.LT: (" < ", 3),
    classes.LE: (" <= ", 3),
    classes.GT: (" > ", 3),
    classes.GE: (" >= ", 3),
    classes.EQ: (" == ", 3),
    classes.NE: (" != ", 3),
    classes.Division: ("/", _PRODUCT),
    classes.Power: ("^", _POWER),
}
_FUNCTIONS = {"ln": "log", "minvalue": "min", "maxvalue": "max", "conditional": "where"}


class Printer:
    """Writes UFL in the user's own words."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self._vocabulary, self._axes = vocabulary, range(vocabulary.domain.ambient_dim)

    def terms(self, terms: Factors) -> str:
        """Write a sum of terms, with the parts of each divergence put together again."""
        unknowns = self._vocabulary.unknowns

        def place(shape: Shape) -> tuple[int, bool]:
            """Sort by unknown, with its diffusion first."""
            if shape.linear is None:
                return 0, True
            diffuses = shape.under is not None and shape.under == shape.linear.axis
            return unknowns.index(shape.linear.unknown), not diffuses

        return _joined([*self._texts({s: terms[s] for s in sorted(terms, key=place)})] or ["0"])

    def text(self, node: Expression, rank: int = 0) -> str:
        """Write a scalar, in brackets if it binds less tightly than `rank`."""
        operands, binding = node.ufl_operands, _POWER + 1
        if is_literal(node):
            text = "pi" if float(node) == math.pi else f"{float(node):.6g}"
            binding = _PRODUCT if float(node) < 0 else binding
        elif isinstance(node, classes.Sum):
            texts = (self.text(part, _SUM) for part in operands)
            text, binding = _joined(sorted(texts, key=lambda text: text[0] == "-")), _SUM
        elif isinstance(node, classes.Product):
            text, binding = self._product(node), _PRODUCT
        elif type(node) in _INFIXES:
            sign, binding = _INFIXES[type(node)]
            left = self.text(operands[0], binding + (binding == _POWER))
            text = left + sign + self.text(operands[1], binding + 1)
        elif isinstance(node, classes.NotCondition):
            text, binding = f"not {self.text(operands[0], 2)}", 2
        elif isinstance(node, classes.Real) or _is_test(node):
            return self.text(operands[0], rank)
        elif isinstance(node, classes.Conditional) and _is_sign(node):
            text = f"sign({self.text(operands[0].ufl_operands[0])})"
        else:
            text = self._named(node)
        return f"({text})" if binding < rank else text

    def _named(self, node: Expression) -> str:
        """Write a name, a component or a call."""
        operands = node.ufl_operands
        if isinstance(node, classes.Indexed):
            vector, indices = operands
            if isinstance(vector, classes.SpatialCoordinate):
                return "xyz"[int(indices[0])]
            return self._named(vector) + "".join(f"[{index}]" for index in indices)
        if mark := mark_of(node):
            name, operands = mark.function, mark.arguments
        elif isinstance(node, Symbol) and node.kind == "integral":
            return f"integral({node.meaning.stated})"
        elif isinstance(node, Symbol) and node.kind == "call":
            name, operands = node.meaning.name, node.meaning.arguments
        elif not operands:
            is_parameter = isinstance(node, ParameterSymbol)
            return str(node.name if is_parameter else self._vocabulary.name_of(node))
        else:
            name = _FUNCTIONS.get(lower := type(node).__name__.lower(), lower)
        return f"{name}({', '.join(map(self.text, operands))})"

    def _product(self, factor: Expression, *last: str) -> str:
        """Write a factor times some texts, with its sign and its numbers first."""
        parts = [*flattened(factor, classes.Product)]
        number = math.prod(float(part) for part in parts if is_literal(part))
        others = (part for part in parts if not is_literal(part))
        ordered = sorted(others, key=lambda x: (not is_constant(x), not isinstance(x, Symbol)))
        texts = [*(self.text(part, _PRODUCT) for part in ordered), *last]
        if abs(number) != 1 or not texts:
            texts.insert(0, self.text(ufl.as_ufl(abs(number))))
        text = "*".join(f"({text})" if text[0] == "-" else text for text in texts)
        return f"-{text}" if number < 0 else text

    def _term(self, shape: Shape, factor: Expression) -> str:
        last = [self.text(shape.linear.expression)] if shape.linear else []
        last += [] if shape.differential is None else [f"d{shape.differential.name}"]
        return (
            self._product(factor, *last)
            if last and not is_literal(factor, 0)
            else self.text(factor)
        )

    def _texts(self, terms: Factors) -> Iterator[str]:
        while terms:
            shape, factor = next(iter(terms.items()))
            if shape.under is None:
                yield self._term(shape, terms.pop(shape))
                continue
            vector = self._term(shape, ONE).rpartition("[")[0]
            diagonal = [
                other
                for other, value in terms.items()
                if other.needs == shape.needs and value == factor
                if self._term(other, ONE) == f"{vector}[{other.under}]"
            ]
            if shape in diagonal and len(diagonal) == len(self._axes):
                terms = {other: value for other, value in terms.items() if other not in diagonal}
                if shape.linear and is_constant(factor):
                    yield self._product(factor, f"laplace({shape.slope_of})")
                else:
                    yield f"div({self._product(factor, vector)})"
                continue
            row = [shape._replace(under=axis) for axis in self._axes]
            flux = [self._term(entry, terms.pop(entry, ZERO)) for entry in row]
            yield f"div({flux[0]})" if len(flux) == 1 else f"div([{', '.join(flux)}])"


def _is_test(node: Expression) -> bool:
    """Say whether a node is a test that counts as 1 or 0."""
    if not isinstance(node, classes.Conditional):
        return False
    _, yes, no = node.ufl_operands
    return is_literal(yes, 1) and is_literal(no, 0)


def _is_sign(choice: Expression) -> bool:
    """Say whether a conditional is what UFL writes for the slope of abs."""
    test = choice.ufl_operands[0]
    return isinstance(test, classes.EQ) and bool(choice == ufl.sign(test.ufl_operands[0]))


def _joined(texts: Sequence[str]) -> str:
    return texts[0] + "".join(f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in texts[1:])
