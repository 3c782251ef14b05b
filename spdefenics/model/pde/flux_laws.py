"""A balance and a flux law, du = -div(J)*dt with J = -grad(u), are one equation of second order.

The law is put into the balance, so that u diffuses and takes the boundary's conditions. J keeps its
line. Solved apart, on one element, the two would leave a zigzag from node to node undamped.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from spdefenics.model.expressions.operations import Node, Tree, names_in
from spdefenics.model.pde.calculus import minus, over, plus, times
from spdefenics.model.pde.expansion import Shape, Terms, collapsed
from spdefenics.model.pde.line import Line, Splitter


def given_by(line: Line, unknown_of: Mapping[str, str]) -> set[str]:
    """Return the unknowns that a line without dt could give point by point: it has no slope of
    theirs, and no divergence."""
    if line.mass or line.has_divergence:
        return set()
    return line.unknowns(unknown_of) - line.slopes(unknown_of)


def definitions(lines: Sequence[Line], unknown_of: Mapping[str, str]) -> dict[str, Tree]:
    """Return each such line, solved for its own unknown's linear term."""
    found = {}
    for line in (line for line in lines if line.unknown in given_by(line, unknown_of)):
        if own := [factor for shape, factor in line.terms if shape.linear == line.unknown]:
            rest = [collapsed(*term)[1] for term in line.terms if term[0].linear != line.unknown]
            found[line.unknown] = over(minus(plus(*rest)), plus(*own))
    return found


def resolved(defined: Mapping[str, Tree]) -> dict[str, Tree]:
    """Return definitions with those that they use written out. Any in a circle are left out."""
    pending, found = dict(defined), dict[str, Tree]()
    while ready := [n for n, tree in pending.items() if names_in(tree) & pending.keys() <= {n}]:
        found |= {name: _substituted(pending.pop(name), found) for name in ready}
    return found


def with_flux_laws(
    lines: Sequence[Line], splitter: Splitter, held: Sequence[Collection[str]]
) -> list[Line]:
    """Return the lines, with each flux law put into those that take its divergence.

    `held` has, for each boundary, the unknowns that it holds by name.
    """
    unknown_of = splitter.unknown_of
    typed = definitions(lines, unknown_of)
    whole = resolved(typed)

    def slopes(tree: Tree) -> set[str]:
        return {unknown_of[name] for name in names_in(tree) if unknown_of.get(name, name) != name}

    # Beside a line that diffuses h, q = -grad(h) is a velocity, and no flux law of its own.
    diffused = {n for line in lines for n, order in line.orders(unknown_of).items() if order == 2}
    potentials = {*unknown_of.values()} - diffused - {n for n in whole if slopes(whole[n])}
    laws = {name: law for name, law in whole.items() if slopes(law) & potentials}
    # A flux that is held together with its potential starts a problem of first order.
    for names in held:
        laws = {n: law for n, law in laws.items() if n not in names or not slopes(law) & {*names}}

    balances = [
        line
        for line in lines
        if line.unknown not in whole and line.orders(unknown_of).get(line.unknown) != 2
    ]
    fluxes = {name for line in balances for name in line.orders(unknown_of)}
    for line in lines:
        is_law = line.unknown in given_by(line, unknown_of) and line.slopes(unknown_of) & potentials
        if is_law and line.unknown in fluxes - typed.keys():
            line.source.refuse(
                f"A flux law needs a term that is linear in {line.unknown}. Multiply out, as in "
                f"{line.unknown} + {line.unknown}*abs({line.unknown}) = -grad(u)."
            )
    # What a flux comes to, in the names that some boundary holds.
    named = {name for names in held for name in names}
    of_named = [resolved({n: law for n, law in typed.items() if n != name}) for name in named]
    return [
        _with_laws(line, laws, of_named, splitter) if line in balances else line for line in lines
    ]


def _with_laws(
    line: Line, laws: Mapping[str, Tree], of_named: Sequence[Mapping[str, Tree]], splitter: Splitter
) -> Line:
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
    for shape, factor in [*fluxes.items()]:
        flux = collapsed(shape, factor)[1]
        for inner in (_substituted(flux, written_out) for written_out in of_named):
            if strains := names_in(inner) & laws.keys() - names_in(flux):  # as e is in s = 2*e
                fluxes[shape._replace(linear=None, needs=(str(shape.linear), *strains))] = inner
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
