"""An expression as a sum of products: data in x, data in t, data that mix them, and the rest.

The rest has the unknowns, the noise and whatever else is no plain function of place and time.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import ufl
from ufl import classes

from spdefenics.model.expressions.arithmetic import ONE, ZERO, rebuilt, substituted
from spdefenics.model.expressions.formula import number
from spdefenics.model.expressions.safeguards import may_be_nan, unguarded
from spdefenics.model.placeholders import Expression, ParameterSymbol, Symbol, is_zero

type Sort = Literal[
    "x", "t", "mixed"
]  # mixed data have x and t, or one of them and a random number

_MOST_PRODUCTS, _MOST_CASES = 64, 3
_LINEAR = classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Transposed
_BILINEAR = classes.Product, classes.Dot, classes.Inner, classes.Outer
_FIXED = classes.ConstantValue, ParameterSymbol, classes.MultiIndex, classes.Label


class Product(NamedTuple):
    """`rest` times the `data`. If it `is_chosen` by a test, the rest counts only where they are
    not 0, and need not be defined elsewhere."""

    data: Mapping[Sort, Expression]
    rest: Expression
    is_chosen: bool = False


class Separator:
    """`inner(datum, sort)` replaces the data that stand inside a function of something else."""

    def __init__(self, inner: Callable[[Expression, Sort], Expression]) -> None:
        self._inner = inner
        self.needs = functools.cache(self._needs)
        self.products = functools.cache(self._products)
        self._inside = functools.cache(self._replaced_inside)

    def _needs(self, node: Expression) -> frozenset[str]:
        """Return which of "x", "t", "random" (numbers) and "other" a node depends on."""
        if isinstance(node, Symbol):
            if node.kind == "call" and node.meaning.table is not None:
                return frozenset().union(*map(self.needs, node.meaning.arguments))
            is_number = node.kind == "random" and node.is_cellwise_constant()
            return frozenset(["t" if node.kind == "time" else "random" if is_number else "other"])
        if not node.ufl_operands:
            is_x = isinstance(node, classes.SpatialCoordinate)
            return frozenset([] if isinstance(node, _FIXED) else ["x" if is_x else "other"])
        needs = frozenset[str]().union(*map(self.needs, node.ufl_operands))
        if isinstance(node, classes.Derivative) and needs != {"x"}:
            return frozenset(["other"])
        is_table = isinstance(node, classes.Derivative) and ufl.algorithms.extract_coefficients(
            node
        )
        return frozenset(["other"]) if is_table else needs

    def sort_of(self, node: Expression) -> Sort | None:
        """Return the sort of a scalar or a test that is data."""
        needs = self.needs(node)
        if "other" in needs or needs.isdisjoint("xt") or not _is_scalar(node):
            return None
        return "mixed" if len(needs) > 1 else "x" if "x" in needs else "t"

    def _products(self, node: Expression) -> list[Product]:
        if is_zero(node):
            return []
        if self.needs(node).isdisjoint("xt"):
            return [Product({}, node)]
        sort = self.sort_of(node)
        if sort not in ("x", "t") or isinstance(node, classes.Product):
            found = self._expanded(node)
            if found is None and "other" in self.needs(node):
                found = self._by_cases(node)
            if found is not None and len(found) <= _MOST_PRODUCTS:
                return [product for product in found if not is_zero(product.rest)]
        return [Product({sort: node}, ONE) if sort else Product({}, self._inside(node))]

    def _expanded(self, node: Expression) -> list[Product] | None:
        operands, products = node.ufl_operands, self.products
        if isinstance(node, classes.Sum):
            return [*products(operands[0]), *products(operands[1])]
        if isinstance(node, _LINEAR):
            parts = products(operands[0])
            return [p._replace(rest=rebuilt(node, [p.rest, *operands[1:]])) for p in parts]
        if isinstance(node, classes.ListTensor):
            zeros = [0 * entry for entry in operands]
            return [
                p._replace(rest=classes.ListTensor(*zeros[:n], p.rest, *zeros[n + 1 :]))
                for n, entry in enumerate(operands)
                for p in products(entry)
            ]
        if isinstance(node, _BILINEAR):
            return [
                _times(p, q, type(node)) for p, q in itertools.product(*map(products, operands))
            ]
        if isinstance(node, classes.Conditional):
            return self._chosen(*(unguarded(node) if self.sort_of(operands[0]) else operands))
        if isinstance(node, classes.Division) and (inverse := self._power(operands[1], -1)):
            return [_times(p, inverse, classes.Product) for p in products(operands[0])]
        if isinstance(node, classes.Division):
            inverse_parts = products(1 / operands[1]) if self.needs(operands[0]) else None
            pairs = itertools.product(products(operands[0]), inverse_parts or [])
            return inverse_parts and [_times(p, q, classes.Product) for p, q in pairs]
        if isinstance(node, classes.Power) and not self.needs(operands[1]):
            power = number(operands[1])
            raised = self._power(operands[0], int(power)) if power.is_integer() else None
            return [raised] if raised else None
        return None

    def _power(self, base: Expression, power: int) -> Product | None:
        """Return a whole power of a single product."""
        if len(parts := self.products(base)) != 1 or (parts[0].is_chosen and power < 0):
            return None
        if not parts[0].data and not self.needs(base).isdisjoint("xt"):
            return None

        def raised(factor: Expression) -> Expression:
            return 1 / factor if power == -1 else factor**power

        data = {sort: raised(datum) for sort, datum in parts[0].data.items()}
        return Product(data, raised(parts[0].rest), parts[0].is_chosen)

    def _chosen(self, test: Any, yes: Expression, no: Expression) -> list[Product]:
        return [
            functools.reduce(self._where, case, product)
            for branch, truth in ((yes, True), (no, False))
            for case in self._cases(test, truth)
            for product in self.products(branch)
        ]

    def _cases(self, test: Any, truth: bool) -> Iterator[list[tuple[Any, bool]]]:
        """Yield the ways, which exclude each other, in which its parts give a test a truth."""
        first, last = test.ufl_operands[0], test.ufl_operands[-1]
        is_and = isinstance(test, classes.AndCondition)
        if isinstance(test, classes.NotCondition):
            yield from self._cases(first, not truth)
        elif self.sort_of(test) in ("x", "t") or not (is_and or type(test) is classes.OrCondition):
            yield [(test, truth)]
        else:
            if truth != is_and:  # the first part decides
                yield from self._cases(first, truth)
            for p, q in itertools.product(self._cases(first, is_and), self._cases(last, truth)):
                yield p + q

    def _where(self, product: Product, case: tuple[Any, bool]) -> Product:
        (test, truth), sort = case, self.sort_of(case[0])

        def chosen(value: Expression, test: Any = test) -> Expression:
            return ufl.conditional(test, *(value, 0 * value)[:: 1 if truth else -1])

        if sort is None:
            return product._replace(rest=chosen(product.rest, self._inside(test)))
        data = {**product.data, sort: chosen(product.data.get(sort, ONE))}
        for other, datum in product.data.items():
            # Its roots and poles may be kept away by this very test.
            if other != sort and "mixed" in (sort, other) and may_be_nan(datum):
                data["mixed"] = chosen(data.pop(other) * data.pop(sort))
                break
        return Product(data, product.rest, is_chosen=True)

    def _by_cases(self, node: Expression) -> list[Product] | None:
        """Take a choice between values out of a function, as in u/(u + where(x < 1, 2, 3))."""
        choices = list(dict.fromkeys(self._choices(node)))
        if not 0 < len({unguarded(choice)[0] for choice in choices}) <= _MOST_CASES:
            return None
        test = unguarded(choices[0])[0]
        alike = [choice for choice in choices if unguarded(choice)[0] == test]
        try:
            yes, no = (substituted(node, {x: unguarded(x)[n] for x in alike}) for n in (1, 2))
        except ArithmeticError:
            return None
        return self._chosen(test, yes, no)

    def _choices(self, node: Expression) -> Iterator[Expression]:
        seen, stack = {node}, [node]
        while stack:
            part = stack.pop()
            if isinstance(part, classes.Conditional) and self.sort_of(part.ufl_operands[0]):
                sorts = {self.sort_of(branch) for branch in unguarded(part)[1:]}
                if sorts == {None} or self.sort_of(part) is None:
                    yield part
            elif not isinstance(part, classes.Derivative):
                fresh = [
                    x for x in part.ufl_operands if x not in seen and self.needs(x) & {"x", "t"}
                ]
                seen.update(fresh)
                stack += fresh

    def _replaced_inside(self, node: Expression) -> Expression:
        sort = None if isinstance(node, classes.Condition) else self.sort_of(node)
        if sort:
            return self._inner(node, sort)
        if isinstance(node, classes.Derivative) or self.needs(node).isdisjoint("xt"):
            return node
        return rebuilt(node, [*map(self._inside, node.ufl_operands)])


def joined(product: Product, factor: Expression) -> Expression:
    """Return a product's rest times what stands for its data."""
    value = factor * product.rest
    if product.is_chosen and may_be_nan(product.rest):
        return ufl.conditional(ufl.eq(factor, 0.0), ZERO * value, value)
    return value


def _is_scalar(node: Expression) -> bool:
    if isinstance(node, classes.Condition):
        return True
    return not (node.ufl_shape or node.ufl_free_indices)


def _times(p: Product, q: Product, multiply: Callable[..., Expression]) -> Product:
    data = {sort: p.data.get(sort, ONE) * q.data.get(sort, ONE) for sort in {**p.data, **q.data}}
    return Product(data, multiply(p.rest, q.rest), p.is_chosen or q.is_chosen)
