"""What a noise's factor brings: Itô's correction, Milstein's term, and the terms of weak order 2.

All take the step `k`, and by noise the `variances` Σ qⱼ eⱼ(x)² that are known.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import ufl

from spdefenics.model.equation import Equation
from spdefenics.model.expressions.formula import Translator
from spdefenics.model.expressions.slope import slope
from spdefenics.model.groups import Place
from spdefenics.model.placeholders import Expression, is_zero, reads, tested
from spdefenics.model.problem import Problem
from spdefenics.model.stratonovich import obstacle
from spdefenics.model.terms import LINEAR, Role, Term

type Variances = Mapping[str, Expression]
type Growths = dict[tuple[str, str], Expression]


def ito_correction(problem: Problem, variances: Variances, k: Expression) -> Iterator[Term]:
    """Yield ½ Σₗ gₗ ∂g/∂uₗ Σ qⱼ eⱼ², for each noise and the lines l that it drives."""
    for noise, growths in growths_by_region(problem, mixed=False):
        parts = (growth * _variance(problem, a, variances, k) for (a, _), growth in growths.items())
        yield _like(noise, "correction", sum(parts))


def storage_correction(problem: Problem, variances: Variances, k: Expression) -> Iterator[Term]:
    """Yield what Itô's formula adds to the rate of θ(u) = ∫ m du: ½ m′ (g/m)² Σ qⱼ eⱼ²."""
    symbols, equations = problem.placeholders, problem.equations
    for mass in (term for term in problem.terms if term.role == "mass" and term.reads.unknowns):
        total, push = (
            ufl.zero(),
            functools.partial(_push, problem, equations[mass.unknown], mass.place),
        )
        for read, moved in itertools.product(
            *map(sorted, (mass.reads.unknowns, mass.reads.arguments))
        ):
            m = ufl.replace(mass.value, {w: float(name == moved) for name, w in symbols.w.items()})
            for noise in sorted({*equations[read].noise_names} & {*equations[moved].noise_names}):
                rate = 0.5 * slope(m, symbols.u[read]) * push(read, noise) * push(moved, noise)
                rate = ufl.conditional(ufl.eq(m, 0), 0.0, rate)  # nothing is stored there
                total += rate * _variance(problem, noise, variances, k)
        if not is_zero(total):
            yield _like(mass, "correction", total)


def iterated_noise(problem: Problem, variances: Variances, k: Expression) -> Iterator[Term]:
    """Yield ½ Σ g_b ∂g_a/∂u (ΔW_a ΔW_b − E ΔW_a ΔW_b), over all pairs of noises."""
    dW = problem.placeholders.increment
    for noise, growths in growths_by_region(problem):
        total = 0
        for (a, b), growth in growths.items():
            mean = k * _variance(problem, a, variances, k) if a == b else 0
            total += growth * (dW(a) * dW(b) - mean)
        yield _like(noise, "iterated noise", total)


def can_expand(problem: Problem) -> bool:
    """Say whether there is multiplicative noise that `weak_expansion` is sound for: Gaussian, of
    finite variance, with a smooth factor of the unknowns' values, under terms that stay linear."""
    terms = [term for term in problem.terms if term.role == "noise"]
    read, dim = reads(*(term.value for term in terms)), problem.domain.dim
    noises = (driver.noise for driver in problem.drivers.values())
    return (
        bool(read.unknowns)
        and not (read.grad or read.integrals or read.points or obstacle(problem.equations))
        and read.unknowns.isdisjoint(problem.static_unknowns)
        and all(term.is_pointwise and not tested(term.value).unknowns for term in terms)
        and not any(term.reads.unknowns for term in problem.terms if term.role in LINEAR)
        and all(x.gaussian and (x.is_trace_class(dim) or isinstance(x.modes, int)) for x in noises)
    )


def weak_expansion(problem: Problem, variances: Variances, k: Expression) -> Iterator[Term]:
    """Yield what g ΔW lacks for the weak order 2, if g is taken half a step on.

    That is Milstein's term, the mean growth of a curved g under the noise, and a stand-in for
    Lévy's areas. The last has their variance at each point, and is orthogonal to the others.
    """
    yield from iterated_noise(problem, variances, k)
    dW, u = problem.placeholders.increment, problem.placeholders.u
    spread = {name: k * variance for name, variance in variances.items()}
    for noise, growths in growths_by_region(problem):
        equation, total = problem.equations[noise.unknown], ufl.zero()
        for a in equation.noise_names:
            g, bend = _factor(problem, equation, noise.place, a), ufl.zero()
            for b, one, other in itertools.product(spread, *[sorted(reads(g).unknowns)] * 2):
                pushes = [_push(problem, equation, noise.place, n, b) for n in (one, other)]
                bend += spread[b] / 4 * pushes[0] * pushes[1] * slope(slope(g, u[one]), u[other])
            if not is_zero(bend):  # it stays below g, however long the step
                tamed = bend / (1 + (bend / g) ** 2)
                total += ufl.conditional(ufl.eq(g, 0), 0.0, tamed) * dW(a)
        for a, b, twist in _twists(growths):
            area = (dW(a) ** 2 - spread[a]) * (dW(b) ** 2 - spread[b]) / 2
            both = spread[a] * spread[b]
            total += ufl.conditional(ufl.gt(both, 0), twist * area / ufl.sqrt(both), 0.0)
        if not is_zero(total):
            yield _like(noise, "iterated noise", total)


def commutes(problem: Problem) -> bool:
    """Say whether the order in which the noises act does not matter."""
    return not any(any(_twists(growths)) for _, growths in growths_by_region(problem))


def _twists(growths: Growths) -> Iterator[tuple[str, str, Expression]]:
    """Yield the pairs of noises that do not commute, with half their commutator.

    UFL does not multiply out, so the two growths are compared at arbitrary values.
    """
    rng, translate = np.random.default_rng(0), Translator()
    value_of = functools.cache(lambda _: rng.uniform(0.1, 0.9, 16))
    for a, b in sorted({tuple(sorted(pair)) for pair in growths if pair[0] != pair[1]}):
        one, other = (growths.get(pair, ufl.zero()) for pair in ((a, b), (b, a)))
        first, second = (np.nan_to_num(translate(growth)(value_of)) for growth in (one, other))
        if not np.allclose(first, second, rtol=1e-10, atol=0):
            yield a, b, one - other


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
            push = _push(problem, equation, place, name, mover)
            # Where g = 0 its slope may be infinite, as a root's is.
            rate = 0.5 * push * slope(g, problem.placeholders.u[name])
            total += ufl.conditional(ufl.eq(push, 0), 0.0, rate)
    return scale * total


def _push(problem: Problem, equation: Equation, place: Place, name: str, noise: str) -> Expression:
    """Return the rate at which a noise moves an unknown, in a region of some equation."""
    moved = problem.equations[name]
    there = next((term.place for term in _pointwise_noise(moved)), place)
    there = place if moved is equation else there
    push, m = _factor(problem, moved, there, noise), moved.capacity(there)
    return push / m.expression if m else push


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
