"""A balance and a flux law, du = -div(J)*dt with J = -grad(u), are one equation of second order.

The law is put into the balance, so that u diffuses and takes the boundary's conditions. J keeps its
line. Solved apart, on one element, the two would leave a zigzag from node to node undamped.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from spdefenics.model.expressions.operations import Node, Tree, names_in
from spdefenics.model.pde.calculus import minus, over, plus, times
from spdefenics.model.pde.expansion import Shape, Terms, collapsed
from spdefenics.model.pde.line import Line, Splitter


def defined_by(line: Line, unknown_of: Mapping[str, str]) -> set[str]:
    """Return the unknowns that a line without dt gives at each point by a mere division."""
    if line.mass or line.has_divergence:
        return set()
    linear = {shape.linear for shape in line.implicit} & {*unknown_of.values()}
    others = {name for shape, factor in line.terms for name in names_in(factor)}
    others |= {str(shape.linear) for shape in line.implicit if shape.linear not in linear}
    return {str(name) for name in linear} - {unknown_of.get(name) for name in others}


def with_flux_laws(lines: Sequence[Line], splitter: Splitter) -> list[Line]:
    """Return the lines, with each flux law put into those that take its divergence."""
    unknown_of = splitter.unknown_of
    definitions = _definitions(lines, unknown_of)
    diffused = {n for line in lines for n, order in line.orders(unknown_of).items() if order == 2}
    # Beside a line that diffuses h, q = -grad(h) is a velocity, and no flux law of its own.
    undiffused = {*unknown_of.values()} - diffused - definitions.keys()
    gradients = {name for name, of in unknown_of.items() if name != of and of in undiffused}
    laws = {n: law for n, law in definitions.items() if not names_in(law).isdisjoint(gradients)}
    return [
        line
        if line.unknown in definitions or line.orders(unknown_of).get(line.unknown) == 2
        else _with_laws(line, laws, splitter)
        for line in lines
    ]


def _definitions(lines: Sequence[Line], unknown_of: Mapping[str, str]) -> dict[str, Tree]:
    """Return what the lines define, in terms of the unknowns that none defines."""
    pending: dict[str, Tree] = {}
    for line in lines:
        if line.unknown in defined_by(line, unknown_of):
            own = [factor for shape, factor in line.terms if shape.linear == line.unknown]
            rest = [collapsed(*term)[1] for term in line.terms if term[0].linear != line.unknown]
            pending[line.unknown] = over(minus(plus(*rest)), plus(*own))
    found: dict[str, Tree] = {}
    while ready := [name for name, tree in pending.items() if names_in(tree).isdisjoint(pending)]:
        found |= {name: _substituted(pending.pop(name), found) for name in ready}
    return found


def _with_laws(line: Line, laws: Mapping[str, Tree], splitter: Splitter) -> Line:
    slopes = {
        component: (name, axis)
        for name in laws
        for axis, component in enumerate(splitter.gradients[name])
    }
    axes = range(len(splitter.gradients[line.unknown]))

    def divergence(axis: int, flux: Tree) -> Tree:
        return Node("div", tuple(_substituted(flux, laws) if i == axis else 0.0 for i in axes))

    taken: dict[Shape, Tree] = {}
    fluxes: Terms = {}
    for shape, factor in line.terms:
        flux = collapsed(shape, factor)[1]
        if shape.under is not None and not names_in(flux).isdisjoint(laws):
            taken[shape], fluxes[shape] = divergence(shape.under, flux), factor
        elif shape.under is None and shape.linear in slopes:  # grad(J)[0] is a divergence too
            name, axis = slopes[shape.linear]
            taken[shape] = times(factor, divergence(axis, name))
            fluxes[shape._replace(under=axis, linear=name)] = factor
    if not taken:
        return line
    implicit, explicit = (
        {shape: factor for shape, factor in terms.items() if shape not in taken}
        for terms in (line.implicit, line.explicit)
    )
    rest = replace(line, implicit=implicit, explicit=explicit, fluxes=fluxes)
    return splitter.extended(rest, plus(*taken.values()))


def _substituted(tree: Tree, values: Mapping[str, Tree]) -> Tree:
    if isinstance(tree, Node) and not tree.names.isdisjoint(values):
        return Node(tree.operation, tuple(_substituted(part, values) for part in tree.operands))
    return values.get(tree, tree) if isinstance(tree, str) else tree
