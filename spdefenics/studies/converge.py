"""`converge`: errors of coarser levels against a reference on the same Brownian paths."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.time_grid import TimeGrid
from spdefenics.observers.kinds import scalar_names
from spdefenics.planning.advice.samples import about_errors
from spdefenics.planning.advice.theorem import outside_theorem
from spdefenics.planning.conflicts import Feature, keeps_bounds, scheme_words
from spdefenics.planning.cost import path_costs
from spdefenics.planning.memory import Needs
from spdefenics.planning.plan import Plan
from spdefenics.results.convergence import Convergence
from spdefenics.results.record import Record
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.sampling.tally import early_samples
from spdefenics.schemes.bounded_euler import BoundedEuler
from spdefenics.schemes.registry import named_scheme
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution, Scheme
from spdefenics.studies.driver import Request, Rounds, Run, Study, drive
from spdefenics.studies.keywords import takes_settings
from spdefenics.studies.methods import comparison, errors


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
    options = {"levels": levels, "p": p, "schemes": schemes}
    request = Request(problem, stated, observe, options, out, overwrite, progress)
    return drive(ConvergeStudy, request)


class ConvergeStudy(Study[Convergence]):
    """One round of paths, on the reference and on a ladder of coarser levels for each scheme."""

    name, function, result_class = "converge", staticmethod(converge), Convergence
    job_name, dataset = comparison.JOB, staticmethod(comparison.dataset)
    features = (*Study.features, Feature.NEEDS_PLAIN_SCHEME)

    def __init__(self, request: Request, stored: Record | None = None) -> None:
        super().__init__(request, stored)
        setup, reference = self.setup, self.setup.settings.scheme
        setup.require_steps(self.name)
        levels = _parse_levels(request.options["levels"], setup.settings)
        self._meshes, self._counts = levels["refine"], levels["steps"]
        if not 1 <= (p := values.number("converge.p", request.options["p"])) <= 16:
            raise values.wrong("converge.p", p, "a number from 1 to 16")
        listed = _parse_schemes(request.options["schemes"])
        self._others = {label: pair for label, pair in listed.items() if pair[0] != reference}
        if unbounded := [pair for pair in self._others.values() if not keeps_bounds(pair[0])]:
            self.features += (Feature.UNBOUNDED_SCHEME,)
            self.words = scheme_words("converge.schemes", *unbounded[0])

        self._layout: dict[str, Any] = {**levels, "observables": [], "omitted": [], "schemes": {}}
        if listed:
            order = [reference, *(name for name, _ in self._others.values())]
            self._layout["schemes"] = {
                label: order.index(pair[0]) for label, pair in listed.items()
            }
        # A stored run whose samples have no weak errors goes on without them.
        weak_errors = stored is None or stored["options"]["weak_errors"]
        names = scalar_names(setup.observables)
        self._layout["observables" if weak_errors else "omitted"] = names
        setup.observables = {name: setup.observables[name] for name in names if weak_errors}
        self.options = {
            **levels,
            "p": p,
            "schemes": [name for name, _ in listed.values()],
            "labels": [[label, label not in self._others] for label in listed],
            "weak_errors": weak_errors,
        }
        self.record = {"layout": self._layout, "p": p}

    @staticmethod
    def read_section(section: dict[str, Any]) -> dict[str, Any]:
        levels = {key: section[key] for key in ("refine", "steps") if key in section}
        if not levels:
            raise InputError(
                "converge.refine: it is missing. Under [converge], list the levels to compare "
                "with [run], as in refine = [0, 1, 2] or steps = [16, 64, 256]."
            )
        return {"levels": levels} | {key: section[key] for key in section if key not in levels}

    def choose(self, checked: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"plain": True} if checked["plain"] is None else {}

    def needs(self) -> Needs:
        settings, ladders = self.setup.settings, 1 + len(self._others)
        grid, counts = self.setup.grid, self._counts
        refines = self._meshes + [settings.refine] * len(counts)
        grids = [grid] * len(self._meshes) + [TimeGrid.even(grid.T, count) for count in counts]
        return replace(
            super().needs(),
            refines=[settings.refine, *ladders * refines],
            grids=[grid, *ladders * grids],
            numbers=(errors.GROUPS + 4) * ladders * sum(level.steps for level in grids),
        )

    def levels(self) -> tuple[Plan, list[Resolution]]:
        setup, resolver = self.setup, self.setup.resolver
        plan, reference = setup.finest(self.needs(), nested=True)
        # A Galerkin level is defined by exact integrals against the whole noise, which the
        # reference's mesh gives. A lumped level is defined by its nodes, and has its noise there.
        noise: Any = {"modes": resolver.modes} if setup.settings.lumped else {"host": reference}
        meshes = [
            resolver.resolve(refine, reference.grid, plan, nested=True, **noise)
            for refine in self._meshes
        ]
        ladder = meshes + [reference.with_even_steps(count) for count in self._counts]
        setup.review.statement(reference, setup.observables)
        if meshes:
            self._review_truncation(reference, meshes[-1])
        levels = [reference, *ladder]
        for name, scheme in self._others.values():
            scheme = BoundedEuler() if name == "euler" and setup.problem.bounds else scheme
            levels += [replace(level, scheme=scheme) for level in ladder]
        self.record["outside_theorem"] = outside_theorem(setup.review.case(reference, {}))
        return plan, levels

    def job(self, paths: Paths) -> comparison.Comparison:
        self._layout["costs"] = path_costs(paths)
        return comparison.Comparison(paths, self._layout, self.setup.observables, self.options["p"])

    def rounds(self, run: Run) -> Rounds:
        if self.stored and self.stored["options"]["schemes"] != self.options["schemes"]:
            self.setup.review.warn(
                "converge.schemes: the stored run recorded only the labels of these schemes, and "
                "not the schemes themselves, so they are taken to be unchanged. If you changed "
                "one, start afresh with --overwrite (in Python, overwrite=True)."
            )
        yield from super().rounds(run)
        setup, tally = self.setup, run.tallies[self.job_name]
        setup.review.warn(*about_errors(early_samples(tally, 0), setup.samples))
        for row, (name, observable) in enumerate(setup.observables.items(), 1):
            setup.review.samples(name, observable, early_samples(tally, row), tally.count)

    def _review_truncation(self, reference: Resolution, finest: Resolution) -> None:
        """Warn if the finest level in space resolves more modes than a rough noise is left with."""
        for name, field in reference.fields.items():
            report, dofs = field.report, finest.space.dofs
            rough = not field.drawn_once and report.regularity is not None and report.regularity < 2
            if rough and report.modes < dofs and report.truncated_variance != 0:
                self.setup.review.warn(
                    f"{self.setup.noises[name].key}.modes: the finest level has {dofs} dofs and "
                    f"the noise only {report.modes} modes. To that level the noise is smooth, so "
                    'the rates will exceed the theorem\'s. Give more modes, or "all".'
                )


def _listed(key: str, stated: Any) -> list[Any]:
    """Return a list's items, of which there may be none."""
    is_empty = stated is None or (values.is_list(stated) and not len(stated))
    return [] if is_empty else list(values.items(key, stated))


def _parse_levels(levels: Any, settings: Settings) -> dict[str, list[int]]:
    """Return the levels of each kind, coarsest first, or refuse those that do not nest."""
    stated = values.table("converge", levels or {}, ("refine", "steps"))
    chosen: dict[str, list[int]] = {}
    for name, least in (("refine", 0), ("steps", 1)):
        key, finest = f"converge.{name}", getattr(settings, name)
        counts = sorted(values.count(key, level, least) for level in _listed(key, stated.get(name)))
        if len(set(counts)) < len(counts):
            raise InputError(f"{key}: a level is given twice. Keep one.")
        if counts and counts[-1] >= finest:
            raise InputError(
                f"{key}: {counts[-1]} is not coarser than the reference, run.{name} = {finest}. "
                f"Raise run.{name}, or drop this level."
            )
        chosen[name] = counts
    for count in chosen["steps"]:
        if (settings.steps or 1) % count:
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


def _parse_schemes(schemes: Any) -> dict[str, tuple[str, Scheme]]:
    """Return, by label, each scheme's recorded name and the scheme. An object's is its class's."""
    key, listed = "converge.schemes", dict[str, tuple[str, Scheme]]()
    labelled: Any = (
        values.table(key, schemes).items()
        if isinstance(schemes, Mapping)
        else [(None, stated) for stated in _listed(key, schemes)]
    )
    for label, stated in labelled:
        name, scheme = named_scheme(key, stated)
        stem = name if isinstance(stated, str) else type(stated).__name__
        if label is None:
            label = stem
            while label in listed:
                label = f"{stem} {1 + sum(other.split()[0] == stem for other in listed)}"
        elif not label.strip() or not label.isprintable():
            raise values.wrong(key, label, "a label of printable characters")
        if any(name == other for other, _ in listed.values()):
            raise InputError(f"{key}: {stem} is given twice. Keep one.")
        listed[label] = name, scheme
    return listed
