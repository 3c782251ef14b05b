"""Noise that is too rough, cut too short, or finer than the mesh."""

from collections.abc import Iterator

from spdefenics.model.noise import Noise
from spdefenics.model.problem import Problem
from spdefenics.model.stratonovich import corrected_terms
from spdefenics.noise.builders import builder_of
from spdefenics.noise.fields import Field
from spdefenics.planning.advice.case import Case
from spdefenics.planning.plan import noises

_NOTABLE_LOSS = 0.1
_NOTABLE_AT_A_POINT = 0.2  # a tenth of the standard deviation


def about_noises(case: Case) -> Iterator[str]:
    """Warn of each noise's roughness, truncation and resolution."""
    kinds = noises(case.problem)
    for name, field in case.resolution.fields.items():
        yield from _warnings(case.problem, kinds[name], field)
        yield from _singular(case.problem, name, kinds[name], field)


def _singular(problem: Problem, name: str, noise: Noise, field: Field) -> Iterator[str]:
    """Up to the regularity 1 a gradient has no square, as in KPZ's equation with white noise."""
    regularity = field.report.regularity
    if regularity is None or not 0 < regularity <= 1 or isinstance(noise.modes, int):
        return
    driven = [
        unknown
        for unknown, equation in problem.equations.items()
        if any(label.partition("[")[0] == name for label in equation.noise_names)
    ]
    stated = (value for equation in problem.equations.values() for value in equation.coefficients)
    if term := next((value for value in stated if value.multiplies_gradients(driven)), None):
        yield (
            f"{term.key}: under noise this rough a product of gradients has no limit, so the "
            f"result depends on the mesh. {noise.remedy_for_roughness(1 - regularity)} for one, or "
            "subtract a counterterm."
        )


def _warnings(problem: Problem, noise: Noise, field: Field) -> Iterator[str]:
    dim, report = problem.domain.dim, field.report
    is_cut_short = report.overall_loss > _NOTABLE_LOSS
    is_cut_short |= report.truncated_variance > _NOTABLE_AT_A_POINT
    if is_cut_short and noise.modes is None and not has_no_limit(field):
        loss = f"{report.overall_loss:.0%} of the variance"
        if report.truncated_variance > report.overall_loss + 0.01:
            loss += f", and {report.truncated_variance:.0%} at the worst point"
        yield (
            f"{noise.key}.modes: it is left out, and the {report.modes} that are affordable leave "
            f"out about {loss}. State more, or as many if the truncated noise is your model."
        )
    yield from builder_of(noise).warnings(field)
    if needs_trace(problem, noise):
        yield (
            f"{noise.key}: the Stratonovich correction grows without bound with the modes, since "
            f"r ≤ {dim / 2:g}. The result holds for this truncation only."
        )


def has_no_limit(field: Field) -> bool:
    """Say whether a noise is so rough that its mesh, or its cut, is part of the model."""
    regularity = field.report.regularity
    return not field.drawn_once and regularity is not None and regularity <= 0


def needs_trace(problem: Problem, noise: Noise) -> bool:
    """Say whether the Stratonovich correction sums the variances of a noise that has no trace."""
    if problem.calculus != "stratonovich" or noise.is_trace_class(problem.domain.dim):
        return False
    names = {name for name, driver in problem.drivers.items() if driver.noise.key == noise.key}
    terms = corrected_terms(problem.equations)
    return any(term.noise_names & names for term, _ in terms)
