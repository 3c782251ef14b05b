"""Statements that are valid, but may not say what was meant."""

from collections.abc import Iterator

from spdefenics.planning.advice.case import Case


def about_statement(case: Case) -> Iterator[str]:
    """Warn of names that hide others, periodicity that is not used, and a g left at its default."""
    problem = case.problem
    yield from problem.warnings
    if problem.domain.ignores_periodicity:
        yield (
            "domain.periodic: the mesh file declares periodic boundaries, but they are used as "
            "ordinary ones. Set periodic = true to glue them, or false to keep them apart."
        )
    for equation in problem.equations.values():
        keys = [g.key for g in equation.letters("g") if g.key.startswith("region.")]
        rest = equation.letter("g", equation.regions[-1].part)
        if keys and rest and rest.key == "equation.g" and "g" not in problem.describe():
            yield (
                f"{keys[0]}: outside that region g keeps its default, 1. State equation.g, as 0 "
                "for noise in the region alone."
            )
