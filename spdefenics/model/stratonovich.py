"""Where the Itô correction of a Stratonovich equation is a plain term of its drift.

It is ½ Σₗ gₗ ∂g/∂uₗ times the noise's variance, summed over the lines l that the same noise drives.
Anywhere else it would hold derivatives, or a solve.
"""

from collections.abc import Iterator, Mapping

from spdefenics.model.equation import Equation
from spdefenics.model.terms import Term


def noise_terms(equation: Equation) -> list[Term]:
    """Return an equation's noise terms."""
    return [term for term in equation.terms if term.role == "noise"]


def corrected_terms(equations: Mapping[str, Equation]) -> Iterator[tuple[Term, frozenset[str]]]:
    """Yield the noise terms whose factors depend on what their own noise moves, and on which."""
    for term in (term for equation in equations.values() for term in noise_terms(equation)):
        moved = {name for name, equation in equations.items() if _is_moved(equation, term)}
        if read := term.reads.unknowns & moved | term.reads.integrals:
            yield term, read


def obstacle(equations: Mapping[str, Equation]) -> str | None:
    """Return the key of a term whose correction is not a plain term, if there is one."""
    for term, moved in corrected_terms(equations):
        if not term.is_pointwise or term.reads.grad or term.reads.integrals:
            return term.key
        for equation in (equations[name] for name in moved):
            driving = [t for t in noise_terms(equation) if t.reads.noises == term.reads.noises]
            if _follows_others(equation) or not all(other.is_pointwise for other in driving):
                return term.key
    return None


def lacks_ito_form(calculus: str, equations: Mapping[str, Equation]) -> bool:
    """Say whether only the midpoint rule can take an equation."""
    return calculus == "stratonovich" and obstacle(equations) is not None


def _is_moved(equation: Equation, noise: Term) -> bool:
    return noise.reads.noises <= equation.reads.noises or _follows_others(equation)


def _follows_others(equation: Equation) -> bool:
    masses = {name for t in equation.terms if t.role == "mass" for name in t.reads.arguments}
    return masses != {equation.name}
