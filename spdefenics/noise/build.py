"""From a stated noise to its field on a mesh."""

from spdefenics.fem.forms import Forms
from spdefenics.model.noise import Modes, Noise
from spdefenics.noise.fields import Field
from spdefenics.noise.kind import Kind
from spdefenics.noise.site import Site


def build_field(
    noise: Noise,
    forms: Forms,
    *,
    modes: Modes,
    damped: float,
    direct: bool,
    direct_eigenproblem: bool,
) -> Field:
    """Collective. Return the field of `noise`, cut at `modes`, for the unknown of `forms`."""
    assert isinstance(noise, Kind)
    duration = (damped > 0) * forms.symbols.problem.T
    return noise.build(Site(forms, damped, duration, direct, direct_eigenproblem), modes)


def capacity(noise: Noise, forms: Forms) -> int:
    """Return how many modes the mesh holds."""
    assert isinstance(noise, Kind)
    return noise.capacity(Site(forms))
