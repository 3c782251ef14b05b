"""Growth from a negative c or robin. Too long an implicit step hides it, and seems stable."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import splu

from spdefenics.fem.matrices import assemble
from spdefenics.fem.terms.flows import terms_of
from spdefenics.model.expressions.formula import Input
from spdefenics.model.terms import LINEAR
from spdefenics.planning.advice.case import Case, Integrand, RunWarning, Values

NOTABLE_GROWTH = 0.5  # in a step
_TIMES = 101
_MOST_DOFS = 50_000  # to factorise for the sake of a warning


def about_growth(case: Case) -> Iterator[RunWarning]:
    """Warn of steps that are longer than the time in which the operator can make u grow."""
    key, rate = max(growth_rates(case).items(), key=lambda item: item[1], default=("", 0.0))
    if case.k * rate > NOTABLE_GROWTH and not _is_held_back(case):
        yield too_fast(case, key, rate)


def too_fast(case: Case, key: str, rate: float) -> RunWarning:
    """Return the warning about a rate of growth that the steps cannot follow."""
    return RunWarning(
        f"{key}: it can make the solution grow like exp({rate:.3g} t), and a step of "
        f"{case.k:.3g} cannot follow that growth. Take more steps.",
        "steps",
    )


def _is_held_back(case: Case) -> bool:
    """Say whether diffusion keeps every mode's growth small: is A + M/2k positive definite?"""
    s, equations = case.mesh.symbols, case.problem.equations.values()
    if s.space.dofs > _MOST_DOFS or not all(equation.is_plain for equation in equations):
        return False
    linear = case.mesh.of_role(*LINEAR)
    if any("t" in term.formula.sources or _reads_paths(case, term) for term in linear):
        return False
    terms = terms_of(case.problem)
    mass, operator = (
        assemble([term for term in terms if term.role in roles], s).matrix
        for roles in (LINEAR[:1], LINEAR[1:])
    )
    free = np.concatenate(
        [s.layout.rows(name, forms.free) for name, forms in case.mesh.forms.items()]
    )
    matrix = (operator + NOTABLE_GROWTH / case.k * mass)[free][:, free]
    try:
        factor = splu((matrix + matrix.T).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:  # it is singular
        return False
    return bool(np.all(factor.U.diagonal() > 0) and np.all(factor.perm_r == factor.perm_c))


def _reads_paths(case: Case, term: Integrand) -> bool:
    s = case.mesh.symbols
    return not term.formula.sources.isdisjoint([*s.u.values(), *s.random.values()])


@np.errstate(all="ignore")
def growth_rates(case: Case, moment: tuple[float, Values] | None = None) -> dict[str, float]:
    """Return, by key, about the fastest growth that the operator's reactions allow.

    Those that read the unknowns or random inputs count only at a `moment`, and the others only
    without one.
    """
    mesh, rates = case.mesh, dict[str, float]()
    for term in mesh.of_role("stiffness", "transport"):
        arguments = mesh.symbols.tests[term.unknown], mesh.symbols.w[term.unknown]
        reaction = dict.fromkeys(map(Input, arguments), 1.0)
        evolves = case.problem.equations[term.unknown].evolves
        if not (evolves and reaction.keys() <= term.formula.inputs):
            continue
        if _reads_paths(case, term) != (moment is not None):
            continue
        times, state = ([moment[0]], moment[1]) if moment else (mesh.times(term, _TIMES), None)
        is_once = len(times) == 1 and moment is None
        sites = term.sites if is_once or term.sites.on_boundary else term.some_sites
        for t in times:
            gain = np.maximum(
                -np.nan_to_num(mesh.value(term, t, state, given=reaction, sites=sites)), 0
            )
            if not gain.any():
                continue
            if sites.on_boundary:
                # A layer at the wall grows like robin²/a, and a thinner body grows as a whole.
                a = mesh.diffusivity(term.unknown, sites, sites.normals, t, state)
                layer = np.where(a > 0, gain**2 / a, 0)
                gain = layer + gain @ sites.volumes / mesh.space.domain.volume
            rate = float((gain / mesh.capacity(term.unknown, sites, t, state)).max())
            rates[term.key] = max(rates.get(term.key, 0.0), rate)
    return rates
