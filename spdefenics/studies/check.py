"""`check`: validate a run and say what it will be, without sampling."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spdefenics.blocks.block import LANES
from spdefenics.fem.space import Space
from spdefenics.model.problem import Problem
from spdefenics.planning.setup import require_problem
from spdefenics.results.heading import heading, paragraph, stepping
from spdefenics.results.record import stated_inputs, strict_json
from spdefenics.results.tables import printable
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import IS_ROOT, together
from spdefenics.studies.driver import Request
from spdefenics.studies.simulate import SimulateStudy
from spdefenics.studies.table import find_study


@dataclass(frozen=True)
class CheckReport:
    """What `check` found."""

    _record: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        """Return the findings as strict JSON."""
        noise = self._record["noise"] or {"modes": 0, "eigenvalues": []}
        added = {"study": "check", "noise": noise, "random_inputs": stated_inputs(self._record)}
        return dict(strict_json(self._record | added))

    def table(self, *, warnings: bool = True) -> str:
        """Return the findings as plain text."""
        record, memory = self._record, self._record["memory_gb"]
        facts = stepping(record) | {
            "memory": f"about {memory['needed']:.2g} GB a rank, of {memory['available']:.3g} GB"
        }
        facts |= record["parts"]
        notes = [paragraph(f"Warning: {warning}") for warning in record["warnings"] if warnings]
        return "\n\n".join([heading("The problem is valid", record, facts), *notes])

    def __str__(self) -> str:
        return self.table() if IS_ROOT else ""


def check(
    problem: Problem,
    *,
    observe: Mapping[str, Any] | None = None,
    sections: Mapping[str, Mapping[str, Any]] | None = None,
    target_stderr: Any = None,
    budget: Any = True,
    **run: Any,
) -> CheckReport:
    """Collective. Do all that `simulate` does before its first step, which fills the caches too.

    `sections` are those of other studies, by name. A fault in one of them is a warning.
    """
    with together():
        require_problem(problem)
        options = {"target_stderr": target_stderr, "budget": budget}
        study = SimulateStudy.checked(
            request := Request(problem, run, observe, options, progress=False)
        )
        setup = study.setup
        for name, section in (sections or {}).items():
            try:
                _check_section(name, request, section)
            except InputError as fault:  # the file may be meant for simulate alone
                setup.review.warn(f"Not every command can run this file. {fault}")
    with setup.working():
        study.choose_steps()
        study.has_budget = False  # none will run, so a missed scale needs a warning
        plan, levels = study.levels()
        paths = setup.paths(levels, LANES)
        with together():
            study.job(paths)
    findings = {
        "samples": setup.samples,
        "partial": False,
        "parts": _parts(problem, levels[0].space),
        **({"split": split} if (split := problem.split()) else {}),
        "solver": plan.describe(setup.settings, plan.widths[0]),
        "memory_gb": {"needed": plan.needed / 1e9, "available": setup.memory / 1e9},
    }
    return CheckReport(setup.describe(levels[0]) | findings)


def _check_section(name: str, request: Request, section: Mapping[str, Any]) -> None:
    """Check what another study would be given, with its own section of the file."""
    study = find_study(name)
    taken = inspect.signature(study.function).parameters
    options = {key: keyword.default for key, keyword in taken.items()}
    settings = {key: value for key, value in request.settings.items() if key in taken}
    observe = request.observe if "observe" in taken else None
    options |= study.read_section(dict(section))
    study.checked(Request(request.problem, settings, observe, options))


def _parts(problem: Problem, space: Space) -> dict[str, str]:
    """Say how each line is split, and which condition holds where, to expose a forgotten one."""
    parts, domain, total = {}, space.domain, space.layout.sum
    for name, split in problem.split().items():
        left = split.pop("left")
        sides = [way if left == "0" or way == "noise" else f"{way}*dt" for way in split]
        parts[f"line of {name}"] = printable(f"{left} = {' + '.join(sides) or 0}")
        parts |= {f"  {way} ({name})": printable(terms) for way, terms in split.items()}
    for name, equation in problem.equations.items():
        of = f" of {name}" if len(problem.unknowns) > 1 else ""
        conditions = []
        for condition in equation.conditions:
            stated = ", ".join(f"{key} = {value}" for key, value in condition.stated.items())
            count = total(len(condition.facets(domain)))
            conditions.append(f"{condition.part.name or 'default'} ({count} facets): {stated}")
        parts[f"boundary{of}"] = printable("; ".join(conditions)) or "none"
        if len(equation.regions) > 1:
            regions = (
                f"{region.part.name or 'the rest'} ({total(len(region.cells(domain)))} cells)"
                for region in equation.regions
            )
            parts[f"regions{of}"] = printable(", ".join(regions))
    return parts
