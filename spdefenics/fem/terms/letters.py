"""A problem's terms: those of the letters a, b, c, f and g, and what `pde` states besides."""

from collections.abc import Iterator

from spdefenics.fem.terms.carried import Carried
from spdefenics.fem.terms.diffusion import Diffusion, Robin
from spdefenics.fem.terms.drift import Drift, Flux
from spdefenics.fem.terms.general import General
from spdefenics.fem.terms.iterated import IteratedNoise
from spdefenics.fem.terms.mass import Mass
from spdefenics.fem.terms.noise import Noise
from spdefenics.fem.terms.term import Term
from spdefenics.fem.terms.transport import Transport
from spdefenics.model.equation import Equation
from spdefenics.model.problem import Problem


def terms_of(problem: Problem) -> list[Term]:
    """Return the terms of all unknowns."""
    return [term for equation in problem.equations.values() for term in _terms(equation)]


def _terms(equation: Equation) -> Iterator[Term]:
    name = equation.name
    for piece in equation.pieces:
        if equation.evolves and not any(each.role == "mass" for each in equation.summands):
            yield Mass(name, piece)
        terms: list[Term] = [kind(name, piece) for kind in (Diffusion, Transport, Drift)]
        terms += [General(name, piece, each) for each in equation.summands if not each.part]
        terms += [Noise(name, piece)] if equation.noise is not None else []
        yield from terms
        for wall in (condition.part for condition in equation.conditions if condition.is_total):
            yield from (Carried(term, wall, -1) for term in terms[1:])
        if equation.noise_names:
            yield IteratedNoise(name, piece)
    yield from (General(name, equation.pieces[0], each) for each in equation.summands if each.part)
    for condition in equation.conditions:
        if not condition.robin.is_zero:
            yield Robin(name, condition)
        if not condition.flux.is_zero:
            yield Flux(name, condition)
