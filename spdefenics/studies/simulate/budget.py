"""The error budget of a simulation: what its step, its mesh and its truncation each cost."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from spdefenics.model.noise import Modes
from spdefenics.noise.fields import Field
from spdefenics.observers.kinds import scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.planning.orders import better_methods, regularity, weak_orders
from spdefenics.planning.plan import Plan, make_plan
from spdefenics.sampling.tally import variance
from spdefenics.stepping.level import Resolution
from spdefenics.stepping.paths import Paths
from spdefenics.studies.pairs import DIFFERENCE, Pair
from spdefenics.studies.run import Run

SAMPLES = 64
_QUICK = 30  # kλ
_SOURCES = ("steps", "mesh", "modes")


def plan_budget(run: Run) -> Plan:
    """Plan for the largest comparison, or refuse."""
    setup, refine = run.setup, run.setup.settings.refine
    modes = {name: setup.noises[name].more_modes(count) for name, count in setup.modes.items()}
    return make_plan(
        setup.problem,
        setup.settings,
        run.memory,
        refines=[refine + 1, refine],
        modes=modes,
        samples=SAMPLES,
    )


def error_budget(
    run: Run,
    base: Resolution,
    observables: Mapping[str, Observable],
    plan: Plan,
    too_coarse: set[str],
) -> xr.Dataset:
    """Collective. Compare `base` with one thing refined at a time, on the same noise.

    Richardson's rule turns the difference to a halved step or mesh into the whole error. It
    cannot for a source that is `too_coarse`, whose error is then NaN.
    """
    setup = run.setup
    problem, refine = setup.problem, setup.settings.refine
    scalars = {name: observables[name] for name in scalar_names(observables)}
    own: dict[str, Modes] = {name: field.report.modes for name, field in base.fields.items()}
    more = {name: setup.noises[name].more_modes(count) for name, count in own.items()}
    # A noise that the mesh alone has cut gains modes with the mesh, and so is as rough as it gets.
    whole = {
        name: field
        for name, field in base.fields.items()
        if not isinstance(setup.modes[name], int) and _is_whole(field)
    }
    k = base.grid.longest
    # So is one whose last modes are too quick for the steps.
    quick = {
        name: field
        for name, field in base.fields.items()
        if field.report.eigenvalues is not None and k * field.report.eigenvalues[-1] > _QUICK
    }
    on_finer_mesh = own | {name: more[name] for name in whole}
    more |= {name: own[name] for name in whole}
    method = problem, setup.settings, base.scheme
    in_space, in_time = (
        np.array(
            [
                weak_orders(o, *method, regularity(problem, rough.items()))[axis]
                for o in scalars.values()
            ]
        )
        for axis, rough in enumerate((whole, whole | quick))
    )
    finer = {
        "steps": (lambda: base.with_even_steps(2 * base.steps), 1 - 2**-in_time),
        "mesh": (
            lambda: setup.resolve(refine + 1, base.steps, plan, modes=on_finer_mesh),
            1 - 2**-in_space,
        ),
        "modes": (lambda: setup.resolve(refine, base.steps, plan, modes=more), 1.0),
    }

    error, stderr = np.zeros((2, len(scalars), len(_SOURCES)))
    samples = SAMPLES if setup.noises else 1
    for column, source in enumerate(_SOURCES):
        if source == "modes" and more == own:
            continue
        if source in too_coarse:
            error[:, column] = stderr[:, column] = np.nan
            continue
        levels, share = [finer[source][0](), base], finer[source][1]

        def job(width: int, levels: list[Resolution] = levels, stream: int = column + 1) -> Pair:
            return Pair(
                problem, scalars, Paths(problem, setup.settings, levels, width=width, stream=stream)
            )

        sampler = run.sampler(f"budget_{source}", job, plan)
        tally = sampler.extend(samples, label=run.label(f"error budget: {source}"))
        gap = tally.moments["observables"][:, DIFFERENCE]
        error[:, column] = 0 - gap[0] / share
        stderr[:, column] = np.sqrt(variance(gap, samples, random=samples > 1) / samples) / share
    dimensions = ("observable", "source")
    variables = {"budget_error": (dimensions, error), "budget_stderr": (dimensions, stderr)}
    beta = regularity(problem, (whole | quick).items())
    better = [better_methods(each, *method, beta) for each in scalars.values()]
    advice = np.array([[each.get(source, "") for source in _SOURCES] for each in better], str)
    return xr.Dataset(
        variables | {"budget_advice": (dimensions, advice)}, {"source": list(_SOURCES)}
    )


def _is_whole(field: Field) -> bool:
    return field.report.truncated_variance < 1e-9
