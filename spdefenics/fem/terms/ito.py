"""The terms of second order that a noise's factor brings: Itô's correction, and Milstein's term.

Both take the step `k`, and by noise the `variances` Σ qⱼ eⱼ(x)² that are known.
"""

import itertools
from collections.abc import Iterator, Mapping

import ufl

from spdefenics.model.equation import Equation
from spdefenics.model.expressions.slope import slope
from spdefenics.model.groups import Place
from spdefenics.model.placeholders import Expression, is_zero, reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import Role, Term

type Variances = Mapping[str, Expression]
type Growths = dict[tuple[str, str], Expression]


def ito_correction(problem: Problem, variances: Variances, k: Expression) -> Iterator[Term]:
    """Yield ½ Σₗ gₗ ∂g/∂uₗ Σ qⱼ eⱼ², for each noise and the lines l that it drives."""
    for noise, growths in growths_by_region(problem, mixed=False):
        parts = (growth * _variance(problem, a, variances, k) for (a, _), growth in growths.items())
        yield _like(noise, "correction", sum(parts))


def iterated_noise(problem: Problem, variances: Variances, k: Expression) -> Iterator[Term]:
    """Yield ½ Σ g_b ∂g_a/∂u (ΔW_a ΔW_b − E ΔW_a ΔW_b), over all pairs of noises."""
    dW = problem.placeholders.increment
    for noise, growths in growths_by_region(problem):
        total = 0
        for (a, b), growth in growths.items():
            mean = k * _variance(problem, a, variances, k) if a == b else 0
            total += growth * (dW(a) * dW(b) - mean)
        yield _like(noise, "iterated noise", total)


def growths_by_region(problem: Problem, *, mixed: bool = True) -> Iterator[tuple[Term, Growths]]:
    """Yield a noise term of each line and region, with ½ g_b ∂g_a/∂u for the pairs (a, b) of noises
    where that is not 0. Unless they are `mixed`, the pairs are those of a noise with itself."""
    equations = problem.equations.values()
    movers = dict.fromkeys(name for equation in equations for name in equation.noise_names)
    for equation in equations:
        for place, noise in {term.place: term for term in _pointwise_noise(equation)}.items():
            growths = {
                (a, b): _half_growth(problem, equation, place, a, b)
                for a, b in itertools.product(equation.noise_names, movers)
                if mixed or a == b
            }
            if growths := {pair: value for pair, value in growths.items() if not is_zero(value)}:
                yield noise, growths


def _like(noise: Term, role: Role, value: Expression) -> Term:
    return Term(noise.unknown, role, noise.place, noise.key, value)


def _half_growth(
    problem: Problem, equation: Equation, place: Place, noise: str, mover: str
) -> Expression:
    """Return half the rate at which the noise `mover` changes the factor of `noise`.

    Where m follows the unknowns, the factor is g/m, and the rate is multiplied by m again.
    """
    m = equation.capacity(place)
    scale = m.expression if m and m.reads.unknowns else 1
    g, total = _factor(problem, equation, place, noise) / scale, 0
    for name, moved in problem.equations.items():
        if mover in moved.noise_names and name in reads(g).unknowns:
            there = next((term.place for term in _pointwise_noise(moved)), place)
            there = place if moved is equation else there
            push, m = _factor(problem, moved, there, mover), moved.capacity(there)
            push = push / m.expression if m else push
            # Where g = 0 its slope may be infinite, as a root's is.
            rate = 0.5 * push * slope(g, problem.placeholders.u[name])
            total += ufl.conditional(ufl.eq(push, 0), 0.0, rate)
    return scale * total


def _variance(problem: Problem, noise: str, variances: Variances, k: Expression) -> Expression:
    """Return Σ qⱼ eⱼ². Where that is not known, ΔW²/k stands in, whose mean it is."""
    return (
        variances[noise] if noise in variances else problem.placeholders.increment(noise) ** 2 / k
    )


def _pointwise_noise(equation: Equation) -> list[Term]:
    return [term for term in equation.terms if term.role == "noise" and term.is_pointwise]


def _factor(problem: Problem, equation: Equation, place: Place, noise: str) -> Expression:
    """Return what multiplies a noise at each point of a region, in one line."""
    terms = (t for t in _pointwise_noise(equation) if t.place == place and noise in t.reads.noises)
    total = ufl.as_ufl(sum(term.value for term in terms))
    return ufl.replace(total, {problem.placeholders.increment(noise): 1})
