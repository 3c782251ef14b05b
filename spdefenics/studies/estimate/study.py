"""`estimate`: an expectation to a given tolerance, by adaptive multilevel Monte Carlo."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.model.settings import parse_settings, takes_settings
from spdefenics.observers.kinds import (
    describe_observables,
    names_of,
    parse_observables,
    scalar_names,
)
from spdefenics.observers.observable import Observable
from spdefenics.planning.plan import smoothing
from spdefenics.results.estimate import Estimate
from spdefenics.results.folder import stored_run
from spdefenics.results.record import Record
from spdefenics.runtime.errors import InputError, SampleFailed
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import on_root, together
from spdefenics.studies.estimate.dataset import dataset
from spdefenics.studies.estimate.method import Method, candidates
from spdefenics.studies.estimate.multilevel import job_name
from spdefenics.studies.estimate.search import Search
from spdefenics.studies.pairs import evidence
from spdefenics.studies.run import Run, folder_path, running
from spdefenics.studies.setup import Setup
from spdefenics.studies.table import Study


@takes_settings()
def estimate(
    problem: Problem,
    *,
    quantity: str,
    tolerance: float,
    observe: Mapping[str, Any],
    relative: bool = False,
    max_levels: int = 8,
    max_seconds: float | None = None,
    scheme: Any = "auto",
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> Estimate:
    """Return E[quantity] at T, with a root-mean-square error within `tolerance`. Collective.

    Each level halves the mesh and shortens the step. Noise whose `modes` is left out or "all" is
    refined with them; a stated number of modes is part of the model. If a limit stops the search,
    the result says so and is not `converged`. The other arguments are those of `simulate`.

    Args:
        quantity: The name of an observable. The others are estimated from the same samples.
        tolerance: The root-mean-square error allowed, from bias and sampling together.
        steps: The coarsest level's steps. Its mesh is given by `refine`.
        relative: Take the tolerance as a fraction of the value.
        max_levels: The most levels to use.
        max_seconds: When to stop; a level's set-up is not cut short. With `out`, the same call
            goes on from there.
        scheme: "auto" chooses the scheme, lumping unless that is stated, and extrapolation. The
            result's `summary()["method"]` says what it chose. A stated scheme turns that off.
        samples: The coarsest level's first samples.

    Example:
        >>> import spdefenics as spde
        >>> problem = spde.Problem(spde.Domain.interval(4), noise=spde.SpectralNoise(r=1.5))
        >>> spde.estimate(
        ...     problem, observe={"energy": "u**2"}, quantity="energy", tolerance=1e-4, steps=16
        ... ).converged
        True
    """
    with together():
        stated["scheme"] = "auto" if scheme is None else scheme
        given = Setup.checked("estimate", problem, stated)
        # A setup's own settings no longer tell "auto" from "euler", nor false from not stated.
        settings = parse_settings(problem, **stated)
        observables = parse_observables(problem, observe)
        goal = _parse_goal(observables, quantity, tolerance, relative)
        most, limit = _parse_limits(max_levels, max_seconds)
        _require_limit(given)

    stored = on_root(lambda: None if overwrite else _earlier_record(problem, out))
    *preferred, last = candidates(problem, settings, stored)
    deadline = time.monotonic() + limit

    def attempt(method: Method, afresh: bool) -> Estimate:
        with together():
            setup = Setup(problem, replace(settings, scheme=method.scheme, lumped=method.lumped))
            for name in names_of(observables, "curve"):
                setup.warn(f"observe.{name}: estimate leaves this curve out. simulate reports it.")
        described, options = describe_observables(observables), {"auto": method.auto}
        with running(
            "estimate", setup, described, options, out=out, overwrite=afresh, progress=progress
        ) as run:
            return _searched(
                run, Search(run, method, observables, goal, deadline), observables, most
            )

    for method in preferred:
        with suppress(SampleFailed):
            return attempt(method, overwrite)
        overwrite = True  # the folder holds nothing but this call's own failed attempt
    return attempt(last, overwrite)


def _earlier_record(problem: Problem, out: Location | None) -> Record | None:
    """Return the record of the folder's run, if that is an estimate of this problem."""
    stored = stored_run(folder_path(out))
    if stored is None or stored.study != "estimate" or stored.problem_difference(problem):
        return None
    return stored.record


def _searched(
    run: Run, search: Search, observables: Mapping[str, Observable], most: int
) -> Estimate:
    """Run the search, and report what it found."""
    setup = run.setup
    stopped_by = search.run(most)
    setup.review(search.resolutions[-1], observables, search.accuracy())
    setup.review_coarse(search.resolutions[0], "On the coarsest level")
    for row, name in enumerate(scalar_names(observables)):
        setup.review_samples(name, observables[name], *evidence(search.tallies[0], row))
    setup.warn(*search.doubts(stopped_by))
    outcome = {"partial": False, "converged": stopped_by is None, "stopped_by": stopped_by}
    header = search.header()
    tallies = {job_name(level): each for level, each in enumerate(search.tallies)}
    domain = search.resolutions[len(search.terms().counts) - 1].space.domain
    return run.finish(lambda: Estimate(dataset(header, tallies, **outcome), domain=domain))


def _check(setup: Setup, observe: Any, stated: Mapping[str, Any]) -> None:
    observables = parse_observables(setup.problem, observe)
    _parse_goal(observables, stated["quantity"], stated["tolerance"], stated["relative"])
    _parse_limits(stated["max_levels"], stated["max_seconds"])
    _require_limit(setup)


def _parse_goal(
    observables: Mapping[str, Observable], quantity: Any, tolerance: Any, relative: Any
) -> dict[str, Any]:
    return {
        "quantity": _parse_quantity(quantity, observables),
        "tolerance": values.positive("estimate.tolerance", tolerance),
        "relative": values.flag("estimate.relative", relative),
    }


def _parse_limits(levels: Any, seconds: Any) -> tuple[int, float]:
    return (
        values.count("estimate.max_levels", levels, maximum=12),
        math.inf if seconds is None else values.positive("estimate.max_seconds", seconds),
    )


def _parse_quantity(quantity: Any, observables: Mapping[str, Observable]) -> str:
    """Return the name of the observable to estimate, which must be a number."""
    names = scalar_names(observables)
    if isinstance(quantity, str) and quantity in observables and quantity not in names:
        raise InputError(
            f"estimate.quantity: {quantity!r} is not a single number, and a tolerance needs one. "
            'Name a number, such as the volume in which an event holds, "u > 1"; a map of '
            "probabilities is then estimated from the same samples."
        )
    if not names:
        raise InputError(
            'estimate.quantity: observe has no number to estimate. Add one, such as energy = "u^2".'
        )
    return values.choice("estimate.quantity", quantity, names)


def _require_limit(setup: Setup) -> None:
    problem, dim = setup.problem, setup.problem.domain.dim
    for name, noise in setup.noises.items():
        beta = noise.regularity(dim, smoothing(problem, name))
        stated = isinstance(setup.modes[name], int)
        if name in setup.problem.drivers and not stated and beta is not None and beta <= 0:
            raise InputError(
                f"{noise.key}.r: in {dim}D noise this rough has no limit to estimate. "
                f"{noise.remedy_for_roughness(-beta)}, or fix a number of {noise.key}.modes."
            )


def _read_section(section: dict[str, Any]) -> dict[str, Any]:
    for key in ("quantity", "tolerance"):
        if key not in section:
            raise InputError(
                f"estimate.{key}: it is missing. Under [estimate], name an observable and the "
                'error to reach, as in quantity = "energy" and tolerance = 1e-3.'
            )
    return section


STUDY = Study(estimate, Estimate, dataset, _read_section, _check)
