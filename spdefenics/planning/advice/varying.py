"""Growth from coefficients that depend on the unknowns or on the sample."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spdefenics.blocks.block import LANES
from spdefenics.model.placeholders import Reads
from spdefenics.planning.advice.case import Case, RunWarning, Values
from spdefenics.planning.advice.growth import NOTABLE_GROWTH, growth_rates, too_fast
from spdefenics.runtime.errors import Error
from spdefenics.stepping.paths import Paths

_TIMES, _MOST_STEPS = 101, 32

type Moment = tuple[float, Values]


def about_varying(case: Case) -> Iterator[RunWarning]:
    """Collective. Judge c and robin all through the run, on a few paths."""
    equations = case.problem.equations.values()
    reactions = [x for e in equations for x in e.letters("c", "robin") if x.reads.names]
    if not reactions:
        return
    moments = _moments(case, Reads.union(factor.reads for factor in reactions))
    rates = [rate for at in moments for rate in growth_rates(case, at).items()]
    key, rate = max(rates, key=lambda item: item[1], default=("", 0.0))
    if case.k * rate > NOTABLE_GROWTH:
        yield too_fast(case, key, rate)


def _moments(case: Case, reads: Reads) -> list[Moment]:
    """Return some times, each with one sample's unknowns and random inputs."""
    problem, moments = case.problem, list[Moment]()
    times = np.linspace(0, problem.T, _TIMES if reads.t else 1)
    resolution = case.resolution.with_even_steps(min(case.resolution.steps, _MOST_STEPS))
    settings = replace(case.settings, seed=0, failures="stop")
    paths = Paths(problem, settings, [resolution], width=LANES)
    level, dofs = paths.levels[0], resolution.space.dofs

    def note(t: float, count: int) -> None:
        for _ in range(count if problem.random or problem.drivers else 1):
            blocks, lane = {**level.u, **level.system.random}, len(moments) % LANES
            moments.append((t, {n: np.resize(x[:, lane], dofs) for n, x in blocks.items()}))

    with suppress(Error), np.errstate(all="ignore"):  # the run itself will say why
        paths.start(0, LANES)
        note(0.0, LANES)
        if reads.unknowns:
            paths.advance(paths.steps, lambda n: note(resolution.grid.time(n), 2))
        else:
            moments += [(t, moments[i % len(moments)][1]) for i, t in enumerate(times[1:])]
    return moments
