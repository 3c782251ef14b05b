"""`check`: validate a run and say what it will be, without sampling."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spdefenics.blocks.block import LANES
from spdefenics.fem.space import Space
from spdefenics.model.problem import Problem
from spdefenics.model.settings import parse_settings
from spdefenics.observers.kinds import parse_observables
from spdefenics.planning.plan import available_memory
from spdefenics.planning.sharing import require_sharing
from spdefenics.results.heading import heading, paragraph, stepping
from spdefenics.results.inputs import stated_inputs
from spdefenics.results.schema import strict_json
from spdefenics.results.tables import printable
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import IS_ROOT, in_teams, no_rank_left_behind, together
from spdefenics.runtime.threads import one_blas_thread
from spdefenics.stepping.paths import Paths
from spdefenics.studies.setup import Setup, require_suited
from spdefenics.studies.simulate import recording
from spdefenics.studies.simulate.study import parse_requests, plan_simulation
from spdefenics.studies.table import find_study


@dataclass(frozen=True)
class Report:
    """What `check` found."""

    _record: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        """Return the findings as strict JSON."""
        noise = self._record["noise"] or {"modes": 0, "eigenvalues": []}
        own = {"study": "check", "noise": noise, "random_inputs": stated_inputs(self._record)}
        return dict(strict_json(self._record | own))

    def table(self, *, warnings: bool = True) -> str:
        """Return the findings as plain text."""
        record, memory = self._record, self._record["memory_gb"]
        facts = stepping(record) | {
            "memory": f"about {memory['needed']:.2g} GB a rank, of {memory['available']:.3g} GB"
        }
        facts |= record["parts"]
        notes = [paragraph(f"Warning: {each}") for each in record["warnings"] if warnings]
        return "\n\n".join([heading("The problem is valid", record, facts), *notes])

    def __str__(self) -> str:
        return self.table() if IS_ROOT else ""


def check(
    problem: Problem,
    *,
    observe: Mapping[str, Any] | None = None,
    sections: Mapping[str, Mapping[str, Any]] | None = None,
    target_stderr: Any = None,
    budget: Any = False,
    **run: Any,
) -> Report:
    """Collective. Do all that `simulate` does before its first step, which fills the caches too.

    `sections` are those of other studies, by name. A fault in one of them is a warning.
    """
    with together():
        settings = parse_settings(problem, **run)
        setup, observables = Setup(problem, settings), parse_observables(problem, observe)
        kept = recording.layout(observables, settings.steps, setup.kept_steps())
        parse_requests(target_stderr, budget, observables, settings)
        require_sharing(problem, setup.settings, observables, *["run.budget"] * (budget is True))
        for name, section in (sections or {}).items():
            try:
                _check_section(name, setup, observe, section)
            except InputError as fault:  # the file may be meant for simulate alone
                setup.warn(f"Not every command can run this file. {fault}")
    memory = available_memory(settings)
    with in_teams(settings.ranks_per_sample), no_rank_left_behind(), one_blas_thread():
        with together():
            plan = plan_simulation(setup, memory, kept, setup.samples, observables)
        resolution = setup.resolve(settings.refine, settings.steps, plan)
        setup.review(resolution, observables)
        paths = Paths(problem, settings, [resolution], width=LANES)
        with together():
            setup.review_start(observables, paths)
            recording.Recording(problem, observables, paths, kept)
    own = {
        "samples": setup.samples,
        "partial": False,
        "parts": _parts(problem, resolution.space),
        **({"split": split} if (split := problem.split()) else {}),
        "solver": plan.describe(settings, plan.widths[0]),
        "memory_gb": {"needed": plan.needed / 1e9, "available": memory / 1e9},
    }
    return Report({**setup.describe(resolution), **own})


def _check_section(name: str, setup: Setup, observe: Any, section: Mapping[str, Any]) -> None:
    """Read a study's own section as the study will."""
    study = find_study(name)
    defaults = {key: each.default for key, each in inspect.signature(study.run).parameters.items()}
    require_suited(name, setup.settings)
    study.check(setup, observe, defaults | study.read_section(dict(section)))


def _parts(problem: Problem, space: Space) -> dict[str, str]:
    """Say how each line is split, and which condition holds where: a boundary that was forgotten
    is held at 0."""
    found, domain, total = {}, space.domain, space.layout.sum
    for name, split in problem.split().items():
        left = split.pop("left")
        sides = [way if left == "0" or way == "noise" else f"{way}*dt" for way in split]
        found[f"line of {name}"] = printable(f"{left} = {' + '.join(sides) or 0}")
        found |= {f"  {way} ({name})": printable(terms) for way, terms in split.items()}
    for name, equation in problem.equations.items():
        of = f" of {name}" if len(problem.unknowns) > 1 else ""
        conditions = []
        for each in equation.conditions:
            stated = ", ".join(f"{key} = {value}" for key, value in each.stated.items())
            count = total(len(each.facets(domain)))
            conditions.append(f"{each.part.name or 'default'} ({count} facets): {stated}")
        found[f"boundary{of}"] = printable("; ".join(conditions)) or "none"
        if len(equation.regions) > 1:
            regions = (
                f"{p.part.name or 'the rest'} ({total(len(p.cells(domain)))} cells)"
                for p in equation.regions
            )
            found[f"regions{of}"] = printable(", ".join(regions))
    return found
