"""`converge`: strong errors of coarser levels against a reference on the same Brownian paths."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings, takes_settings
from spdefenics.planning.advice.samples import about_errors
from spdefenics.planning.advice.theorem import outside_theorem
from spdefenics.planning.plan import make_plan
from spdefenics.results.convergence import Convergence
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import together
from spdefenics.sampling.tally import early_samples
from spdefenics.stepping.level import Resolution
from spdefenics.stepping.paths import Paths
from spdefenics.studies.converge import strong_errors
from spdefenics.studies.run import running
from spdefenics.studies.setup import Setup
from spdefenics.studies.table import Study


@takes_settings()
def converge(
    problem: Problem,
    *,
    levels: Mapping[str, Sequence[int]],
    p: float = 2,
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> Convergence:
    """Measure strong errors and their rates in space and time. Collective.

    A level's error is maxₙ (E ‖Uⁿ − U_ref(tₙ)‖ᵖ)^(1/p) over its own steps, in the L² norm of all
    unknowns; its weighted error has the factor tₙ. The other arguments are those of `simulate`.

    Args:
        levels: {"refine": [...]} for coarser meshes, each at the reference's steps, and
            {"steps": [...]} for fewer steps, each on the reference's mesh.
        steps: The reference's steps, a multiple of each level's.
        refine: The reference's refinements, more than each level's.
        p: The moment taken over samples, at least 1.

    Example:
        >>> import spdefenics as spde
        >>> problem = spde.Problem(spde.Domain.interval(4), noise=spde.SpectralNoise(r=0.5))
        >>> study = spde.converge(problem, refine=4, steps=256, levels={"refine": [0, 1, 2]})
        >>> study.data["space_value"].shape
        (2, 3)
    """
    with together():
        setup = Setup.checked(problem, stated)
        settings, chosen = setup.settings, parse_levels(levels, setup.settings)
        if not 1 <= (p := values.number("converge.p", p)) <= 16:
            raise values.wrong("converge.p", p, "a number from 1 to 16")

    options = {"levels": chosen, "p": p}
    with running(
        "converge", setup, options, out=out, overwrite=overwrite, progress=progress
    ) as run:
        meshes, counts = chosen["refine"], chosen["steps"]
        with together():
            plan = make_plan(
                problem,
                settings,
                run.memory,
                refines=[settings.refine] * (1 + len(counts)) + meshes,
                modes=setup.modes,
                samples=setup.samples,
                numbers=(strong_errors.GROUPS + 4) * (len(meshes) * settings.steps + sum(counts)),
            )
        reference = setup.resolve(settings.refine, settings.steps, plan, nested=True)
        coarser = [
            setup.resolve(n, settings.steps, plan, nested=True, host=reference) for n in meshes
        ]
        coarser += [replace(reference, steps=count) for count in counts]
        setup.review(reference, {})
        if counts:
            setup.review_coarse(coarser[len(meshes)], f"converge.steps = {counts[0]}")
        if meshes:
            setup.review_coarse(coarser[0], f"converge.refine = {meshes[0]}")
            _review_truncation(setup, coarser[len(meshes) - 1])

        def job(width: int) -> strong_errors.StrongErrors:
            paths = Paths(problem, settings, [reference, *coarser], width=width)
            return strong_errors.StrongErrors(paths, len(meshes), p)

        sampler = run.sampler(strong_errors.JOB, job, plan)
        run.require_at_most(sampler, setup.samples)
        own = {"layout": chosen, "p": p, "samples_requested": setup.samples}
        own["outside_theorem"] = outside_theorem(setup.case(reference, {}))
        header = run.header(reference, plan, sampler.width, **own)
        run.commit(header)
        tallies = {strong_errors.JOB: sampler.extend(setup.samples, label=run.label("converge"))}
        setup.warn(*about_errors(early_samples(tallies[strong_errors.JOB], 0), setup.samples))
        return run.finish(
            lambda: Convergence(strong_errors.dataset(header, tallies), domain=header.domain)
        )


def _review_truncation(setup: Setup, finest: Resolution) -> None:
    """Warn if the finest level in space resolves more modes than a rough noise was left with."""
    for name, field in finest.fields.items():
        report, dofs = field.report, finest.space.dofs
        rough = not field.drawn_once and report.regularity is not None and report.regularity < 2
        if rough and report.modes < dofs and report.truncated_variance != 0:
            setup.warn(
                f"{setup.noises[name].key}.modes: the finest level has {dofs} dofs and the noise "
                f"only {report.modes} modes. To that level the noise is smooth, so the rates will "
                'exceed the theorem\'s. Give more modes, or "all".'
            )


def parse_levels(levels: Any, settings: Settings) -> dict[str, list[int]]:
    """Return the levels of each kind, coarsest first, or refuse those that do not nest."""
    stated = values.table("converge", levels or {}, ("refine", "steps"))
    chosen: dict[str, list[int]] = {}
    for name, least in (("refine", 0), ("steps", 1)):
        key, listed = f"converge.{name}", stated.get(name)
        given = (
            []
            if listed is None or (values.is_list(listed) and not len(listed))
            else values.items(key, listed)
        )
        chosen[name] = sorted(values.count(key, each, least) for each in given)
        if len(set(chosen[name])) < len(given):
            raise InputError(f"{key}: a level is given twice. Keep one.")
        if given and chosen[name][-1] >= (finest := getattr(settings, name)):
            raise InputError(
                f"{key}: {chosen[name][-1]} is not coarser than the reference, run.{name} = "
                f"{finest}. Raise run.{name}, or drop this level."
            )
    for count in chosen["steps"]:
        if settings.steps % count:
            raise InputError(
                f"converge.steps: {count} does not divide run.steps = {settings.steps}, so the "
                "time grids do not nest. Use divisors, such as powers of 2 for both."
            )
    if not any(chosen.values()):
        raise InputError(
            "converge.refine, converge.steps: there is no level to compare. List coarser "
            "refinements, fewer steps, or both."
        )
    return chosen


def _read_section(section: dict[str, Any]) -> dict[str, Any]:
    levels = {key: section[key] for key in ("refine", "steps") if key in section}
    if not levels:
        raise InputError(
            "converge.refine: it is missing. Under [converge], list the levels to compare "
            "with [run], as in refine = [0, 1, 2] or steps = [16, 64, 256]."
        )
    return {"levels": levels} | {key: each for key, each in section.items() if key not in levels}


STUDY = Study(converge, Convergence, strong_errors.dataset, _read_section)
