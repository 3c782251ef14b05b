"""Arithmetic on expression trees that leaves out zeros and ones, and derivatives in space."""

from collections.abc import Callable, Mapping, Sequence

from spdefenics.model.expressions.operations import Node, Tree, Tunable, apply, balanced, names_in

DIV, INTEGRAL = "div()", "integral()"  # as `names_in` lists these operations


class NoDerivative(Exception):
    """A tree has no derivative inside a cell that means anything. The argument says why."""


class Uniform(str):
    """The name of a variable that is the same at every point, such as a random number."""


def is_plain(tree: Tree, number: float) -> bool:
    """Say whether a tree is this number. One that follows from parameters counts only as 0."""
    return isinstance(tree, float) and tree == number and not (isinstance(tree, Tunable) and tree)


def plus(*terms: Tree) -> Tree:
    """Return the sum."""
    kept = [each for each in terms if not is_plain(each, 0)]
    return balanced("+", kept) if kept else 0.0


def minus(tree: Tree) -> Tree:
    """Return the negative."""
    if isinstance(tree, Node) and tree.operation == "negate":
        return tree.operands[0]
    return apply("negate", tree)


def times(p: Tree, q: Tree) -> Tree:
    """Return the product."""
    for one, other in ((p, q), (q, p)):
        if is_plain(one, 0):
            return 0.0
        if is_plain(one, 1):
            return other
        if is_plain(one, -1):
            return minus(other)
    if isinstance(q, Node) and q.operation == "negate":
        return minus(times(p, minus(q)))
    return apply("*", p, q)


def over(p: Tree, q: Tree) -> Tree:
    """Return the quotient."""
    return p if is_plain(p, 0) else apply("/", p, q)


def gross(tree: Tree) -> Tree:
    """Return the tree's value if none of its terms cancelled another."""
    match tree:
        case Node("+" | "*", operands):
            return Node(tree.operation, tuple(map(gross, operands)))
        case Node("negate" | "explicit", (operand,)):
            return gross(operand)
        case Node("/", (numerator, denominator)):
            return Node("/", (gross(numerator), apply("abs", denominator)))
        case Node("@delta"):
            return tree
    return apply("abs", tree)


def _square(p: Tree) -> Tree:
    return apply("**", p, 2.0)


_SLOPES: dict[str, Callable[[Tree], Tree]] = {
    "negate": lambda p: -1.0,
    "sin": lambda p: apply("cos", p),
    "cos": lambda p: minus(apply("sin", p)),
    "tan": lambda p: plus(1.0, _square(apply("tan", p))),
    "asin": lambda p: over(1.0, apply("sqrt", plus(1.0, minus(_square(p))))),
    "acos": lambda p: minus(_SLOPES["asin"](p)),
    "atan": lambda p: over(1.0, plus(1.0, _square(p))),
    "sinh": lambda p: apply("cosh", p),
    "cosh": lambda p: apply("sinh", p),
    "tanh": lambda p: plus(1.0, minus(_square(apply("tanh", p)))),
    "exp": lambda p: apply("exp", p),
    "log": lambda p: over(1.0, p),
    "sqrt": lambda p: over(0.5, apply("sqrt", p)),
    "abs": lambda p: apply("sign", p),
    "erf": lambda p: times(1.1283791670955126, apply("exp", minus(_square(p)))),  # 2 / √π
}
_SMOOTH = {*_SLOPES, "+", "*", "/", "**", "min", "max", "explicit"}
_JUMPS = {"sign", "floor", "mod", "atan2", "<", "<=", ">", ">=", "==", "!=", "and", "or", "not"}


def derivative(tree: Tree, axis: int, gradients: Mapping[str, Sequence[str]]) -> Tree:
    """Differentiate along an axis. `gradients` names the components for each unknown.

    The chain rule is applied to the unknowns here, so that what is linear in their gradients can
    be seen. UFL does the rest, as it knows how to on a surface.
    """
    components = {each for names in gradients.values() for each in names}

    def slope(tree: Tree) -> Tree:
        if not varies_in_space(tree):
            return 0.0
        if isinstance(tree, str):
            if tree in components:
                raise NoDerivative("second")
            return gradients[tree][axis] if tree in gradients else Node("dx", (tree, float(axis)))
        assert isinstance(tree, Node)
        name, (p, *rest) = tree.operation, tree.operands
        if name in _JUMPS or (name == "where" and varies_in_space(p)):
            raise NoDerivative("jump")
        if name == "where":
            return apply("where", p, *map(slope, rest))
        if name not in _SMOOTH:
            if not names_in(tree).isdisjoint({*gradients, *components}):
                raise NoDerivative("second")
            return Node("dx", (tree, float(axis)))
        if name == "explicit":
            return apply("explicit", slope(p))
        if name in _SLOPES:
            return times(_SLOPES[name](p), slope(p))
        (q,) = rest
        if name == "+":
            return plus(slope(p), slope(q))
        if name == "*":
            return plus(times(q, slope(p)), times(p, slope(q)))
        if name == "/":
            return plus(over(slope(p), q), minus(times(over(p, _square(q)), slope(q))))
        if name == "**":
            lower = plus(q, -1.0)
            by_base = times(q, p if is_plain(lower, 1) else apply("**", p, lower))
            by_exponent = times(tree, apply("log", p)) if varies_in_space(q) else 0.0
            return plus(times(by_base, slope(p)), times(by_exponent, slope(q)))
        first = apply(">" if name == "max" else "<", p, q)
        return plus(times(first, slope(p)), times(apply("not", first), slope(q)))

    return slope(tree)


def varies_in_space(tree: Tree) -> bool:
    """Say whether a tree may differ from place to place."""
    if isinstance(tree, Node):
        return tree.operation != "integral" and any(map(varies_in_space, tree.operands))
    return isinstance(tree, str) and not isinstance(tree, Uniform) and tree not in ("t", "dt")
