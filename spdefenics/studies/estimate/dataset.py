"""An estimate's dataset, from its header and its levels' tallies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import prolongation
from spdefenics.results.header import Header
from spdefenics.results.record import extended
from spdefenics.runtime.errors import InputError
from spdefenics.sampling.tally import Tally, variance
from spdefenics.studies.estimate.method import Decay
from spdefenics.studies.estimate.multilevel import Terms, absolute_tolerance, job_name
from spdefenics.studies.simulate.recording import begin_dataset, require_finite


@np.errstate(divide="ignore")  # a term may be exactly 0
def dataset(header: Header, tallies: Mapping[str, Tally], **outcome: Any) -> xr.Dataset:
    """Return an estimate's dataset, from the levels that have samples so far."""
    record = header.record
    layout, random = record["layout"], record["random"]
    listed = (tallies.get(job_name(level), Tally()) for level in range(len(layout["levels"])))
    used = list(takewhile(lambda tally: tally.count, listed))
    if not used:
        raise InputError("This estimate has no finished sample yet. Run the same command again.")
    for tally in used:
        require_finite(tally)
    levels, names, goal = layout["levels"][: len(used)], layout["observables"], layout["goal"]
    more, base = layout["extrapolations"], layout["base"]
    terms = [
        Terms(used, row, Decay(order, *more[row]), base, random=random, jumps=layout["jumps"][row])
        for row, order in enumerate(layout["orders"])
    ]
    biases = [each.bias() for each in terms]
    row = names.index(goal["quantity"])
    own, diagnostics = terms[row], terms[row].diagnostics()

    costs = np.array([level["cost"] for level in levels])
    plain = levels[-1]["single_cost"] * diagnostics["fine_variance"][-1]
    space, mean, spread = _telescoped_fields(header, used, own.base)
    described = extended(record, **levels[-1]["description"])
    found = {"extrapolated": own.is_extrapolated, "base_level": own.base}
    described["method"] = record["method"] | found
    finest = replace(header, domain=space.domain, record=described)
    data = begin_dataset(
        finest,
        int(own.counts.sum()),
        quantity=goal["quantity"],
        tolerance=absolute_tolerance(goal, own.value),
        value=own.value,
        stderr=own.stderr,
        bias=biases[row],
        saving=plain / own.stderr**2 / (own.counts @ costs) if own.stderr > 0 else None,
        rates={
            "bias": _rate(1 / own.mean[: own.resolved_levels()]),
            "variance": _rate(1 / own.variance),
            "cost": _rate(costs),
        },
        **{"partial": True, "converged": False, "stopped_by": "an interruption"} | outcome,
    )
    unknowns = len(record["unknowns"])
    by_level = {
        key: [level[key] for level in levels] for key in ("cells", "dofs", "steps", "modes", "cost")
    }
    return (
        data.assign_coords(
            level=np.arange(len(used)),
            observable=names,
            unknown=record["unknowns"],
            event=np.array(layout["events"], str),
        )
        .assign(
            {f"level_{key}": ("level", each) for key, each in (by_level | diagnostics).items()},
        )
        .assign(
            observable_mean=("observable", [each.value for each in terms]),
            observable_stderr=("observable", [each.stderr for each in terms]),
            observable_bias=("observable", biases),
            dof_coordinates=(("dof", "axis"), space.coordinates),
            mean=(("unknown", "dof"), mean[:unknowns]),
            mean_stderr=(("unknown", "dof"), spread[:unknowns]),
            probability=(("event", "dof"), mean[unknowns:].clip(0, 1)),
            probability_stderr=(("event", "dof"), spread[unknowns:]),
        )
    )


def _telescoped_fields(
    header: Header, tallies: Sequence[Tally], base: int
) -> tuple[Space, Array, Array]:
    """Return the finest space, and on it the sum of the mean fields with its standard error."""
    degree, random = header.record["settings"]["degree"], header.record["random"]
    space = Space(header.domain, degree)
    mean = spread = np.zeros_like(tallies[0].moments["fields"][0])
    for level, tally in enumerate(tallies):
        if level:
            coarse, space = space, Space(space.domain.refined(), degree)
            prolong = prolongation(coarse, space).T
            # Interpolating standard errors bounds the interpolant's own from above.
            mean, spread = mean @ prolong, spread @ abs(prolong)
        sums = tally.moments["fine_fields" if level == base > 0 else "fields"].copy()
        if level == base:
            mean = spread = np.zeros_like(sums[0])
        if random:  # a few samples in which an event never differs do not show that it cannot
            sums[1, len(header.record["unknowns"]) :] += 0.5
        mean = mean + sums[0]
        spread = np.sqrt(spread**2 + variance(sums, tally.count, random=random) / tally.count)
    return space, mean, spread


def _rate(values: Array) -> float | None:
    """Return the growth per level in powers of 2, from level 1 on."""
    logs = np.log2(abs(values[1:]))
    if len(logs) < 2 or not np.isfinite(logs).all():
        return None
    return float(np.polyfit(np.arange(len(logs)), logs, 1)[0])
