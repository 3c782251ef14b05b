"""A b that is too strong for a plain run."""

from collections.abc import Iterator

from spdefenics.planning.advice.case import Case, RunWarning
from spdefenics.stepping.scheme import traits_of


def about_convection(case: Case) -> Iterator[RunWarning]:
    """Warn of a b that the mesh, or an explicit step, cannot carry without a limiter."""
    is_bare = case.settings.plain and not case.settings.supg
    for survey in case.mesh.surveys.values():
        if is_bare and (peclet := float(survey.peclet.max())) > 1:
            yield RunWarning(
                f"The cell Péclet number |b|h/2a reaches {peclet:.3g}; above 1 the solution may "
                "oscillate. Refine the mesh, or leave out run.scheme."
            )
        is_explicit = traits_of(case.resolution.scheme).explicit_transport
        if is_explicit and case.k > (limit := survey.explicit_step_limit):
            yield RunWarning(
                f"imex-euler is known to be stable for steps up to {limit:.3g}, and this step is "
                f'{case.k:.3g}. Take more steps, or use scheme = "euler".'
            )
