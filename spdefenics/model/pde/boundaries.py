"""Boundary conditions for lines. Dirichlet data hold an unknown, and a flux belongs to a line.

Where an unknown is held, one line gives way: the one in whose divergence it stands. So in the wave
du = v*dt, dv = laplace(u)*dt, u is either held or has the flux of the line of v.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

from spdefenics.model.coefficient import Coefficient
from spdefenics.model.entries import Entry, Share, read_conditions
from spdefenics.model.equation import Condition, Equation
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.pde.calculus import values_in
from spdefenics.model.pde.expansion import collapsed
from spdefenics.model.pde.headings import best_pairs
from spdefenics.model.pde.line import Line
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True)
class Pairing:
    """A line with the unknown that is held in its place. `conditions` divide the boundary.

    Plain conditions apply only if the line has a divergence, and plain `dirichlet` only if the
    unknown stands `under` it, or is the only one and has a slope. `diffused` has the unknowns
    whose gradients stand there. If the line `is_open`, its flux crosses every wall, and not only
    those that hold it.
    """

    line: Line
    held: str
    under: bool
    diffused: tuple[str, ...]
    conditions: tuple[Condition, ...]
    is_open: bool


class Named(NamedTuple):
    """The unknowns that a boundary holds by name, and those for whose lines it names a flux."""

    held: set[str]
    fluxes: set[str]


def named_in(entry: Entry) -> Named:
    """Return what a boundary's tables name."""
    tables = {key: value for key, value in entry.items() if isinstance(value, dict)}
    held = {*tables.pop("dirichlet", ())}
    return Named(held, {name for table in tables.values() for name in table})


def pair_up(
    lines: Sequence[Line],
    vocabulary: Vocabulary,
    boundaries: Mapping[str, Entry],
) -> list[Pairing]:
    """Return each line's pair."""
    orders = [line.orders for line in lines]
    # In dp = -div(v)*dt, v is the flux. Once p is held somewhere, v cannot be held in its place.
    carrying = [
        index
        for index, (line, order) in enumerate(zip(lines, orders, strict=True))
        if order and line.unknown not in order and 2 not in order.values()
    ]
    walls = [*map(named_in, boundaries.values())]
    named = {name for wall in walls for name in wall.held}
    if any(lines[index].unknown in named or len(orders[index]) > 1 for index in carrying):
        lines = list(lines)
        for index in carrying:
            fluxes = {shape: f for shape, f in lines[index].terms if shape.under is not None}
            lines[index], orders[index] = replace(lines[index], fluxes=fluxes), {}
    scores = [
        {
            # Each part of the sum outweighs all those after it. A wall that names both an unknown's
            # value and a line's flux, as a clamp does, shows that the two are no pair.
            name: 1e10 * (not any(name in w.held and line.unknown in w.fluxes for w in walls))
            + 1e3 ** order.get(name, 0)
            + (name == line.unknown)
            for name in vocabulary.unknowns
        }
        for line, order in zip(lines, orders, strict=True)
    ]
    pairs = []
    for line, order, held in zip(lines, orders, best_pairs(scores), strict=True):
        assert held is not None
        under = held in order or (len(lines) == 1 and held in line.slopes)
        shares = {name: _share(e, line, held, under) for name, e in boundaries.items()}
        carried = values_in(*(collapsed(*term)[1] for term in line.fluxes.items()))
        has_flux = any(share.keys() - {"dirichlet"} for share in shares.values())
        is_open = not has_flux and _is_of_pressure(line, carried, lines)
        (of_held,) = (other for other in lines if other.unknown == held)
        for name, entry in boundaries.items():
            # A flux or a velocity that is stated takes the place of the default condition.
            stated = _held_by_name(entry)
            rate = stated.get(line.unknown) if _drives(line, of_held) else None
            for unknown in carried & stated.keys():
                if isinstance(flux := entry.get("flux"), dict) and line.unknown in flux:
                    raise InputError(
                        f"{stated[unknown].key}: it states the flux of {line.unknown}, which this "
                        "boundary gives too. Keep one of them."
                    )
            if not shares[name] and (carried & stated.keys() or (rate and not rate.is_zero)):
                shares[name] = {"flux": vocabulary.coefficient("boundary", 0, "flux")}
        conditions = read_conditions(held, vocabulary, shares, held=held in order)
        diffused = tuple(name for name in order if order[name] == 2)
        pairs.append(Pairing(line, held, under, diffused, conditions, is_open))
    return pairs


def conditions_of(
    name: str, pairs: Sequence[Pairing], vocabulary: Vocabulary
) -> tuple[Condition, ...]:
    """Return where an unknown is held, and where its line has a flux."""
    (of_line,) = (pair for pair in pairs if pair.line.unknown == name)
    if of_line.held == name:
        return of_line.conditions
    (holding,) = (pair for pair in pairs if pair.held == name)
    zero = vocabulary.coefficient("boundary", 0, "dirichlet")
    # Where a velocity alone is held, its own line gives way, so that u goes on following it.
    by_part = {wall.part.name: wall for wall in of_line.conditions}
    held = []
    for wall in (wall for wall in holding.conditions if wall.dirichlet):
        beside = by_part.get(wall.part.name, by_part.get(None))
        is_alone = _drives(of_line.line, holding.line) and not (beside and beside.dirichlet)
        held.append(replace(wall, gives_way=None if is_alone else holding.line.unknown))
    if _is_rate_of(name, of_line, pairs):
        fixed = (wall.part for wall in of_line.conditions if wall.dirichlet)
        held += [Condition(part, {"dirichlet": zero}, of_line.held) for part in fixed]
    return (*held, *(wall for wall in of_line.conditions if not wall.dirichlet))


def _held_by_name(entry: Entry) -> Mapping[str, Coefficient]:
    """Return the Dirichlet data that an entry gives by unknown."""
    held = entry.get("dirichlet")
    return held if isinstance(held, dict) else {}


def _drives(line: Line, other: Line) -> bool:
    """Say whether a line is that of a velocity, as in du = v*dt, and the other that of u."""
    is_read = any(shape.value_of == line.unknown for shape in other.implicit)
    return bool(line.mass and other.mass) and is_read and not other.has_divergence


def _is_of_pressure(line: Line, carried: Set[str], lines: Sequence[Line]) -> bool:
    """Say whether a line is Stokes's div([u, v]) = 0: the `carried` unknowns diffuse, with its own
    unknown in their fluxes. Their boundary conditions then decide what crosses a wall."""
    flows = [other for other in lines if other.unknown in carried]
    is_viscous = all(flow.orders.get(flow.unknown) == 2 for flow in flows)
    return not line.mass and is_viscous and any(line.unknown in flow.orders for flow in flows)


def _is_rate_of(name: str, pair: Pairing, pairs: Sequence[Pairing]) -> bool:
    """Say whether `name` is 0 wherever its line gives way, as the rate of an unknown at rest."""
    (line,) = (other.line for other in pairs if other.line.unknown == pair.held)
    terms = [(shape.under, shape.value_of) for shape in line.implicit]
    at_rest = not any(wall.dirichlet and wall.dirichlet.reads.t for wall in pair.conditions)
    is_rate = list(line.mass) == [pair.held] and terms == [(None, name)]
    return at_rest and is_rate and not (line.explicit or line.noise)


def _share(entry: Entry, line: Line, held: str, under: bool) -> Share:
    share = {}
    for key, value in entry.items():
        if isinstance(value, dict):
            if (name := held if key == "dirichlet" else line.unknown) in value:
                share[key] = value[name]
        elif under if key == "dirichlet" else line.has_divergence:
            share[key] = value
    return share


def check_all_apply(pairs: Sequence[Pairing], boundaries: Mapping[str, Entry]) -> None:
    """Refuse a condition that no line and no unknown takes."""
    diverging = [pair.line.unknown for pair in pairs if pair.line.has_divergence]
    for entry in boundaries.values():
        for key, value in entry.items():
            if isinstance(value, Coefficient):
                if key != "dirichlet" and value.is_zero:  # as where a viscosity is set to 0
                    continue
                if not (any(pair.under for pair in pairs) if key == "dirichlet" else diverging):
                    raise InputError(
                        f"{value.key}: no unknown stands under laplace, or alone under div, so "
                        "none takes a condition that does not name it. Write a table by unknown."
                    )
            elif key != "dirichlet":
                for name in sorted(value.keys() - {*diverging}):
                    others = f" Key it by the line that has: {', '.join(diverging)}."
                    raise InputError(
                        f"{value[name].key}: the line of {name} has no div or laplace, and so no "
                        f"flux.{others if diverging else ''}"
                    )


def check_walls_decide(pairs: Sequence[Pairing]) -> None:
    """Refuse to hold T in dH = laplace(T)*dt if a step's matrix cannot tell H from it there."""
    is_held = {pair.held: any(wall.dirichlet for wall in pair.conditions) for pair in pairs}
    evolving = {pair.line.unknown for pair in pairs if pair.line.mass}
    for pair in pairs:
        line, other = pair.line, pair.held
        if line.mass or other not in evolving or is_held[other] or not is_held[line.unknown]:
            continue
        linear = {shape.linear.unknown for shape in line.implicit if shape.linear}
        if other in line.unknowns - linear:
            line.source.refuse(
                f"Where {line.unknown} is held, a step finds {other} from this line's linear "
                f"terms, and none has it. Lend it a linear part of the largest slope: for "
                f"{line.unknown} = f({other}) with the slope 1, write {line.unknown} = {other} + "
                f"explicit(f({other}) - {other})."
            )


def warnings_about_owners(pairs: Sequence[Pairing], equations: Iterable[Equation]) -> Iterator[str]:
    """Warn of a clamp with a flux other than 0, which may be meant for another line."""
    static = {p.line.unknown for p in pairs if not (p.line.mass or p.line.unknown in p.diffused)}
    fed = {equation.name for equation in equations if equation.letters("flux")}
    for pair in pairs:
        name, others = pair.line.unknown, {*pair.diffused}
        is_crosswise = pair.line.heading.names_it and len(others) == 1 and name not in others
        if is_crosswise and {name, *others} <= static and fed & {name, *others}:
            (other,) = others
            yield (
                f"{pair.line.source.key}: with {name} alone on its left, this is the line of "
                f"{name}, and takes that one's flux. To make it the line of {other}, which it "
                f"diffuses, start it with the divergence, as in -laplace({other}) = ..."
            )
