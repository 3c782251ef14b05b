"""A projection of u0 that stays within the data's range, and keeps its mass.

In Bernstein's basis all weights are positive at any degree, and a function lies within the range
of its coefficients. There the lumped projection is in range, and the consistent one differs from it
by fluxes between nodes. Zalesak's limiter lets through as much of them as the range allows.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from spdefenics.blocks.block import Array
from spdefenics.domain.grid import first_uses
from spdefenics.fem.forms import Forms
from spdefenics.fem.probes import NodalValues
from spdefenics.fem.space import Indices, Space

# The projection of smooth data may leave their range by so much of it, and keeps its order.
_SMOOTH, _ROUNDING = 0.02, 1e-9
_PASSES = 24


def limiter_of(
    forms: Forms, space: Space, mass: sparse.csr_array, fixed: Indices
) -> Callable[[Array], None]:
    """Return what limits projections [dof, sample] in place. `mass` is the projection's matrix."""
    s, starts = forms.symbols, [region.u0 for region in forms.equation.regions]
    is_spared = space.lumped or not (s.means and forms.equation.evolves)
    if is_spared or space is not forms.space or any(u0.reads.points for u0 in starts):
        return lambda u: None
    layout, is_rough, parts = space.layout, forms.starts_rough(), []
    for region, cells in forms.regions():
        dofs = layout.with_ghosts(space.dofmap[cells])
        if region.u0.reads:
            parts.append((dofs, NodalValues(space, s(region.u0), space.dx(cells), dofs)))
        else:
            parts.append((dofs, lambda u0=region.u0: np.full((1, 1), u0.identity)))  # type: ignore[arg-type]

    def limit(u: Array) -> None:
        least, most = np.full((2, *u.shape), np.nan)
        for dofs, at_nodes in parts:
            values = at_nodes()[:, : u.shape[1]]
            values = np.where(np.isfinite(values), values, np.nan)
            least[dofs], most[dofs] = np.fmin(least[dofs], values), np.fmax(most[dofs], values)
        gaps = layout.max(np.fmax.reduce(abs(most - u)[fixed], initial=0))
        least[fixed], most[fixed] = np.fmin(least, u)[fixed], np.fmax(most, u)[fixed]
        low, high = layout.min(np.fmin.reduce(least)), layout.max(np.fmax.reduce(most))
        share = np.where(is_rough | (gaps > _SMOOTH * (high - low)), _ROUNDING, _SMOOTH)
        slack = share * (high - low) + 1e-12 * np.maximum(-low, high)
        is_out = (layout.min(u.min(0)) < low - slack) | (layout.max(u.max(0)) > high + slack)
        for lanes in np.array_split(np.flatnonzero(is_out), -(-is_out.sum() // 16) or 1):
            if len(lanes):
                u[:, lanes] = _limited(u[:, lanes], space, mass, fixed, low[lanes], high[lanes])

    return limit


def _limited(
    u: Array, space: Space, mass: sparse.csr_array, fixed: Indices, low: Array, high: Array
) -> Array:
    to_values, from_values = _bernstein(space)
    layout, mass, target = space.layout, (to_values.T @ mass @ to_values).tocoo(), from_values @ u
    weights = layout.combine(mass.sum(axis=1))[:, None]
    now = layout.combine(mass @ target) / weights
    now[fixed] = target[fixed]
    # A narrow peak is in these means, though at no node.
    free = np.delete(now, fixed, axis=0)
    least, most = layout.min(free.min(0, initial=np.inf)), layout.max(free.max(0, initial=-np.inf))
    rounding = _ROUNDING * (most - least)
    low = np.where(least < low - rounding, least, low)
    high = np.where(most > high + rounding, most, high)

    i, j = mass.coords
    fluxes = mass.data[:, None] * (target[i] - target[j])
    into = sparse.csr_array((np.ones(len(i)), (i, np.arange(len(i)))), (len(u), len(i)))
    for _ in range(_PASSES):
        gains, losses = (layout.combine(into @ np.maximum(sign * fluxes, 0)) for sign in (1, -1))
        up, down = (
            np.clip(weights * room, 0, wanted) / np.where(wanted > 0, wanted, 1)
            for room, wanted in ((high - now, gains), (now - low, losses))
        )
        up[fixed] = down[fixed] = 1
        passed = fluxes * np.where(
            fluxes > 0, np.minimum(up[i], down[j]), np.minimum(down[i], up[j])
        )
        now += layout.combine(into @ passed) / weights
        now[fixed], fluxes = target[fixed], fluxes - passed
    limited = np.clip(to_values @ now, low, high)
    limited[fixed] = u[fixed]
    return limited


def _bernstein(space: Space) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the matrix from Bernstein's coefficients to the values at the nodes, and back."""
    x = space.nodes
    is_simplex = space.element.cell_type.name in ("interval", "triangle", "tetrahedron")
    shares = np.hstack([x, 1 - (x.sum(axis=1, keepdims=True) if is_simplex else x)]).clip(0)
    powers = np.round(space.degree * shares)
    local = (shares[:, None] ** powers / special.factorial(powers)).prod(axis=2)
    local /= local.sum(axis=1, keepdims=True)
    cells, nodes = first_uses(space.dofmap)
    starts = len(x) * np.arange(space.dofs + 1)
    there, back = (
        sparse.csr_array((matrix[nodes].ravel(), space.dofmap[cells].ravel(), starts))
        for matrix in (local, np.linalg.inv(local))
    )
    return there, back
