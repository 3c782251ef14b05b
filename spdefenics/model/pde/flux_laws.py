"""A balance and a flux law, du = -div(J)*dt with J = -grad(u), are one equation of second order.

The law is put into the balance, so that u diffuses and takes the boundary's conditions. J keeps its
line. Solved apart, on one element, the two would leave a zigzag from node to node undamped.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from spdefenics.model.expressions.arithmetic import ZERO, minus, plus, substituted, times
from spdefenics.model.pde.calculus import operands_in, slopes_in, values_in
from spdefenics.model.pde.expansion import Factors, Shape, collapsed
from spdefenics.model.pde.line import Line, Splitter
from spdefenics.model.placeholders import Expression

type Laws = Mapping[str, Expression]  # what each of some unknowns is equal to


def given_by(line: Line) -> set[str]:
    """Return the unknowns that a line without dt could give point by point: it has no slope of
    theirs, and no divergence."""
    return set() if line.mass or line.has_divergence else line.unknowns - line.slopes


def definitions(lines: Sequence[Line]) -> Laws:
    """Return each such line, solved for its own unknown's linear term."""
    solved = {}
    for line in (line for line in lines if line.unknown in given_by(line)):
        if linear := [factor for shape, factor in line.terms if shape.value_of == line.unknown]:
            rest = [collapsed(*term)[1] for term in line.terms if term[0].value_of != line.unknown]
            solved[line.unknown] = minus(plus(*rest)) / plus(*linear)
    return solved


def resolved(defined: Laws) -> Laws:
    """Return definitions with those that they use written out. Any in a circle are left out."""
    pending, done = dict(defined), dict[str, Expression]()
    while ready := [n for n, law in pending.items() if values_in(law) & pending.keys() <= {n}]:
        done |= {name: _written_out(pending.pop(name), done) for name in ready}
    return done


def with_flux_laws(
    lines: Sequence[Line], splitter: Splitter, held: Sequence[Collection[str]]
) -> list[Line]:
    """Return the lines, with each flux law put into those that take its divergence.

    `held` has, for each boundary, the unknowns that it holds by name.
    """
    typed = definitions(lines)
    whole = resolved(typed)
    # Beside a line that diffuses h, q = -grad(h) is a velocity, and no flux law of its own.
    diffused = {name for line in lines for name, order in line.orders.items() if order == 2}
    potentials = (
        {*splitter.vocabulary.unknowns} - diffused - {n for n in whole if slopes_in(whole[n])}
    )
    laws = {name: law for name, law in whole.items() if slopes_in(law) & potentials}
    # A flux that is held together with its potential starts a problem of first order.
    for names in held:
        laws = {
            n: law for n, law in laws.items() if n not in names or not slopes_in(law) & {*names}
        }

    balances = [
        line for line in lines if line.unknown not in whole and line.orders.get(line.unknown) != 2
    ]
    fluxes = {name for line in balances for name in line.orders}
    for line in lines:
        is_law = line.unknown in given_by(line) and line.slopes & potentials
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


def _with_laws(line: Line, laws: Laws, of_named: Sequence[Laws], splitter: Splitter) -> Line:
    symbols = splitter.vocabulary.placeholders

    def divergence(axis: int, flux: Expression) -> Expression:
        parts = [_written_out(flux, laws) if i == axis else ZERO for i in range(len(symbols.x))]
        return splitter.notation.divergence(parts)

    taken: Factors = {}
    fluxes: Factors = {}
    for shape, factor in line.terms:
        flux, linear = collapsed(shape, factor)[1], shape.linear
        if shape.under is not None:
            if values_in(flux) & laws.keys():
                taken[shape], fluxes[shape] = divergence(shape.under, flux), factor
        elif linear and linear.axis is not None and linear.unknown in laws:  # as grad(J)[0] is
            value = linear._replace(axis=None, expression=symbols.u[linear.unknown])
            taken[shape] = times(factor, divergence(linear.axis, value.expression))
            fluxes[shape._replace(under=linear.axis, linear=value)] = factor
    if not taken:
        return line
    for shape, factor in [*fluxes.items()]:
        flux = collapsed(shape, factor)[1]
        for inner in (_written_out(flux, others) for others in of_named):
            if strains := values_in(inner) & laws.keys() - values_in(flux):  # as e is in s = 2*e
                fluxes[Shape(under=shape.under, needs=frozenset([shape.linear, *strains]))] = inner
    implicit, explicit = (
        {shape: factor for shape, factor in terms.items() if shape not in taken}
        for terms in (line.implicit, line.explicit)
    )
    rest = replace(line, implicit=implicit, explicit=explicit, fluxes=fluxes)
    return splitter.extended(rest, plus(*taken.values()))


def _written_out(expression: Expression, laws: Laws) -> Expression:
    values = (operand for operand in operands_in(expression) if operand.axis is None)
    return substituted(
        expression, {v.expression: laws[v.unknown] for v in values if v.unknown in laws}
    )
