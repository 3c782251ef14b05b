"""Warnings that a resolution earns, and the few combinations that cannot work."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.forms import Forms, forms_by_unknown
from spdefenics.fem.probes import NodalValues, measure_of
from spdefenics.fem.profiles import quadrature_errors
from spdefenics.fem.survey import Survey
from spdefenics.model.noise import KernelNoise, MaternNoise, Noise, SpectralNoise
from spdefenics.model.observables import Extremum, FirstPassage, Integral, Observable
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.noise.fields import Field
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.level import Level
from spdefenics.stepping.stability import amplification

_NOTABLE_LOSS = 0.1
NOTABLE_ERROR = 0.02
ALL_ALIKE = "Every sample gave the same value. If that is a rare event, raise run.samples."


def about_coefficients(survey: Survey, settings: Settings, k: float) -> Iterator[str]:
    """Yield warnings about convection and reaction at the step size k."""
    if not settings.supg and (peclet := survey.peclet.max()) > 1:
        yield (
            f"The cell Péclet number |b|h/2a reaches {peclet:.3g}; above 1 the solution may "
            "oscillate. Refine the mesh, or set run.supg = true."
        )
    if settings.scheme == "imex-euler" and k > (limit := survey.explicit_step_limit):
        yield (
            f"imex-euler is known to be stable for steps up to {limit:.3g}, and this step is "
            f'{k:.3g}. Take more steps, or use scheme = "euler".'
        )
    if k * (growth := -survey.reaction.min()) > 0.5:
        yield (
            f"c reaches {-growth:.3g}, and a step of {k:.3g} cannot follow that growth. "
            "Take more steps."
        )


def about_profiles(
    all_forms: Mapping[str, Forms], observables: Mapping[str, Observable], accuracy: float
) -> Iterator[str]:
    """Yield warnings about coefficients and data with more detail than the mesh can see."""
    symbols = next(iter(all_forms.values())).symbols
    terms = [term for forms in all_forms.values() for term in forms.terms()]
    for each in observables.values():
        if isinstance(each, Integral):
            integrand = symbols(each.integrand)
            terms.append(
                (each.integrand.key, integrand, measure_of(each, integrand, symbols.space))
            )
    for key, error in quadrature_errors(symbols.space, terms).items():
        if error > accuracy:
            fault = (
                "is 0 at every point"
                if error == np.inf
                else f"is integrated {100 * error:.2g}% off"
            )
            yield (
                f"{key}: a part of it {fault} on this mesh, as happens when it jumps or peaks "
                "inside a cell. Refine the mesh, or mesh that place as a group of its own."
            )
    for forms in all_forms.values():
        for piece in forms.equation.pieces:
            symbols(piece.u0)
    own = _typical_size(symbols.space.mesh) / symbols.space.degree
    if any(_typical_size(each.function_space.mesh) < own / 2 for each in symbols.data):
        yield (
            "A Function lives on a much finer mesh than the run. It is read at the nodes, not "
            "averaged, so its detail is lost or magnified. Refine, or project it on domain.mesh."
        )


def _typical_size(mesh: Any) -> float:
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return float(np.median(mesh.h(dim, cells)))


def about_stability(level: Level, state: Array) -> Iterator[str]:
    """Yield a warning if the steps are unstable at `state[unknown, dof]`, or far too long."""
    if not -1 <= (factor := amplification(level, state)) <= 2:
        yield (
            f"The steps are too long: the last multiplies a disturbance by {factor:.3g}, so the "
            "numbers are not to be trusted. Take more steps. A linear decay in f or in a flux is "
            "stable with any step if it is stated as c or as robin."
        )


def about_statement(problem: Problem) -> Iterator[str]:
    """Yield a warning if a region's g may have been meant as the only noise."""
    for equation in problem.equations.values():
        *regions, rest = (piece.g for piece in equation.pieces)
        own = [g.key for g in regions if g.key.startswith("region.")]
        if own and rest.key == "equation.g" and not rest.is_zero and "g" not in problem.describe():
            yield (
                f"{own[0]}: outside that region g keeps its default, 1. State equation.g, as 0 "
                "for noise in the region alone."
            )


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
    for points in space.coordinates[space.dofmap[:: max(1, space.domain.cells // 50)]]:
        among = noise.covariance(points, points)
        own = np.trace(among) * (len(points) - 1)
        means.append((among.sum() - np.trace(among)) / own if own > 0 else 1.0)
    return float(np.median(means) ** (1 / space.degree) if np.median(means) > 0 else 0)


def about_start(
    problem: Problem, observables: Mapping[str, Observable], level: Level
) -> Iterator[str]:
    """Yield a warning if an observable would take the projection's overshoot for the solution's."""
    watching = [
        name
        for name, each in observables.items()
        if isinstance(each, FirstPassage) or (isinstance(each, Extremum) and each.running)
    ]
    if not watching:
        return
    space = level.resolution.space
    all_forms = forms_by_unknown(problem, space)
    for name, u in level.u0.items():
        forms = all_forms[name]
        data = [np.delete(u, forms.free)]
        for piece, cells in forms.pieces():
            dofs = np.unique(space.dofmap[cells])
            data.append(NodalValues(space, forms.symbols(piece.u0), space.dx(cells), dofs)()[:, 0])
        low, high = np.nanmin(np.concatenate(data)), np.nanmax(np.concatenate(data))
        margin = 0.05 * (high - low) + 1e-9 * max(abs(low), abs(high))
        if u.min() < low - margin or u.max() > high + margin:
            yield (
                f"observe.{watching[0]}: {name} starts between {u.min():.3g} and {u.max():.3g}, "
                f"though its data lie between {low:.3g} and {high:.3g}: the projection overshoots "
                "at a jump, or where the mesh is too coarse. Running extrema and first passages "
                "may see that. Smooth u0, refine, or let Dirichlet data begin at u0's value."
            )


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
