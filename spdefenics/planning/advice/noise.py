"""Noise that is too rough, cut too short, or finer than the mesh."""

from collections.abc import Iterator

import numpy as np

from spdefenics.model.noise import KernelNoise, MaternNoise, Noise, SpectralNoise
from spdefenics.model.problem import Problem
from spdefenics.noise.fields import Field
from spdefenics.runtime.errors import InputError

_NOTABLE_LOSS = 0.1


def about_noise(problem: Problem, noise: Noise, field: Field) -> Iterator[str]:
    """Yield warnings about a noise's roughness, truncation and resolution."""
    dim, report = problem.domain.dim, field.report
    if report.regularity is not None and report.regularity <= 0:
        yield (
            f"{noise.key}: noise this rough has no limit in {dim}D (r would have to rise by more "
            f"than {0 - report.regularity:.3g}), so the result depends on the modes and the mesh."
        )
    elif (loss := report.truncated_variance or 0) > _NOTABLE_LOSS:
        yield (
            f"{noise.key}.modes: cutting at {report.modes} leaves out about {loss:.0%} of the "
            "variance. Raise it, unless the truncated noise is your model."
        )
    if isinstance(noise, MaternNoise | KernelNoise) and _neighbours_correlation(noise, field) < 0.5:
        yield (
            f"{noise.key}: the mesh is coarser than the correlation length, so the noise acts as "
            "if it were correlated over a whole cell, and too strongly. Refine the mesh."
        )
    if _needs_trace(problem, noise):
        yield (
            f"{noise.key}: the Stratonovich correction grows without bound with the modes, since "
            f"r ≤ {dim / 2:g}. The result holds for this truncation only."
        )


def _neighbours_correlation(noise: MaternNoise | KernelNoise, field: Field) -> float:
    """Return the mean correlation between the nodes of a cell, in a typical cell."""
    space, means = field.space, []
    for points in space.domain.cell_points(
        space.nodes, slice(0, None, space.domain.cells // 50 or 1)
    ):
        among = noise.covariance(points, points)
        own = np.trace(among) * (len(points) - 1)
        means.append((among.sum() - np.trace(among)) / own if own > 0 else 1.0)
    return float(np.median(means) ** (1 / space.degree) if np.median(means) > 0 else 0)


def require_meaning(problem: Problem, noise: Noise) -> None:
    """Refuse Stratonovich calculus with a noise that is neither trace class nor truncated."""
    if _needs_trace(problem, noise) and not isinstance(getattr(noise, "modes", None), int):
        dim = problem.domain.dim
        raise InputError(
            f"equation.calculus: stratonovich needs trace-class noise, {noise.key}.r > {dim / 2:g} "
            f"in {dim}D. Raise r, fix a number of {noise.key}.modes, or use ito."
        )


def _needs_trace(problem: Problem, noise: Noise) -> bool:
    if problem.calculus != "stratonovich" or _is_trace_class(noise, problem.domain.dim):
        return False
    driven = [each for each in problem.equations.values() if each.noise is noise]
    return any(each.name in piece.g.uses for each in driven for piece in each.pieces)


def _is_trace_class(noise: Noise, dim: int) -> bool:
    return not (isinstance(noise, SpectralNoise) and noise.r is not None and noise.r <= dim / 2)
