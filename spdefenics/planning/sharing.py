"""What a run whose ranks share the mesh cannot do. Each is refused by name, before any work."""

from collections.abc import Iterator, Mapping

from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.observers.observable import Observable
from spdefenics.planning.plan import noises
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import WORLD
from spdefenics.runtime.team import cannot_share
from spdefenics.schemes.registry import SCHEMES


def require_sharing(
    problem: Problem, settings: Settings, observables: Mapping[str, Observable], *also: str
) -> None:
    """Refuse what does not go with `ranks_per_sample`; the study names what `also` does not."""
    if (size := settings.ranks_per_sample) == 1:
        return
    for obstacle in (*also, *_obstacles(problem, settings, observables)):
        raise cannot_share(obstacle)
    if WORLD.size % size:
        raise InputError(
            f"run.ranks_per_sample: it is {size}, which does not divide the {WORLD.size} "
            f"rank{'s' * (WORLD.size > 1)} of this run. Start it with mpirun -n {size}, or a "
            "multiple of that."
        )


def _obstacles(
    problem: Problem, settings: Settings, observables: Mapping[str, Observable]
) -> Iterator[str]:
    yield from (each.key(0) for each in problem.bounds.values())
    if settings.scheme not in SCHEMES:
        yield "a scheme of your own"
    if settings.failures == "censor":
        yield 'run.failures = "censor"'
    if settings.keep_final:
        yield "run.keep_final"
    if not problem.static_reads.unknowns.isdisjoint(problem.static_unknowns):
        yield "a nonlinear line without dt in equation.pde"
    for noise in noises(problem).values():
        if not noise.can_be_shared:
            yield f'{noise.key}.kind = "{noise.kind}"'
    for name, observable in observables.items():
        if not observable.can_be_shared:
            yield f"observe.{name} ({next(iter(observable.table()))})"
