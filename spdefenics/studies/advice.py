"""Warnings that a resolution earns, and the few combinations that cannot work."""

from collections.abc import Iterator

from spdefenics.errors import InputError
from spdefenics.fem.survey import Survey
from spdefenics.model.noise import Noise, SpectralNoise
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.noise.regularity import NoiseReport

_NOTABLE_LOSS = 0.1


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


def about_noise(problem: Problem, noise: Noise, report: NoiseReport) -> Iterator[str]:
    """Yield warnings about a noise's roughness and truncation."""
    dim = problem.domain.dim
    if noise is problem.initial_noise:
        if not _is_trace_class(noise, dim):
            yield (
                f"initial_noise: with r ≤ {dim / 2:g} in {dim}D the field has infinite variance, "
                "so it depends on the truncation and the mesh."
            )
        return
    if report.regularity is not None and report.regularity <= 0:
        yield (
            f"{noise.key}: in {dim}D the equation has no limit for noise this rough (it needs "
            f"r > {dim / 2 - 1:g}), so the result depends on the truncation and the mesh."
        )
    elif (loss := report.truncated_variance or 0) > _NOTABLE_LOSS:
        yield (
            f"{noise.key}.modes: cutting at {report.modes} leaves out about {loss:.0%} of the "
            "variance. Raise it, unless the truncated noise is your model."
        )
    if _needs_trace(problem, noise):
        yield (
            f"{noise.key}: the Stratonovich correction grows without bound with the modes, since "
            f"r ≤ {dim / 2:g}. The result holds for this truncation only."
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
