"""Convection and reaction that are too strong for the mesh or the step."""

from collections.abc import Iterator

from spdefenics.fem.survey import Survey
from spdefenics.model.settings import Settings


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
