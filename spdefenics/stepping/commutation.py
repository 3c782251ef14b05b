"""What Milstein's term asks of the noise."""

from dataclasses import replace

import numpy as np
import ufl

from spdefenics.blocks.block import LANES, in_turn, new_block
from spdefenics.blocks.kernel import assembler
from spdefenics.fem.symbols import Placeholder, Symbols
from spdefenics.fem.terms.ito import growths_by_region
from spdefenics.model.placeholders import Expression
from spdefenics.model.stratonovich import obstacle
from spdefenics.model.terms import Term
from spdefenics.runtime.errors import InputError

_REMEDY = 'Use scheme = "euler" or "crank-nicolson".'


def require_commuting(symbols: Symbols) -> set[str]:
    """Refuse noise whose iterated integrals the increments do not tell. Return the noises whose
    squares enter."""
    problem, s, squared = symbols.problem, symbols.for_stage(), set()
    s.t.value[...] = 0.618 * problem.T
    sloped = (term.key for term in problem.terms if term.role == "noise" and term.reads.grad)
    if key := next(sloped, obstacle(problem.equations)):
        raise InputError(
            f"{key}: milstein needs noise that commutes, with a factor that depends on the "
            f"unknowns' values at the same point alone. {_REMEDY}"
        )
    for term, growths in growths_by_region(problem):
        for (a, b), growth in growths.items():
            if a != b and not _are_equal(term, s, growth, growths.get((b, a), ufl.zero())):
                raise InputError(
                    f"{term.key}: the noises {a} and {b} do not commute, since one moves the "
                    f"other's factor, and milstein has no Lévy areas. {_REMEDY}"
                )
            squared |= {a.partition("[")[0]}
    for name in squared:
        noise, dim = problem.drivers[name].noise, problem.domain.dim
        if not (noise.gaussian and (noise.is_trace_class(dim) or isinstance(noise.modes, int))):
            raise InputError(
                f"{noise.key}: milstein needs Gaussian noise of finite variance at each point: "
                f"r > {dim / 2:g} in {dim}D or a fixed number of modes. {_REMEDY}"
            )
    return squared


def _are_equal(term: Term, s: Symbols, one: Expression, other: Expression) -> bool:
    """Compare two expressions in a term's place at random values: UFL does not multiply out."""
    rng, loads = np.random.default_rng(0), []
    forms = [s.form(replace(term, value=value)) for value in (one, other)]
    functions = [f for form in forms if not form.empty() for f in form.coefficients()]
    blocks = {f: f.new_block(LANES) for f in functions if isinstance(f, Placeholder)}
    for block in blocks.values():
        block[:] = rng.uniform(-0.2, 0.2, block.shape) + np.linspace(-2.5, 4.5, LANES)
    for form in forms:
        loads.append(new_block(s.layout.sizes[term.unknown], LANES))
        in_turn(assembler(form, blocks, loads[-1]))()
    first, second = np.nan_to_num(loads)
    return bool(abs(first - second).max() <= 1e-10 * abs(first).max())
