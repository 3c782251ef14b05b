"""Trees and terms as text again, for `check` and for messages."""

from collections.abc import Iterator, Mapping, Sequence

from spdefenics.model.expressions.operations import CALLED, Node, Tree, Tunable
from spdefenics.model.pde.calculus import is_plain, minus, times
from spdefenics.model.pde.expansion import Shape, Terms

_RANKS = {"or": 0, "and": 1, "not": 2, "+": 4, "negate": 5, "*": 5, "/": 5, "**": 7}
_RANKS |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 3)
_CONSTANTS = {3.141592653589793: "pi"}


def text_of(tree: Tree, rank: int = 0) -> str:
    """Write a tree, in brackets if it binds less tightly than `rank`."""
    if isinstance(tree, Tunable):
        return text_of(tree.origin, rank)
    if isinstance(tree, float):
        text = _CONSTANTS.get(tree, f"{tree:.6g}")
        return f"({text})" if tree < 0 and rank > _RANKS["negate"] else text
    if isinstance(tree, str):
        return tree
    name, (p, *rest) = tree.operation, tree.operands
    if name == "dx":
        return f"grad({text_of(p)})[{text_of(rest[0])}]"
    if name not in _RANKS:
        return f"{name.removeprefix(CALLED)}({', '.join(map(text_of, tree.operands))})"
    own = _RANKS[name]
    if not rest:
        text = ("-" if name == "negate" else "not ") + text_of(p, own)
    elif name == "+":
        text = _joined([text_of(p, own), text_of(rest[0], own)])
    else:
        symbol = {"*": "*", "/": "/", "**": "^"}.get(name, f" {name} ")
        right = text_of(rest[0], own + (name == "/"))
        right = f"({right})" if right[0] == "-" and own > _RANKS["+"] else right
        text = text_of(p, own + (name == "**")) + symbol + right
    text = text.removeprefix("--")
    return f"({text})" if own < rank else text


def text_of_terms(terms: Terms, gradients: Mapping[str, Sequence[str]]) -> str:
    """Write a sum of terms, with the parts of each divergence put together again."""
    return _joined(list(_texts(dict(terms), gradients)))


def _texts(terms: Terms, gradients: Mapping[str, Sequence[str]]) -> Iterator[str]:
    axes = range(len(next(iter(gradients.values()))))
    vectors = {f"grad({name})": components for name, components in gradients.items()}
    while terms:
        shape, factor = next(iter(terms.items()))
        if shape.under is None:
            yield text_of(_whole(shape, terms.pop(shape)))
            continue
        part = shape.linear or shape.differential or ""
        name = part.rpartition("[")[0]
        components = vectors.get(name, [f"{name}[{axis}]" for axis in axes])
        diagonal = [_along(shape, axis, components[axis]) for axis in axes]
        if name and shape in diagonal and all(terms.get(each) == factor for each in diagonal):
            for each in diagonal:
                del terms[each]
            if name in vectors and isinstance(factor, float):
                yield text_of(times(factor, name.replace("grad", "laplace", 1)))
            else:
                yield f"div({text_of(times(factor, name))})"
            continue
        row = [shape._replace(under=axis) for axis in axes]
        flux = [text_of(_whole(each, terms.pop(each, 0.0))) for each in row]
        yield f"div({flux[0]})" if len(flux) == 1 else f"div([{', '.join(flux)}])"


def _along(shape: Shape, axis: int, component: str) -> Shape:
    if shape.linear:
        return shape._replace(under=axis, linear=component)
    return shape._replace(under=axis, differential=component)


def _whole(shape: Shape, factor: Tree) -> Tree:
    negated = isinstance(factor, Node) and factor.operation == "negate"
    if negated and (shape.linear or shape.differential):
        return minus(_whole(shape, minus(factor)))
    for part in (shape.linear, shape.differential):
        factor = times(factor, part) if part and not is_plain(factor, 0) else factor
    return factor


def _joined(texts: Sequence[str]) -> str:
    return texts[0] + "".join(f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in texts[1:])
