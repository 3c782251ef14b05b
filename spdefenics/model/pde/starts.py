"""What u0 means for an unknown with no time derivative."""

from collections.abc import Sequence

from spdefenics.model.coefficient import Coefficient
from spdefenics.model.entries import Entries
from spdefenics.model.pde.calculus import operands_in
from spdefenics.model.pde.line import Line
from spdefenics.runtime.errors import InputError


def read_starts(lines: Sequence[Line], entries: Entries, warnings: list[str]) -> dict[str, str]:
    """Return, for each such unknown whose u0 is a true start, the one whose start follows from it.

    That one has no u0, and a time derivative or else a line that leads on to one.
    """
    evolving = {line.unknown for line in lines if line.mass}
    named: dict[str, Coefficient] = {}
    open_names = set(evolving)
    for u0 in entries.stated("u0"):
        if isinstance(u0, dict):
            named |= {n: value for n, value in u0.items() if n not in named or not value.is_zero}
        elif not u0.is_zero:
            open_names.clear()
            warnings += _whose_start(u0, lines)
    open_names -= named.keys()
    by_name = {line.unknown: line for line in lines if not line.mass}

    def open_behind(name: str, passed: frozenset[str]) -> set[str]:
        """Return the unknowns in a line that have no start, or that lead to one that has none."""
        held = by_name[name].unknowns - passed
        further = held & by_name.keys() - named.keys()
        return held & open_names | {n for n in further if open_behind(n, passed | further)}

    starts: dict[str, str] = {}
    for given, u0 in named.items() if evolving else ():
        name, passed = given, frozenset([given])
        if given in by_name and not open_behind(given, passed):
            is_iterated = by_name.keys() & _in_factors(by_name[given])
            if not (is_iterated or u0.is_zero):
                warnings.append(
                    f"{u0.key}: it has no effect, since the line of {given} has no dt and so gives "
                    f"{given} at t = 0 too. Leave it out."
                )
        while name in by_name and (partners := sorted(open_behind(name, passed))):
            line, partner = by_name[name], partners[0]
            is_known = line.unknowns - {partner} <= evolving - open_names | named.keys() | passed
            if partner in {*line.slopes, *starts.values()} or not is_known:
                if u0.is_zero:
                    break
                raise InputError(
                    f"{u0.key}: {given} has no time derivative, and the lines do not tell from "
                    "this how the others should start. State u0 for "
                    f"{' and '.join(sorted(open_names))}, as 0 if that is meant."
                )
            starts[name], name, passed = partner, partner, passed | {partner}
    return starts


def _whose_start(u0: Coefficient, lines: Sequence[Line]) -> list[str]:
    """Warn of a plain u0 if the unknown that is called u is not one of those that it starts."""
    evolving = {line.unknown for line in lines if line.mass}
    static = (line for line in lines if line.unknown == "u" and not line.mass)
    return [
        f"{u0.key}: it starts {other}, and not u, whose line has no dt. Say which is meant, as "
        f"u0 = {{ u = ... }} or u0 = {{ {other} = ... }}."
        for line in static
        for other in sorted(line.unknowns & evolving)[:1]
    ]


def _in_factors(line: Line) -> set[str]:
    """Return the unknowns that the line's matrix does not simply multiply."""
    return {operand.unknown for operand in operands_in(*(factor for _, factor in line.terms))}
