"""Steps that are unstable, or too long for the growth or the noise, at any time in a run."""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from spdefenics.model.expressions.formula import Input
from spdefenics.planning.advice.case import Case, RunWarning
from spdefenics.stepping.trial import Findings, Snapshot

_WINDOW = 16  # steps over which the noise's relative size is averaged, to find bursts


def about_disturbances(case: Case, findings: Findings) -> Iterator[RunWarning]:
    """Warn of steps that amplify a disturbance which shorter ones do not, or that overshoot."""
    # In a system a disturbance may pass between unknowns of unlike sizes, and seem to grow.
    least = math.log(2 if len(case.problem.unknowns) == 1 else 10)
    worst = findings.unstable if findings.spurious > least else None
    flipped = findings.flipped
    if flipped and flipped.factor < -0.3 and case.k * _decay_rate(case, flipped) > 1:
        worst = worst or (flipped.t, flipped.factor)
    if worst is not None:
        yield RunWarning(
            f"The steps are too long: from t = {worst[0]:.3g} each multiplies a disturbance by "
            f"{worst[1]:.3g}, so the numbers are not to be trusted. Take more steps, or "
            "leave out run.scheme.",
            "steps",
        )
    elif abs(findings.misgrowth) > math.log(1.5):
        size = (
            f"about {math.exp(abs(findings.misgrowth)):.2g}"
            if abs(findings.misgrowth) < 2
            else "many"
        )
        yield RunWarning(
            f"The steps are too long for the solution's growth, which they make {size} times too "
            f"{'large' if findings.misgrowth > 0 else 'small'}. Take more steps.",
            "steps",
            gradual=abs(findings.misgrowth) < 2,
        )


def about_kicks(case: Case, findings: Findings) -> Iterator[RunWarning]:
    """Warn of steps in which multiplicative noise changes u by as much as u itself."""
    if len(findings.kicks) < 2 or case.has_bounds:
        return
    kick = math.sqrt(np.mean(findings.kicks))
    windows = np.convolve(findings.kicks, np.ones(_WINDOW) / _WINDOW, "valid")
    burst = math.sqrt(windows.max()) if len(findings.kicks) > _WINDOW else 0
    # In how many of its steps a path meets a negative factor 1 + kick × normal.
    often = kick > 0.3 and findings.steps * scipy.special.ndtr(-1 / kick) > 0.25
    if often or burst > 0.8:
        kick = kick if often and burst < 2 * kick else burst
        yield RunWarning(
            f"The steps are too long for the noise: in one step it changes the solution by about "
            f"{kick:.0%} of itself, so that paths change sign or grow wrongly. Take more steps.",
            "steps",
            gradual=True,
        )


def _decay_rate(case: Case, at: Snapshot) -> float:
    """Return the largest −∂f/∂u. Only an explicit term overshoots where it should decay."""
    mesh, rate = case.mesh, 0.0
    for term in mesh.in_cells("drift"):
        if term.unknown in mesh.unknowns_in(term.formula):
            step = 0.01 * abs(at.state[term.unknown]).max() or 1e-6
            shifts = ({Input(mesh.symbols.u[term.unknown]): x} for x in (-step, 0, step))
            drops = -np.diff([mesh.value(term, at.t, at.state, shift=x) for x in shifts], axis=0)
            drops /= mesh.capacity(term.unknown, term.some_sites, at.t)
            # The smaller of the two one-sided slopes, so that a jump in f does not count.
            rate = max(rate, np.nan_to_num(drops.min(axis=0)).max() / step)
    return rate
