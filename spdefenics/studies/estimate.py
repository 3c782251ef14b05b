"""`estimate`: an expectation to a given tolerance, by adaptive multilevel Monte Carlo."""

import math
import time
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.observers.kinds import names_of, scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.planning.advice.samples import flaw_of
from spdefenics.planning.conflicts import Feature
from spdefenics.planning.cost import sample_work
from spdefenics.planning.infinite import has_point_sources, why_infinite
from spdefenics.planning.plan import OutOfMemory
from spdefenics.results.estimate import Estimate
from spdefenics.results.header import Header
from spdefenics.results.record import Record
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import WORLD, on_root
from spdefenics.sampling.sampler import Sampler
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.studies.driver import Request, Round, Rounds, Run, Study, deadline_after, drive
from spdefenics.studies.keywords import takes_settings
from spdefenics.studies.methods import multilevel
from spdefenics.studies.methods.datasets import begin_dataset, require_finite
from spdefenics.studies.methods.hierarchy import PILOT, Hierarchy, method_for
from spdefenics.studies.methods.multilevel import LEAST_LEVELS, Decay, TelescopingSum
from spdefenics.studies.methods.pairs import LevelPair, evidence

_MOST_IN_VAIN = 100_000  # samples, to tell a mean's sign or the shape of its tail
_OF_LEVEL = ("cells", "dofs", "volume", "h", "noise", "noises")  # keys of a description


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
        steps: A hint for the coarsest level's steps, as `refine` is for its mesh. Both are raised
            until they resolve the equation's own times and lengths.
        degree: Left out, it is chosen.
        relative: Take the tolerance as a fraction of the value.
        max_levels: The most levels to use.
        max_seconds: When to stop; a level's set-up is not cut short. With `out`, the same call
            goes on from there.
        scheme: Left out, it is chosen, and the levels may be extrapolated. The result's
            `summary()["method"]` says what was chosen.
        samples: The coarsest level's first samples.

    Example:
        >>> import spdefenics as spde
        >>> problem = spde.Problem(spde.Domain.interval(4), noise=spde.SpectralNoise(r=1.5))
        >>> spde.estimate(
        ...     problem, observe={"energy": "u**2"}, quantity="energy", tolerance=1e-4
        ... ).converged
        True
    """
    options = {"quantity": quantity, "tolerance": tolerance, "relative": relative}
    options |= {"max_levels": max_levels, "max_seconds": max_seconds}
    request = Request(problem, stated, observe, options, out, overwrite, progress)
    return drive(EstimateStudy, request)


class EstimateStudy(Study[Estimate]):
    """Adds levels and samples in rounds. Each round's counts are saved before it runs, and depend
    on the samples alone, so every run of a seed makes the same choices."""

    name, function, result_class = "estimate", staticmethod(estimate), Estimate

    def __init__(self, request: Request, stored: Record | None = None) -> None:
        super().__init__(request, stored)
        stated, observables = request.options, self.setup.observables
        self._goal: dict[str, Any] = {
            "quantity": (quantity := _parse_quantity(stated["quantity"], observables)),
            "tolerance": values.positive("estimate.tolerance", stated["tolerance"]),
            "relative": values.flag("estimate.relative", stated["relative"]),
        }
        self._quantity, self._row = observables[quantity], scalar_names(observables).index(quantity)
        self._infinite = why_infinite(request.problem, self._quantity)
        self.features += () if self._infinite else (Feature.NEEDS_A_LIMIT,)
        self._most_levels = values.count("estimate.max_levels", stated["max_levels"], maximum=12)
        self._deadline = deadline_after("estimate.max_seconds", stated["max_seconds"])
        self._auto = self._method.auto
        self._samplers: list[Sampler[LevelPair]] = []
        self.options = {"auto": self._auto}

    @staticmethod
    def read_section(section: dict[str, Any]) -> dict[str, Any]:
        for key in ("quantity", "tolerance"):
            if key not in section:
                raise InputError(
                    f"estimate.{key}: it is missing. Under [estimate], name an observable and the "
                    'error to reach, as in quantity = "energy" and tolerance = 1e-3.'
                )
        return section

    def choose(self, checked: Mapping[str, Any]) -> Mapping[str, Any]:
        has_degree = self.request.settings.get("degree") is not None
        self._method = method_for(self.request.problem, checked, self.stored, has_degree=has_degree)
        return self._method.settings

    def choose_steps(self) -> None:
        """The hierarchy does, together with its first mesh."""

    def job(self, paths: Paths) -> LevelPair:
        return LevelPair(self.setup.problem, self.setup.observables, paths, fine_fields=self._auto)

    def rounds(self, run: Run) -> Rounds:
        setup, review, observables = self.setup, self.setup.review, self.setup.observables
        for name in names_of(observables, "curve"):
            review.warn(f"observe.{name}: estimate leaves this curve out. simulate reports it.")
        self._tallies, earlier, names = run.tallies, run.earlier, scalar_names(observables)
        self._hierarchy = hierarchy = Hierarchy(setup, self._method, self._quantity, earlier)
        self._layout = self.record["layout"] = {
            "goal": self._goal,
            "observables": names,
            "events": names_of(observables, "map"),
            "orders": [decay.order for decay in hierarchy.decays],
            "extrapolations": [decay[1:] for decay in hierarchy.decays],
            "base": earlier["layout"]["base"] if earlier else 0,
            "jumps": [observables[name].jumps for name in names],
            "unresolved": hierarchy.unresolved,
            "levels": [],
            "targets": [],
        }
        chosen = {"auto": self._auto, "step_ratio": hierarchy.ratio, "skipped": hierarchy.skipped}
        self.record["method"] = setup.method() | chosen | {"degree": setup.settings.degree}
        stopped_by = yield from self._search(run)
        review.statement(hierarchy.levels[-1], observables)
        for row, name in enumerate(names):
            review.samples(name, observables[name], *evidence(run.tallies["level0"], row))
        review.warn(*self._about_outcome(stopped_by))
        self.record["stopped_by"] = stopped_by

    def _search(self, run: Run) -> Generator[Round, None, str | None]:
        """Search until the tolerance is met, or return the limit that came first."""
        layout, targets = self._layout, self._layout["targets"]
        resumed = run.earlier["layout"]["targets"] if run.earlier else []
        self._add_level(run)
        fits, late = True, False
        while fits and len(targets) < min(max(LEAST_LEVELS, len(resumed)), self._most_levels):
            if late := len(targets) >= len(resumed) and self._is_late():
                break
            fits = self._try_level(run)
        for level, target in enumerate(resumed[: len(targets)]):
            targets[level] = max(targets[level], target)

        while (yield from self._sample()) and not late:
            terms = self._terms()
            tolerance, bias = _absolute_tolerance(self._goal, terms.value), terms.bias()
            shrinks, share = not terms.grows(tolerance), terms.variance_share(tolerance)
            unbiased = shrinks and share > 0
            can_grow = fits and len(targets) < self._most_levels
            if self._infinite or (terms.diverges() and has_point_sources(self.setup.problem)):
                return "infinite"
            if self._hierarchy.unresolved:
                return "resolution"
            if not (shrinks or self._hierarchy.can_afford_next()):
                return "unsettled"
            # Where the bias cannot be lowered, sampling far below it would gain nothing.
            aim = tolerance if unbiased or can_grow else max(tolerance, np.nan_to_num(bias))
            aim *= math.sqrt(share / multilevel.VARIANCE_SHARE) if unbiased else 1
            costs = np.array([level["cost"] for level in layout["levels"]])
            layout["base"] = terms.best_base(aim, costs)
            terms = self._terms()
            wanted = terms.samples_for(aim, costs)
            if self._auto and wanted == targets:
                # More samples settle a level's variance, and are worth a share of the whole work.
                is_cheap = terms.counts * costs < terms.counts @ costs / 2
                wanted = (terms.counts * (1 + (terms.dominated(tolerance) & is_cheap))).tolist()
            if (flaw := self._flaw()) and terms.counts[0] < _MOST_IN_VAIN:
                wanted[0] = max(wanted[0], multilevel.GROWTH * int(terms.counts[0]))
            if wanted != targets:
                lost_in_noise = self._goal["relative"] and abs(terms.value) < 3 * terms.stderr
                if lost_in_noise and terms.counts.max() >= _MOST_IN_VAIN:
                    return "zero_mean"
                targets[:] = wanted
            elif flaw and not (flaw == "rare event" and terms.is_safe_from_events(tolerance)):
                return "heavy_tail" if flaw == "heavy tail" else "rare_event"
            elif unbiased:
                return None
            elif not can_grow and terms.diverges():
                return "unsettled"
            elif not can_grow:
                met = shrinks and math.hypot(bias, terms.stderr) <= tolerance
                return None if met else "max_levels" if fits else "memory"
            elif self._is_late():
                break
            else:
                fits = self._try_level(run)
        return "max_seconds"

    def _sample(self) -> Generator[Round, None, bool]:
        """Bring the levels to their targets, and say whether that ended before the deadline."""
        targets = dict(zip(self._samplers, self._layout["targets"], strict=True))
        self.record["samples_requested"] = total = sum(targets.values())
        label = f"levels 0 to {len(targets) - 1}: {total} samples"

        def is_short(sampler: Sampler[LevelPair]) -> bool:
            return self._tallies.get(sampler.name, Tally()).count < targets[sampler]

        if not (coarsest := self._samplers[0]).reach:  # however late it is, there must be an answer
            yield Round({coarsest: targets[coarsest]}, label)
        # The finest blocks take longest, so the others fill the gaps that they leave. But a level
        # counts only once those below it have samples, which matters if time runs out.
        finest_first = WORLD.size > 1 and self._deadline == math.inf
        short = filter(is_short, reversed(targets) if finest_first else targets)
        yield Round({sampler: targets[sampler] for sampler in short}, label, self._deadline)
        for tally in self._tallies.values():
            require_finite(tally)  # a path that blows up in its last steps may still be finite
        return all(self._tallies[sampler.name].count == n for sampler, n in targets.items())

    def _try_level(self, run: Run) -> bool:
        try:
            self._add_level(run)
        except OutOfMemory:
            return False
        return True

    def _add_level(self, run: Run) -> None:
        setup, level = self.setup, len(self._samplers)
        plan, pair = self._hierarchy.add_level()
        sampler = run.sampler(f"level{level}", self.job, plan, pair, stream=16 + level)
        self._samplers.append(sampler)
        self._layout.setdefault("grid", pair[0].grid.runs)
        least = PILOT if level < LEAST_LEVELS else PILOT // 2  # the later levels vary least
        pilot = max(least, setup.samples // 4**level) if setup.noises else 1
        self._layout["targets"].append(max(pilot, sampler.reach))
        self.record["solver"] = plan.describe(setup.settings, sampler.width)
        fine, description = pair[0], setup.describe(pair[0])
        modes = [field.report.modes for field in fine.fields.values() if not field.drawn_once]
        self._layout["levels"].append(
            {
                "cells": description["cells"],
                "dofs": description["dofs"],
                "steps": fine.steps,
                "modes": max(modes, default=0),
                "cost": sum(sample_work(setup.problem, resolution) for resolution in pair),
                "single_cost": sample_work(setup.problem, fine),
                "description": {key: description[key] for key in _OF_LEVEL},
            }
        )

    def _terms(self) -> TelescopingSum:
        return _sum_of(self._row, self._layout, self._tallies, random=bool(self.setup.noises))

    def _flaw(self) -> str | None:
        """Say why the coarsest level's samples cannot yet give the quantity's standard error."""
        samples = evidence(self._tallies["level0"], self._row)
        return flaw_of(self.setup.problem, self._quantity, *samples) if self.setup.noises else None

    def _is_late(self) -> bool:
        return on_root(lambda: time.monotonic() >= self._deadline)

    def _about_outcome(self, limit: str | None) -> Iterator[str]:
        if limit == "zero_mean":
            yield "The mean cannot be told from 0, so give an absolute tolerance."
        elif limit == "infinite":
            why = self._infinite or "it is infinite, since it grows steadily near a point source"
            yield f"observe.{self._goal['quantity']}: {why}. Estimate something smoother."
            return
        elif limit == "resolution":
            yield f"The tolerance is not known to be met, since {self._hierarchy.unresolved}"
        elif limit == "unsettled":
            yield (
                "The levels' differences do not shrink, so the quantity is infinite, or the finest "
                "level is far from resolving it. Start finer, or estimate something smoother."
            )
            return
        elif limit in ("heavy_tail", "rare_event"):
            yield "The tolerance is not known to be met, since the standard error is unsure."
        elif limit:
            remedy = "Allow more memory" if limit == "memory" else f"Raise estimate.{limit}"
            yield f"The tolerance was not met within {limit}. {remedy}, or the tolerance."
            if not self._auto and self._hierarchy.has_better_method():
                yield 'Leave out run.scheme: "auto" would converge faster here.'
        yield from self._hierarchy.about_modes()
        terms = self._terms()
        tolerance = _absolute_tolerance(self._goal, terms.value)
        if terms.dominated(tolerance).any():
            yield "A few samples dominate a level (see kurtosis), so the standard error is unsure."
        if np.any(terms.diagnostics()["consistency"] > 1):
            yield "A level's mean differs between its two pairs (see consistency). Raise samples."
        if terms.grows(tolerance):
            yield "The levels' differences do not shrink yet, so the bias is unsure. Start finer."

    @staticmethod
    @np.errstate(divide="ignore")  # a term may be exactly 0
    def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
        record, layout = header.record, header.record["layout"]
        if not (used := _sampled_levels(layout, tallies)):
            raise InputError(
                "This estimate has no finished sample yet. Run the same command again."
            )
        for tally in used:
            require_finite(tally)
        levels, names, goal = layout["levels"][: len(used)], layout["observables"], layout["goal"]
        sums = [_sum_of(row, layout, tallies, random=record["random"]) for row in range(len(names))]
        terms = sums[names.index(goal["quantity"])]
        by_level = {
            key: np.array([level[key] for level in levels])
            for key in ("cells", "dofs", "steps", "modes", "cost")
        } | terms.diagnostics()
        costs = by_level["cost"]
        plain_work = levels[-1]["single_cost"] * by_level["fine_variance"][-1]
        space, mean, spread = multilevel.telescoped_fields(header, used, terms.base)
        stopped_by, unknowns = record.get("stopped_by", "an interruption"), len(record["unknowns"])
        unknown = math.nan if stopped_by in ("infinite", "resolution", "unsettled") else 0.0
        data = begin_dataset(
            replace(header, domain=space.domain),
            int(terms.counts.sum()),
            **levels[-1]["description"],
            method=record["method"]
            | {"extrapolated": terms.is_extrapolated, "base_level": terms.base},
            quantity=goal["quantity"],
            tolerance=_absolute_tolerance(goal, terms.value),
            value=terms.value,
            stderr=terms.stderr,
            bias=terms.bias() + unknown,
            saving=plain_work / terms.stderr**2 / (terms.counts @ costs)
            if terms.stderr > 0
            else None,
            rates=terms.rates(costs),
            partial="stopped_by" not in record,
            converged=stopped_by is None,
            stopped_by=stopped_by,
        )
        data = data.assign({f"level_{key}": ("level", column) for key, column in by_level.items()})
        return data.assign_coords(
            level=np.arange(len(used)),
            observable=names,
            unknown=record["unknowns"],
            event=np.array(layout["events"], str),
        ).assign(
            observable_mean=("observable", [total.value for total in sums]),
            observable_stderr=("observable", [total.stderr for total in sums]),
            observable_bias=("observable", [total.bias() + unknown for total in sums]),
            dof_coordinates=(("dof", "axis"), space.coordinates),
            mean=(("unknown", "dof"), mean[:unknowns]),
            mean_stderr=(("unknown", "dof"), spread[:unknowns]),
            probability=(("event", "dof"), mean[unknowns:].clip(0, 1)),
            probability_stderr=(("event", "dof"), spread[unknowns:]),
        )

    def result(self, header: Header, tallies: Mapping[str, Tally]) -> Estimate:
        finest = self._hierarchy.levels[len(_sampled_levels(self._layout, tallies)) - 1]
        return Estimate(self.dataset(header, tallies), domain=finest.space.domain)


def _sampled_levels(layout: Mapping[str, Any], tallies: Mapping[str, Tally]) -> list[Tally]:
    """Return the levels' tallies, up to the first that has no sample."""
    listed = (tallies.get(f"level{level}", Tally()) for level in range(len(layout["levels"])))
    return list(takewhile(lambda tally: tally.count, listed))


def _sum_of(
    row: int, layout: Mapping[str, Any], tallies: Mapping[str, Tally], *, random: bool
) -> TelescopingSum:
    decay = Decay(layout["orders"][row], *layout["extrapolations"][row])
    sampled, jumps = _sampled_levels(layout, tallies), layout["jumps"][row]
    return TelescopingSum(sampled, row, decay, layout["base"], random=random, jumps=jumps)


def _absolute_tolerance(goal: Mapping[str, Any], value: float) -> float:
    """Return the tolerance in the quantity's own units."""
    return float(goal["tolerance"] * (abs(value) if goal["relative"] else 1))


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
