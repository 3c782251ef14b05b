"""`converge`: errors of coarser levels against a reference on the same Brownian paths."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings, takes_settings
from spdefenics.observers.kinds import (
    describe_observables,
    parse_observables,
    scalar_names,
)
from spdefenics.observers.observable import Observable
from spdefenics.planning.advice.samples import about_errors
from spdefenics.planning.advice.theorem import outside_theorem
from spdefenics.planning.cost import path_costs
from spdefenics.planning.plan import Plan, make_plan
from spdefenics.results.convergence import Convergence
from spdefenics.results.folder import stored_run
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import on_root, together
from spdefenics.sampling.tally import early_samples
from spdefenics.schemes.registry import find_scheme
from spdefenics.stepping.level import Resolution
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Scheme
from spdefenics.studies.converge import comparison, rates
from spdefenics.studies.run import folder_path, running
from spdefenics.studies.setup import Setup
from spdefenics.studies.table import Study

type Levels = Mapping[str, list[int]]


@takes_settings()
def converge(
    problem: Problem,
    *,
    levels: Mapping[str, Sequence[int]],
    p: float = 2,
    observe: Mapping[str, Any] | None = None,
    schemes: Sequence[Any] | Mapping[str, Any] | None = None,
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> Convergence:
    """Measure strong and weak errors, and their rates in space and time. Collective.

    A level's error is maxₙ (E ‖Uⁿ − U_ref(tₙ)‖ᵖ)^(1/p) over its own steps, in the L² norm of all
    unknowns that evolve; its weighted error has the factor tₙ. The weak error of an observable φ
    is |E (φ(U) − φ(U_ref))| at T. The other arguments are those of `simulate`.

    Args:
        levels: {"refine": [...]} for coarser meshes, each at the reference's steps, and
            {"steps": [...]} for fewer steps, each on the reference's mesh.
        steps: The reference's steps, a multiple of each level's.
        refine: The reference's refinements, more than each level's.
        p: The moment taken over samples, at least 1.
        observe: As in `simulate`. Each observable that is a number gets weak errors.
        schemes: Names or objects, or a dict of them by label. Each takes every level, on the same
            paths and against the one reference of `scheme`.

    Example:
        >>> import spdefenics as spde
        >>> problem = spde.Problem(spde.Domain.interval(4), noise=spde.SpectralNoise(r=0.5))
        >>> study = spde.converge(problem, refine=4, steps=256, levels={"refine": [0, 1, 2]})
        >>> study.data["space_value"].shape
        (2, 3)
    """
    with together():
        setup = Setup.checked("converge", problem, stated)
        settings, chosen = setup.settings, _parse_levels(levels, setup.settings)
        p = _parse_p(p)
        listed, observables = _parse_schemes(schemes, problem), parse_observables(problem, observe)
    observables = {name: observables[name] for name in scalar_names(observables)}
    layout: dict[str, Any] = dict(chosen)
    own: dict[str, Any] = {"layout": layout, "p": p, "samples_requested": setup.samples}
    options: dict[str, Any] = {**chosen, "p": p, "schemes": [name for name, _ in listed.values()]}

    def has_weak_errors() -> bool:
        """A stored run whose samples have none goes on without them."""
        stored = stored_run(None if overwrite else folder_path(out))
        return (
            stored is None or stored.study != "converge" or stored.record["options"]["weak_errors"]
        )

    options["weak_errors"] = on_root(has_weak_errors)
    if not options["weak_errors"]:
        layout["omitted"], observables = list(observables), {}
    if observables:
        layout["observables"] = list(observables)
    described = describe_observables(observables)
    others = {name: scheme for name, scheme in listed.values() if name != settings.scheme}
    if listed:
        order = [settings.scheme, *others]
        layout["schemes"] = {label: order.index(name) for label, (name, _) in listed.items()}

    with running(
        "converge", setup, described, options, out=out, overwrite=overwrite, progress=progress
    ) as run:
        with together():
            plan = _plan(setup, run.memory, chosen, 1 + len(others), observables)
        reference = setup.resolve(settings.refine, settings.steps, plan, nested=True)
        ladder = _ladder(setup, reference, chosen, plan)
        setup.review(reference, observables)
        labels = _labels(chosen)
        _review_ladder(setup, ladder, labels, len(chosen["refine"]))
        if chosen["refine"]:
            _review_truncation(setup, reference, ladder[len(chosen["refine"]) - 1])
        resolutions = [reference, *ladder]
        for label, (name, scheme) in listed.items():
            if name in others:
                resolutions += (again := [replace(each, scheme=scheme) for each in ladder])
                named = [f"{label} at {each}" for each in labels]
                _review_ladder(setup, again, named, len(chosen["refine"]))

        def job(width: int) -> comparison.Comparison:
            paths = Paths(problem, settings, resolutions, width=width)
            with together():
                setup.review_start(observables, paths)
                for label, level in zip(labels, paths.levels[1:], strict=False):
                    new = [note for note in level.system.notes if note not in setup.warnings]
                    setup.warn(*(f"{label}: {note}" for note in new))
                layout["costs"] = path_costs(paths)
                return comparison.Comparison(paths, layout, observables, p)

        sampler = run.sampler(comparison.JOB, job, plan)
        run.require_at_most(sampler, setup.samples)
        own["outside_theorem"] = outside_theorem(setup.case(reference, {}))
        header = run.header(reference, plan, sampler.width, **own)
        run.commit(header)
        tally = sampler.extend(setup.samples, label=run.label("converge"))
        setup.warn(*about_errors(early_samples(tally, 0), setup.samples))
        for row, (name, each) in enumerate(observables.items(), 1):
            setup.review_samples(name, each, early_samples(tally, row), tally.count)
        tallies = {comparison.JOB: tally}
        return run.finish(
            lambda: Convergence(comparison.dataset(header, tallies), domain=header.domain)
        )


def _plan(
    setup: Setup, memory: float, chosen: Levels, ladders: int, observables: Mapping[str, Observable]
) -> Plan:
    settings, meshes, counts = setup.settings, chosen["refine"], chosen["steps"]
    return make_plan(
        setup.problem,
        settings,
        memory,
        refines=[settings.refine] + ladders * ([settings.refine] * len(counts) + meshes),
        modes=setup.modes,
        samples=setup.samples,
        numbers=ladders * (rates.GROUPS + 4) * (len(meshes) * settings.steps + sum(counts)),
        observing=lambda dofs: sum(each.cost(dofs) for each in observables.values()),
    )


def _ladder(setup: Setup, reference: Resolution, chosen: Levels, plan: Plan) -> list[Resolution]:
    """Collective. Return the coarser meshes, and then the longer steps.

    A Galerkin level is defined by exact integrals against the whole noise, which the reference's
    mesh gives. Lumping is defined by the level's own nodes, so it takes its own noise there.
    """
    how: dict[str, Any] = {"modes": setup.modes} if setup.settings.lumped else {"host": reference}
    meshes = [setup.resolve(n, reference.steps, plan, nested=True, **how) for n in chosen["refine"]]
    return meshes + [reference.with_even_steps(count) for count in chosen["steps"]]


def _labels(chosen: Levels) -> list[str]:
    return [f"converge.{key} = {each}" for key in ("refine", "steps") for each in chosen[key]]


def _review_ladder(setup: Setup, ladder: list[Resolution], labels: list[str], meshes: int) -> None:
    """Collective. Check the longest step and the coarsest mesh."""
    for index in dict.fromkeys([meshes % len(ladder), 0]):
        setup.review_coarse(ladder[index], labels[index])


def _review_truncation(setup: Setup, reference: Resolution, finest: Resolution) -> None:
    """Warn if the finest level in space resolves more modes than a rough noise was left with."""
    for name, field in reference.fields.items():
        report, dofs = field.report, finest.space.dofs
        rough = not field.drawn_once and report.regularity is not None and report.regularity < 2
        if rough and report.modes < dofs and report.truncated_variance != 0:
            setup.warn(
                f"{setup.noises[name].key}.modes: the finest level has {dofs} dofs and the noise "
                f"only {report.modes} modes. To that level the noise is smooth, so the rates will "
                'exceed the theorem\'s. Give more modes, or "all".'
            )


def _check(setup: Setup, observe: Any, stated: Mapping[str, Any]) -> None:
    _parse_levels(stated["levels"], setup.settings)
    _parse_p(stated["p"])
    _parse_schemes(stated["schemes"], setup.problem)


def _parse_p(stated: Any) -> float:
    if not 1 <= (p := values.number("converge.p", stated)) <= 16:
        raise values.wrong("converge.p", p, "a number from 1 to 16")
    return p


def _parse_levels(levels: Any, settings: Settings) -> dict[str, list[int]]:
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


def _parse_schemes(schemes: Any, problem: Problem) -> dict[str, tuple[str, Scheme]]:
    """Return, by label, each scheme's recorded name and the scheme. An object's is its class's."""
    key, found = "converge.schemes", dict[str, tuple[str, Scheme]]()
    stated: list[tuple[str | None, Any]] = []
    if isinstance(schemes, Mapping):
        stated += values.table(key, schemes).items()
    elif schemes is not None and not (values.is_list(schemes) and not len(schemes)):
        stated += [(None, each) for each in values.items(key, schemes)]
    for label, each in stated:
        name, scheme = find_scheme(key, each, problem)
        if label is None:
            label = stem = name if isinstance(each, str) else type(each).__name__
            while label in found:
                label = f"{stem} {1 + sum(other.split()[0] == stem for other in found)}"
        elif not label.strip() or not label.isprintable():
            raise values.wrong(key, label, "a label of printable characters")
        if any(name == other for other, _ in found.values()):
            twice = name if isinstance(each, str) else type(each).__name__
            raise InputError(f"{key}: {twice} is given twice. Keep one.")
        found[label] = name, scheme
    return found


def _read_section(section: dict[str, Any]) -> dict[str, Any]:
    levels = {key: section[key] for key in ("refine", "steps") if key in section}
    if not levels:
        raise InputError(
            "converge.refine: it is missing. Under [converge], list the levels to compare "
            "with [run], as in refine = [0, 1, 2] or steps = [16, 64, 256]."
        )
    return {"levels": levels} | {key: each for key, each in section.items() if key not in levels}


STUDY = Study(converge, Convergence, comparison.dataset, _read_section, _check)
