"""The one rule that chooses a run's method from its problem: the scheme, the mass, the measures.

It never looks at the clock or at the ranks, so a seed gives the same samples everywhere.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from spdefenics.model.natural_bounds import natural_bounds
from spdefenics.model.placeholders import is_zero
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR
from spdefenics.planning.cost import estimated_size
from spdefenics.planning.orders import needs_midpoint
from spdefenics.schemes.registry import SCHEMES, named_scheme

METHOD = ("scheme", "lumped", "plain")  # the settings that are chosen if left out
_EULERS = ("euler", "imex-euler")
_SMALL = 20_000  # dofs of the third level
_SWINGS = 6  # c h²/a, from which c's matrix outweighs the diffusion between two nodes


def is_left_out(scheme: Any) -> bool:
    """Say whether a `run.scheme` asks for the product's choice."""
    return isinstance(scheme, str) and scheme.strip().lower() == "auto"


def chosen_method(problems: Sequence[Problem], stated: Mapping[str, Any]) -> dict[str, Any]:
    """Return one method for some problems. What the checked settings state is kept."""
    scheme, lumped, plain = (stated[key] for key in METHOD)
    if is_left_out(scheme):
        scheme, plain = "euler" if plain else _scheme(problems), bool(plain)
    elif plain is None:
        name, _ = named_scheme("run.scheme", scheme)
        plain = name in _EULERS or name not in SCHEMES
    if lumped is None:
        is_bounded = any(problem.stepped_bounds for problem in problems)
        lumped = is_bounded or (not plain and _lumps(problems, stated))
    return {"scheme": scheme, "lumped": lumped, "plain": plain}


def stored_method(stated: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the method of a stored run's settings, unless the stated ones ask for another."""
    scheme, lumped = stated["scheme"], bool(stored["lumped"])
    name = stored["scheme"] if is_left_out(scheme) else named_scheme("run.scheme", scheme)[0]
    agrees = stated["lumped"] in (None, lumped) and stated["plain"] in (None, stored["plain"])
    if name != stored["scheme"] or not agrees:
        return {}
    kept = {"lumped": lumped, "plain": stored["plain"]}
    return kept | {"scheme": name} if name in SCHEMES else kept


def gains_by_degree(problem: Problem, stated: Mapping[str, Any]) -> bool:
    """Say whether degree 2 serves an estimate better: nothing needs the nodes or a limiter, and no
    noise makes the solution rough. On a large mesh it pays only where degree 1 may lock, as in a
    beam."""
    is_limited = problem.bounds or problem.carried or problem.shocking or _needs_nodes(problem)
    is_rough = problem.drivers or (problem.random_fields and len(problem.unknowns) == 1)
    is_small = estimated_size(problem, stated["refine"] + 2, 2)[1] < _SMALL
    pays = is_small or (len(problem.unknowns) > 1 and problem.is_steady)
    return pays and not (is_limited or is_rough or stated["lumped"] or stated["plain"])


def _scheme(problems: Sequence[Problem]) -> str:
    if any(map(needs_midpoint, problems)):
        return "midpoint"
    if all(problem.is_steady for problem in problems):
        return "euler"
    return "crank-nicolson"


def _lumps(problems: Sequence[Problem], stated: Mapping[str, Any]) -> bool:
    """Nodal quadrature is cheaper, and but for some waves no less accurate."""
    if stated["supg"]:
        return False
    # Random fields lose variance between the nodes.
    if any(problem.random_fields or _needs_nodes(problem) for problem in problems):
        # Simplices of degree 2 have no positive weights at their vertices.
        cell = problems[0].placeholders.mesh.ufl_cell()
        return stated["degree"] == 1 or problems[0].domain.dim == 1 or not cell.is_simplex
    return stated["degree"] == 1 and not any(
        p.is_steady or _has_waves_of_first_order(p) for p in problems
    )


def _has_waves_of_first_order(problem: Problem) -> bool:
    """Say whether two lines hold each other's first derivatives, as those of sound do. A consistent
    mass gives their phase the order 4, and only limiters or rough noise gain more by lumping."""
    pairs = {
        (term.unknown, other)
        for term in problem.terms
        if term.role in LINEAR[1:] and term.differentiates == is_zero(term.flux)
        for other in term.reads.arguments - {term.unknown, *problem.static_unknowns}
    }
    noises = (driver.noise for driver in problem.drivers.values())
    is_smooth = all(noise.is_trace_class(problem.domain.dim) for noise in noises)
    is_limited = problem.bounds or problem.carried or problem.shocking
    return any(pair[::-1] in pairs for pair in pairs) and is_smooth and not is_limited


def _needs_nodes(problem: Problem) -> bool:
    """Say whether a root gives an unknown a bound, which is kept node by node, or a steady
    reaction is so stiff that with exact integrals the solution would swing from node to node."""
    if problem.is_steady:
        return problem.statement.sink_number() > _SWINGS
    return any(x.has_steep_noise or x.is_singular for x in natural_bounds(problem).values())
