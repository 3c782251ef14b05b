"""What coupled linear terms do to plane waves: growth, and growth without bound.

An implicit step is stable with both, and so gives no sign of its own that it is too long.
"""

import math
from collections.abc import Iterator

import numpy as np

from spdefenics.model.terms import LINEAR
from spdefenics.planning.advice.case import Case, RunWarning
from spdefenics.planning.advice.growth import NOTABLE_GROWTH
from spdefenics.planning.dispersion import PlaneWaves

_WAVENUMBERS = 48


def about_waves(case: Case) -> Iterator[RunWarning]:
    """Warn of equations that are ill posed, and steps too long for their modes."""
    problem, space = case.problem, case.mesh.space
    if problem.is_steady or not any(t.role in LINEAR and not t.label for t in problem.terms):
        return
    longest = math.pi / np.ptp(space.coordinates, axis=0).max()
    shortest = max(math.pi * space.degree / space.domain.h, longest)
    wavenumbers = np.geomspace(longest, shortest, _WAVENUMBERS)
    rates = PlaneWaves(case.mesh, [*wavenumbers, 1e2 * shortest, 1e3 * shortest]).rates()
    real = np.where(abs(rates.real) > 1e-7 * abs(rates).max(axis=-1, keepdims=True), rates.real, 0)
    *growth, beyond, far_beyond = real.max(axis=(1, 2, 3), initial=0)
    if far_beyond > 3 * beyond > 0:
        yield RunWarning(
            "equation.pde: its linear terms make short waves grow, the shorter the faster, so the "
            "problem is ill posed and the result depends on the mesh. Check the signs of div and "
            "laplace.",
            "mesh",
        )
    elif case.k * max(growth) > NOTABLE_GROWTH:
        yield RunWarning(
            f"equation.pde: its linear terms make some waves grow like exp({max(growth):.3g} t), "
            f"and a step of {case.k:.3g} cannot follow that growth. Take more steps.",
            "steps",
        )
