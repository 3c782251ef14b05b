"""Data with more detail than the mesh or the steps can see."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spdefenics.fem.forms import Forms
from spdefenics.fem.profiles import quadrature_errors
from spdefenics.observers.observable import Observable


def about_profiles(
    all_forms: Mapping[str, Forms], observables: Mapping[str, Observable], accuracy: float
) -> Iterator[str]:
    """Yield warnings about coefficients and data with more detail than the mesh can see."""
    symbols = next(iter(all_forms.values())).symbols
    terms = [term for forms in all_forms.values() for term in forms.terms()]
    terms += [term for each in observables.values() for term in each.integrands(symbols)]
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
