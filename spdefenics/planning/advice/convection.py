"""A b that is too strong for a stated scheme."""

from collections.abc import Iterator

from spdefenics.planning.advice.case import Case
from spdefenics.stepping.scheme import traits_of


def about_convection(case: Case) -> Iterator[str]:
    """Warn of a b that the mesh, or an explicit step, cannot carry without a limiter."""
    traits, settings = traits_of(case.resolution.scheme), case.settings
    can_limit = not settings.plain and (traits.corrects_drift or case.problem.is_steady)
    is_bare = not (can_limit or settings.supg)
    for survey in case.mesh.surveys.values():
        if is_bare and (peclet := float(survey.peclet.max())) > 1:
            yield (
                f"The cell Péclet number |b|h/2a reaches {peclet:.3g}; above 1 the solution may "
                "oscillate. Refine the mesh, or leave out run.scheme."
            )
        k = case.resolution.grid.longest
        if traits.explicit_transport and k > (limit := survey.explicit_step_limit):
            yield (
                f"imex-euler is known to be stable for steps up to {limit:.3g}, and this step is "
                f'{k:.3g}. Take more steps, or use scheme = "euler".'
            )
