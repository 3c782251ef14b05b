"""Runs the trial paths, with long steps first: if those are stable, so are shorter ones."""

from collections.abc import Iterator
from dataclasses import replace

from ufl import classes

from spdefenics.model.expressions.formula import Formula
from spdefenics.planning.advice.case import Case, RunWarning
from spdefenics.planning.advice.growth import NOTABLE_GROWTH, about_growth, growth_rates
from spdefenics.planning.advice.instability import about_disturbances, about_kicks
from spdefenics.planning.advice.slopes import is_mild
from spdefenics.planning.advice.taming import about_taming
from spdefenics.stepping.kept import kept_bounds
from spdefenics.stepping.scheme import is_guarded
from spdefenics.stepping.trial import trial

CHECKS = (about_disturbances, about_kicks, about_taming)

_FIRST_STEPS, _FACTOR = 32, 8
_PROBES, _PROBES_IN_TIME = 128, 4096
_MOST_DOFS_FOR_HALVES = 100_000  # above this, half steps' factorisation may not fit in memory


def about_paths(case: Case) -> Iterator[RunWarning]:
    """Collective. Run trials with ever more steps, until one is stable or has the run's steps."""
    if case.problem.is_steady or is_guarded(case.settings, case.resolution.scheme):
        return
    if not case.settings.plain and kept_bounds(case.problem, case.settings, case.resolution):
        return  # a disturbance would cross the bounds, and the limiter reports for itself
    mesh, stated = case.mesh, case.resolution.steps
    layout = mesh.space.layout  # all ranks of a shared mesh must take the same branches
    fastest = layout.max(max(growth_rates(case).values(), default=0.0))
    explicit = [term.formula for term in mesh.of_role("drift", "noise")]
    if not fastest and layout.all(is_mild(case)):
        return
    if case.k * fastest > 1 and layout.any(any(about_growth(case))):  # that warning is enough
        return
    in_time = layout.any(any(_couples_time_and_state(case, formula) for formula in explicit))
    halves = layout.total * len(case.problem.unknowns) <= _MOST_DOFS_FOR_HALVES
    steps = stated if in_time else _FIRST_STEPS
    settings = replace(case.settings, failures="stop")  # a frozen path would look stable
    while True:
        steps = stated if 2 * steps > stated else steps
        coarse = replace(case, resolution=case.resolution.with_even_steps(steps))
        is_too_long = coarse.k * fastest > NOTABLE_GROWTH
        if steps == stated or not is_too_long:
            probes = min(_PROBES, steps if steps == stated else steps // 2)
            probes = _PROBES_IN_TIME if in_time else probes
            findings = trial(
                case.problem, settings, coarse.resolution, probes=probes, halves=halves
            )
            warnings = [warning for check in CHECKS for warning in check(coarse, findings)]
            has_cure = any(warning.cure for warning in warnings)
            is_sound = findings.failed_at is None and not layout.any(has_cure)
            if steps == stated or is_sound:
                yield from warnings
                return
        steps *= _FACTOR


def _couples_time_and_state(case: Case, formula: Formula) -> bool:
    """Say whether the derivative by an unknown may change with t, and so be large for a moment."""

    def varies(node: Formula) -> bool:
        return "t" in node.sources or bool(case.mesh.unknowns_in(node))

    return any(
        "t" in node.sources
        and case.mesh.unknowns_in(node)
        and node.head is not classes.Sum
        and (
            node.head not in (classes.Product, classes.Division) or all(map(varies, node.operands))
        )
        for node in formula.nodes
    )
