"""How much of the solution's variance a noise loses by keeping only its first modes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import LANES, Array, new_block
from spdefenics.noise.site import Site
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.solver import Equations

DEFAULT_LOSS = 0.01  # what a choice of modes aims at
_UNIT_BALL = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}
_COUNTED = 2**14  # modes that are summed one by one; a power law continues them
_REACTIONS = 16  # distinct values of c that are told apart


def decay(eigenvalues: Array, q: Array) -> float | None:
    """Fit q ~ λ^-r to the upper half of a spectrum; None if it ends or is too short to tell."""
    lam, q = eigenvalues[len(q) // 2 :], q[len(q) // 2 :]
    if len(q) < 4 or q.min() <= 0 or lam[0] <= 0 or lam[-1] < 1.01 * lam[0]:
        return None
    return float(-np.polyfit(np.log(lam), np.log(q), 1)[0])


def truncated_share(
    site: Site,
    eigenvalues: Array,
    vectors: Array,
    spectrum: Callable[[Array], Array],
    count: int,
    *,
    laplacian: bool,
) -> tuple[float, float]:
    """Estimate the share of the variance of u(T), for additive noise, in the modes after `count`.

    Return the share of the integral, and the larger of that and the share at the worst node,
    relative to the largest variance. Weyl's law continues the known eigenpairs, of the Laplacian or
    of the problem's operator: without end if the variance has a limit, else to the mesh's end.
    """
    dim, known, weights = site.space.domain.dim, len(eigenvalues), site.weights
    density = np.ones(len(weights)) if laplacian else site.slowness
    layout = site.space.layout
    volume = float(layout.sum(weights @ density))
    lam, q, ends = _continued(site, eigenvalues, spectrum, volume)
    rates = lam * (site.smoothing > 0)
    if laplacian and site.smoothing > 0 and site.forms.equation.diffusive:
        # The Laplacian's modes decay at the rate of an averaged a.
        rates *= (volume / layout.sum(weights @ site.slowness)) ** (2 / dim)

    # What each mode adds to the variance at T, where c has one of a few values.
    reaction = site.reaction if site.duration else np.zeros(len(weights))
    reactions, level = _levels(reaction, layout)
    exponent = np.maximum(2 * site.duration * (rates + reactions[:, None]), -200)
    exponent[exponent == 0] = 1e-300
    added = q * -np.expm1(-exponent) / exponent
    unknown = added[:, known:].sum(axis=1)[level] * density / volume
    lost = added[:, ends > max(count, known)].sum(axis=1)[level] * density / volume

    added = added[:, :known] / layout.sum(np.einsum("i,ij,ij->j", weights, vectors, vectors))
    kept = np.einsum("ij,ij,ij->i", vectors, vectors, added[level])
    if not (total := layout.sum(weights @ (kept + unknown))) > 0:
        return 0.0, 0.0
    mirrored = _reflections(site, vectors, density / volume)
    worst = layout.max((mirrored * lost).max()) / layout.max((kept + mirrored * unknown).max())
    overall = float(layout.sum(weights @ lost) / total)
    return overall, max(overall, float(worst))


def only_diffuses(site: Site) -> bool:
    """Say whether a noise drives du = (div(a grad u) − c u + f) dt + g dW alone, with a constant g
    and a matrix that is fixed. Anything else may damp its low modes as much as its high ones."""
    equation = site.forms.equation
    if not site.duration or site.smoothing < 1 or len(site.forms.symbols.problem.unknowns) > 1:
        return False
    for term in equation.terms:
        reads = term.reads.without("arguments", "noises")
        if term.role == "drift":
            is_simple = not (reads.unknowns or reads.integrals)
        elif term.role in ("noise", "mass"):
            is_simple = term.is_pointwise and not reads and term.place == equation.regions[0].part
        else:
            is_simple = term.label in ("a", "c", "robin") and not reads.varies
        if not is_simple:
            return False
    return len(equation.regions) == 1 and equation.capacity(equation.regions[0].part) is None


def smoothed_losses(site: Site, q: Array, vectors: Array, variance: Array) -> Array:
    """Bound the share of the variance of u(T) that 1, 2, … modes of a kernel leave out.

    A mode e adds about q (e, (2A + 1/T)⁻¹ e). What is left out counts like the last modes kept.
    """
    space, nodes, count = site.space, site.space.layout, len(q)
    rates = site.weights * (1 / site.duration + 2 * np.maximum(site.reaction, 0))
    matrix = sparse.csr_array(2 * site.forms.stiffness(laplacian=False) + sparse.diags_array(rates))
    load, response = (new_block(space.dofs, count + -count % LANES) for _ in range(2))
    load[:, :count] = site.weights[:, None] * vectors
    equations = Equations.of_matrix(matrix, site.free, space.domain.dim, nodes)
    solver_for(equations, None if site.direct else {}).bind(load, response)(count)
    gains = nodes.sum(np.einsum("i,ij,ij->j", site.weights, vectors, response[:, :count]))
    last = np.array([gains[3 * j // 4 : j + 1].mean() for j in range(count)])
    lost = (nodes.sum(site.weights @ variance) - np.cumsum(q)) * last
    return np.asarray(lost / (lost + np.cumsum(q * gains)))


def _continued(
    site: Site, eigenvalues: Array, spectrum: Callable[[Array], Array], volume: float
) -> tuple[Array, Array, Array]:
    """Return eigenvalues, variances and numbers of all modes. High modes come in bins, each with
    the summed variance of its modes and the number of the last."""
    dim, known = site.space.domain.dim, len(eigenvalues)

    def wavenumber(j: Array) -> Array:
        return 2 * np.pi * (j / (_UNIT_BALL[dim] * volume)) ** (1 / dim)

    # The boundary adds a constant to √λ. The modes that the mesh resolves well show it.
    first = np.sqrt(np.maximum(eigenvalues[: max(16, site.free_count // 50)], 0))
    offset = np.mean(first - wavenumber(np.arange(1.0, len(first) + 1)))
    single = np.arange(1.0, max(_COUNTED, 2 * known) + 1)
    edges = np.geomspace(single[-1], 1e40, 2000)
    j = np.concatenate([single, np.sqrt(edges[1:] * edges[:-1])])
    lam = np.maximum(wavenumber(j) + offset, 1e-6 * wavenumber(j)) ** 2
    lam[:known] = np.maximum(eigenvalues, 0)

    q = np.maximum(np.nan_to_num(spectrum(lam[: len(single)]), posinf=0), 0)
    r = decay(lam[: len(q)], q)
    far = np.zeros(len(edges) - 1)
    if r is not None:
        far = q[-1] * (lam[len(q) :] / lam[len(q) - 1]) ** -max(r, 0) * np.diff(edges)
    q, ends = np.concatenate([q, far]), np.concatenate([single, edges[1:]])
    if r is not None and r + (site.smoothing > 0) - dim / 2 < 1e-3:
        q[ends > site.free_count] = 0
    return lam, q, ends


def _levels(values: Array, layout: Layout) -> tuple[Array, NDArray[np.intp]]:
    """Return a few typical values, and for each of `values` the number of the next one up."""
    shares = np.linspace(0, 1, _REACTIONS)
    some = layout.every(1 + layout.total // _COUNTED, values) if layout.is_shared else values
    typical = np.union1d(np.quantile(some, shares, method="nearest"), layout.max(values.max()))
    return typical, np.searchsorted(typical, values - 1e-12 * abs(values))


def _reflections(site: Site, vectors: Array, uniform: Array) -> Array:
    """Return by how much walls raise the high modes' variance at each node: 0 where u is held, 1
    inside, 2 on a free wall, and more in a corner, as the known modes show."""
    space = site.space
    factor = np.zeros(space.dofs)
    factor[site.free] = 1
    wall = space.facet_dofs(space.domain.exterior_facets)
    factor[wall] *= np.clip(
        np.mean(vectors[wall] ** 2, axis=1) / uniform[wall], 2, 2**space.domain.dim
    )
    return factor
