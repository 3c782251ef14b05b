"""Taming that changes the drift, and so the answer."""

from collections.abc import Iterator

import numpy as np

from spdefenics.planning.advice.case import Case, RunWarning
from spdefenics.stepping.trial import Findings

_NOTABLE_SHARE = 0.1


def about_taming(case: Case, findings: Findings) -> Iterator[RunWarning]:
    """Warn of taming that removes a notable share of the drift along the trial's paths."""
    if not case.settings.taming:
        return
    mesh, times = case.mesh, [snapshot.t for snapshot in findings.snapshots]
    durations = np.diff([*times, case.problem.T])
    for name, u in mesh.symbols.u.items():
        whole = removed = 0.0
        drifts = mesh.in_cells("drift", unknown=name)
        for term in drifts:
            sites = term.some_sites
            volumes = sites.volumes * len(term.sites.cells) / len(sites.cells)
            for at, duration in zip(findings.snapshots, durations, strict=True):
                f = abs(np.nan_to_num(mesh.value(term, at.t, at.state)))
                size = abs(sites.evaluate(mesh.translate(u), at.t, {u: at.state[name]}))
                size = np.maximum(1, size) * mesh.capacity(name, sites, at.t)
                tamed = f / (1 + case.k * f / size)
                whole += duration * volumes @ f
                removed += duration * volumes @ (f - tamed)
        if removed > _NOTABLE_SHARE * whole:
            yield RunWarning(
                f"run.taming: it removes {removed / whole:.0%} of {drifts[0].key}, and so changes "
                "the answer. Leave it out, with run.scheme, or take more steps.",
                "steps",
                gradual=removed < 0.3 * whole,
            )
