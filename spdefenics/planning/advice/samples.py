"""Error bars that are too sure: a heavy tail, or an event that the samples hardly saw."""

from collections.abc import Iterator

from spdefenics.blocks.block import Array
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.placeholders import Reads
from spdefenics.model.problem import Problem
from spdefenics.observers.observable import Observable
from spdefenics.planning.plan import noises
from spdefenics.sampling import reliability
from spdefenics.sampling.reliability import Flaw


def flaw_of(
    problem: Problem,
    observable: Observable,
    samples: Array,
    count: int | None = None,
    effective: float | None = None,
) -> Flaw | None:
    """Say why a random problem's observable has no sound standard error, as `reliability.flaw`."""
    flaw = reliability.flaw(samples, count=count, effective=effective)
    return None if flaw == "never seen" and _may_be_fixed(problem, observable) else flaw


def about_samples(name: str, flaw: Flaw, count: int) -> str:
    """Return the warning for an observable with a flaw."""
    if flaw == "never seen":
        return (
            f"observe.{name}: all {count:,} samples gave the same value, so it has no error bar. "
            "If it waits for a rare event, that may still have a chance of up to "
            f"{reliability.chance_of_the_unseen(count):.2g}. Raise run.samples."
        )
    if flaw == "rare event":
        return (
            f"observe.{name}: its mean rests on a rare event, which {count:,} samples saw too "
            "seldom for a standard error. Raise run.samples until ten or more see it."
        )
    return (
        f"observe.{name}: its tail is too heavy for {count:,} samples. A few dominate, so the true "
        "mean may lie many standard errors away. Raise run.samples a hundredfold, or use its "
        "quantiles or its logarithm."
    )


def about_errors(errors: Array, count: int) -> Iterator[str]:
    """Yield a warning if a level's strong error rests on a few of its samples.

    The same paths dominate every level, so a rate tolerates a heavier tail than a mean does. The
    test is therefore made on the errors' square roots.
    """
    if reliability.flaw(errors**0.5, count=count) in ("heavy tail", "rare event"):
        yield (
            f"A few of the {count:,} paths dominate the errors, so these may lie many standard "
            "errors from the true ones, and the rates too. Raise run.samples, or shorten T."
        )


def _may_be_fixed(problem: Problem, observable: Observable) -> bool:
    """Say whether equal samples have a plain cause.

    Either no randomness reaches the observable, or it reads an unknown where Dirichlet data or u0
    can fix it.
    """
    table = observable.stated
    stated = [value.reads for value in table.values() if isinstance(value, Coefficient)]
    if "at" in table:  # a point value names its unknown, and has no expression
        stated.append(Reads(unknowns=frozenset([table["of"]])))
    if not stated:
        return False
    reads = Reads.union(stated)
    is_plain = not reads.without("x", "t", "data", "grad", "unknowns")
    if is_plain and reads.unknowns.isdisjoint(_reached(problem)):
        return True
    always_moves = all(noises(problem)[name].gaussian for name in problem.drivers)
    is_driven = not reads.without("unknowns") and reads.unknowns <= _driven(problem)
    return observable.is_local and always_moves and is_driven


def _driven(problem: Problem) -> set[str]:
    """Return the unknowns whose own equation holds a noise or a random input."""
    return {
        name
        for name, equation in problem.equations.items()
        if equation.reads.noises or equation.reads.random
    }


def _reached(problem: Problem) -> set[str]:
    """Return the unknowns that randomness reaches, if only through others."""
    if problem.integrals:  # they may hold any unknown
        return set(problem.unknowns)
    reached = _driven(problem)
    for _ in problem.unknowns:
        for name, equation in problem.equations.items():
            if reached & (equation.reads.arguments | equation.reads.unknowns):
                reached.add(name)
    return reached
