"""Where the Itô correction of a Stratonovich equation is a plain term of its drift.

It is ½ Σₗ gₗ ∂g/∂uₗ times the noise's variance, summed over the lines l that the same noise drives.
Anywhere else it would hold derivatives, or a solve.
"""

from collections.abc import Iterator, Mapping

from spdefenics.model.equation import Equation, Summand


def noise_terms(equation: Equation) -> Iterator[Summand]:
    """Yield all of an equation's noise terms, those that g states too."""
    if equation.noise_name:
        yield from (Summand("noise", piece.g, equation.noise_name) for piece in equation.pieces)
    yield from (each for each in equation.summands if each.role == "noise")


def corrected_terms(equations: Mapping[str, Equation]) -> Iterator[tuple[Summand, set[str]]]:
    """Yield the noise terms whose factors depend on what their own noise moves, and on which."""
    for term in (term for each in equations.values() for term in noise_terms(each)):
        moved = {name for name, each in equations.items() if _is_moved(each, term.of)}
        moved |= {name for name in term.factor.uses if name.startswith("integral ")}
        if moved & term.factor.uses:
            yield term, moved & term.factor.uses


def obstacle(equations: Mapping[str, Equation]) -> str | None:
    """Return the key of a term whose correction is not a plain term, if there is one."""
    for term, moved in corrected_terms(equations):
        if not _is_pointwise(term) or "grad" in term.factor.uses or moved - equations.keys():
            return term.factor.key
        for each in (equations[name] for name in moved):
            driving = [other for other in noise_terms(each) if other.of == term.of]
            if _follows_others(each) or not all(map(_is_pointwise, driving)):
                return term.factor.key
    return None


def _is_moved(equation: Equation, noise: str | None) -> bool:
    return noise in equation.noise_names or _follows_others(equation)


def _follows_others(equation: Equation) -> bool:
    masses = (each.of for each in equation.summands if each.role == "mass")
    return not equation.evolves or any(name != equation.name for name in masses)


def _is_pointwise(term: Summand) -> bool:
    return term.under is None and term.part is None
