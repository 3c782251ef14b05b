"""What u0 means for an unknown with no time derivative."""

from collections.abc import Iterable, Mapping, Sequence

from spdefenics.model.coefficient import Coefficient
from spdefenics.model.expressions.operations import names_in
from spdefenics.model.letters import Entry
from spdefenics.model.pde.line import Line
from spdefenics.runtime.errors import InputError


def read_starts(
    lines: Sequence[Line],
    unknown_of: Mapping[str, str],
    entries: Iterable[Entry],
    doubts: list[str],
) -> dict[str, str]:
    """Return, for each such unknown whose u0 is a true start, the one whose start follows from it.

    That one has a time derivative and no u0. `entries` are the equation's and the regions'.
    """
    evolving = {line.unknown for line in lines if line.mass}
    named: dict[str, Coefficient] = {}
    open_names = set(evolving)
    for u0 in (entry["u0"] for entry in entries if "u0" in entry):
        if isinstance(u0, dict):
            named |= {n: value for n, value in u0.items() if n not in named or not value.is_zero}
        elif not u0.is_zero:
            open_names.clear()
            doubts += _whose_start(u0, lines, unknown_of)
    open_names -= named.keys()
    static = {line.unknown for line in lines} - evolving
    in_factors = (name for line in lines if not line.mass for name in _in_factors(line))
    is_iterated = not static.isdisjoint(map(unknown_of.get, in_factors))

    starts: dict[str, str] = {}
    for line in lines:
        if not evolving or line.mass or line.unknown not in named:
            continue
        name, u0, held = line.unknown, named[line.unknown], line.unknowns(unknown_of)
        needs_guess = line.has_divergence and name in map(unknown_of.get, _in_factors(line))
        if not (partners := sorted(held & open_names)) or needs_guess:
            if not (is_iterated or u0.is_zero):
                doubts.append(
                    f"{u0.key}: it has no effect, since the line of {name} has no dt and so gives "
                    f"{name} at t = 0 too. Leave it out."
                )
            continue
        partner = partners[0]
        is_plain = partner not in line.slopes(unknown_of)
        is_known = held - {partner} <= evolving - open_names | named.keys()
        if is_plain and is_known and partner not in starts.values():
            starts[name] = partner
        elif not u0.is_zero:
            raise InputError(
                f"{u0.key}: {name} has no time derivative, and its line does not tell from this "
                f"how {' and '.join(partners)} should start. State u0 for "
                f"{' and '.join(partners)}, as 0 if that is meant."
            )
    return starts


def _whose_start(
    u0: Coefficient, lines: Sequence[Line], unknown_of: Mapping[str, str]
) -> list[str]:
    """Doubt a plain u0 if the unknown that is called u is not one of those that it starts."""
    evolving = {line.unknown for line in lines if line.mass}
    own = (line for line in lines if line.unknown == "u" and not line.mass)
    return [
        f"{u0.key}: it starts {other}, and not u, whose line has no dt. Say which is meant, as "
        f"u0 = {{ u = ... }} or u0 = {{ {other} = ... }}."
        for line in own
        for other in sorted(line.unknowns(unknown_of) & evolving)[:1]
    ]


def _in_factors(line: Line) -> set[str]:
    """Return the names that the line's matrix does not simply multiply."""
    return {name for _, factor in line.terms for name in names_in(factor)}
