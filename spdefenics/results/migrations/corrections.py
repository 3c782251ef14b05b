"""Stored runs whose method was wrong. They open, but neither resume nor replay."""

from collections.abc import Iterator

from spdefenics.fem.terms.openings import may_let_in
from spdefenics.model.pde.calculus import values_in
from spdefenics.model.placeholders import is_zero
from spdefenics.model.problem import Problem
from spdefenics.results.record import Record

REVISION = 1  # in every new record. Raise it with each correction that changes a run's numbers.
_ALIKE = 1e6  # the ratio of two unknowns' sizes up to which one norm served both


def stored_fault(problem: Problem, record: Record, *, observed: bool = True) -> str | None:
    """Return what was wrong with a stored run of a problem, if anything. Unless it is `observed`,
    only its paths count."""
    if record["revision"] >= REVISION:
        return None
    faults = [*_in_lines(problem), *_in_norms(problem, record), *_at_inlets(problem)]
    faults += _in_flows(problem, record, observed=observed)
    faults += _on_one_cell(problem, record) if observed else ()
    return f"version 2.0.0 or earlier {faults[0]} (see CHANGELOG.md)" if faults else None


def other_cause(key: str, record: Record) -> str:
    """Return a clause on why a key may differ from a stored run's although the call is the same."""
    if record["revision"] < REVISION and (key == "domain" or key.startswith("data.")):
        return ", or version 2.0.0 or earlier misread a file (see CHANGELOG.md)"
    if record["revision"] < REVISION and key == "converge.schemes":
        return ", or version 2.0.0 recorded only their labels, and those differ"
    return ""


def _in_lines(problem: Problem) -> Iterator[str]:
    if "pde" not in problem.describe():
        return
    statement = problem.statement
    if any(pair.line.fluxes for pair in statement.pairs):
        yield "held the flux on the boundary, in place of the unknown that it moves"
    for entry in problem.describe().get("boundary", {}).values():
        held = entry["dirichlet"] if isinstance(entry.get("dirichlet"), dict) else {}
        for pair in statement.pairs:
            is_wave = pair.line.mass and problem.equations[pair.held].evolves
            if is_wave and pair.held not in held and held.get(pair.line.unknown):
                yield f"held {pair.held} on the boundary, in place of its velocity"
    for name in problem.starts:
        yield f"left out the u0 of {name}"
    for line in statement.lines.values() if problem.is_steady else ():
        equation = problem.equations[line.unknown]
        is_sealed = not (equation.letters("robin") or any(c.dirichlet for c in equation.conditions))
        if (
            is_sealed
            and statement.only_moves(line.unknown)
            and line.unknown in values_in(*line.under_div)
        ):
            yield f"left out the total of {line.unknown}"
    noises = [*(driver.noise for driver in problem.drivers.values()), *problem.random.values()]
    has_spectrum = any(
        getattr(n, "operator", "") == "problem" and n.describe().get("r") != 0 for n in noises
    )
    for typed, line in zip(statement.typed, statement.lines.values(), strict=True):
        if typed == line:
            continue
        equation = problem.equations[line.unknown]
        has_noise = any(t.role == "noise" and t.on_boundary for t in equation.terms)
        is_moved = typed.heading != line.heading and any(w.fluxes for w in statement.walls)
        if is_moved or has_noise or equation.letters("flux", "robin"):
            yield f"gave the flux of {line.unknown} the wrong sign, or the wrong line"
        if has_spectrum and statement.operators[line.unknown].letters("a")[0].identity != 1:
            yield f"took the Laplacian for the spectrum of the line of {line.unknown}"


def _in_norms(problem: Problem, record: Record) -> Iterator[str]:
    sizes = [max(map(abs, problem.typical_values[name]), default=1) for name in problem.unknowns]
    is_coupled = any(equation.coupled_with for equation in problem.equations.values())
    scheme = record["settings"]["scheme"]
    is_iterated = scheme == "midpoint" or record["solver"]["kind"] != "direct"
    is_iterated |= not problem.static_reads.unknowns.isdisjoint(problem.static_unknowns)
    mixes = is_iterated or (
        is_coupled and (problem.static_unknowns or scheme not in ("euler", "auto"))
    )
    if mixes and max(sizes) > _ALIKE * min(sizes):
        yield "measured unknowns of very different sizes by one norm"


def _in_flows(problem: Problem, record: Record, *, observed: bool) -> Iterator[str]:
    observe = record["observe"] if observed else {}
    outflows = [v["of"] for v in observe.values() if isinstance(v, dict) and "outflow" in v]
    for name, equation in problem.equations.items():
        terms = [term for term in equation.terms if is_zero(term.flux)]
        if (
            any(t.reads.grad for t in terms if t.label not in ("m", "b", "c"))
            or any(t.differentiates and not t.label for t in terms)
            or any(name in b.reads.unknowns for b in equation.letters("b"))
            or (name in problem.static_unknowns and _was_negated(problem, name))
        ):
            if name in outflows:
                yield f"miscounted the flow in the outflow of {name}"
            if any(condition.is_total for condition in equation.conditions):
                yield f"left a velocity out of the total_flux of {name}"


def _at_inlets(problem: Problem) -> Iterator[str]:
    for name, equation in problem.equations.items():
        if may_let_in(problem, equation):
            yield f"held {name} where its flow leaves, or gave it no data where that enters"


def _on_one_cell(problem: Problem, record: Record) -> Iterator[str]:
    if problem.domain.cells > 1 or record["settings"]["refine"]:
        return
    plain = {None, *problem.unknowns, *record["observe"]}
    for name, entry in record["observe"].items():
        if isinstance(entry, dict) and {*map(entry.get, ("max", "min", "probability"))} - plain:
            yield f"added up the nodes of the mesh's one cell in {name}"


def _was_negated(problem: Problem, unknown: str) -> bool:
    place = problem.unknowns.index(unknown)
    return problem.statement.typed[place] != problem.statement.lines[unknown]
