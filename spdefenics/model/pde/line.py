"""One line, split by how each of its terms is treated."""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import ufl

from spdefenics.model.expressions.arithmetic import ZERO, minus, plus
from spdefenics.model.expressions.reader import MAX_OPERATIONS, NOT_REAL
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.noise import Noise
from spdefenics.model.pde.calculus import NoDerivative, Notation, operands_in, slopes_in
from spdefenics.model.pde.expansion import Expander, Factors, Shape, Summand, TooLarge, collapsed
from spdefenics.model.pde.headings import Heading
from spdefenics.model.pde.line_reader import LineReader
from spdefenics.model.pde.source import Source
from spdefenics.model.placeholders import Expression, reads


@dataclass(frozen=True)
class Line:
    """mass = (implicit + explicit) dt + noise, or where there is no mass, 0 = implicit + explicit.

    `mass` has the factor of each unknown's differential. Only `implicit` has `linear` parts, and
    only `noise` has differentials. `fluxes` has the terms under div, before any law was put in,
    whose unknowns are themselves the flux.
    """

    heading: Heading
    unknown: str
    mass: Mapping[str, Expression]
    implicit: Factors
    explicit: Factors
    noise: Factors
    fluxes: Factors = field(default_factory=dict)

    @property
    def source(self) -> Source:
        """Its text."""
        return self.heading.source

    @property
    def terms(self) -> list[Summand]:
        """The implicit and the explicit terms."""
        return [*self.implicit.items(), *self.explicit.items()]

    @functools.cached_property
    def under_div(self) -> list[Expression]:
        """Those that stand under its divergence, each with its operand."""
        return [collapsed(*term)[1] for term in self.terms if term[0].under is not None]

    @functools.cached_property
    def outside_div(self) -> list[Expression]:
        """The others, likewise."""
        return [collapsed(*term)[1] for term in self.terms if term[0].under is None]

    @property
    def has_divergence(self) -> bool:
        """Whether it has a div or a laplace."""
        return bool(self.under_div) or any(shape.under is not None for shape in self.noise)

    @functools.cached_property
    def unknowns(self) -> set[str]:
        """The unknowns in its implicit and explicit terms."""
        return {operand.unknown for operand in operands_in(*self.under_div, *self.outside_div)}

    @functools.cached_property
    def slopes(self) -> set[str]:
        """The unknowns that are differentiated, by grad or under div."""
        return {*self.orders, *slopes_in(*self.outside_div)}

    @functools.cached_property
    def orders(self) -> dict[str, int]:
        """The unknowns under its divergence: 2 for those with a gradient, else 1."""
        names = sorted({operand.unknown for operand in operands_in(*self.under_div)})
        diffused = slopes_in(*self.under_div)
        return {name: 2 if name in diffused else 1 for name in names}


class Splitter:
    """Reads and splits a problem's lines."""

    def __init__(
        self, vocabulary: Vocabulary, headings: Sequence[Heading], noises: Mapping[str, Noise]
    ) -> None:
        self.vocabulary, symbols = vocabulary, vocabulary.placeholders
        self.notation = Notation(symbols, [h.unknown for h in headings if h.evolves])
        stated: dict[str, Expression] = {"t": self.notation.dt, **self.notation.du}
        for name, noise in noises.items():
            parts = [*map(symbols.increment, noise.components(name, len(symbols.x)))]
            stated[name] = ufl.as_vector(parts) if noise.vector else parts[0]
        taken = {*vocabulary.parameters, *vocabulary.unknowns}
        self._differentials = {
            f"d{n}": value for n, value in stated.items() if f"d{n}" not in taken
        }
        self._expander = Expander(self.notation)

    def line(self, heading: Heading) -> Line:
        """Read a line of `pde`."""
        source, reader = heading.source, self._reader(heading.source)
        left = reader.side(0, heading.equals, timed=heading.evolves)
        right = reader.side(heading.equals + 1, timed=heading.evolves)
        mass: dict[str, Expression] = {}
        noise, rest = [], {}
        for shape, factor in self._expanded(source, plus(right, minus(left))).items():
            if shape.differential is None or shape.differential is self.notation.dt:
                rest[shape._replace(differential=None)] = factor
            elif shape.noise:
                noise.append(collapsed(shape, factor))
            else:
                name, factor = shape.differential.name, collapsed(shape, factor)[1]
                if reads(factor).integrals:
                    reason = f"The factor of d{name} cannot hold an integral."
                    source.refuse(f"{reason} Divide the line by it.", 0, heading.equals)
                mass[name] = plus(mass.get(name, ZERO), minus(factor))
        if heading.evolves and heading.unknown not in mass:
            source.refuse(
                f"The factor of d{heading.unknown} is 0. For a line that holds at every time, "
                "leave out dt too.",
                0,
                heading.equals,
            )
        line = Line(heading, heading.unknown, mass, {}, {}, self._expander.merged(noise))
        return self._with_terms(line, rest)

    def extended(self, line: Line, expression: Expression) -> Line:
        """Return a line with more terms, which have no differential."""
        return self._with_terms(line, self._expanded(line.source, expression))

    def boundary_noise(self, source: Source) -> Factors:
        """Read a boundary's `noise`."""
        terms = self._expanded(source, self._reader(source).side(timed=True))
        for shape in terms:
            if shape.under is not None or not shape.noise:
                source.refuse(
                    'Give only noise terms, such as "0.5*dW", with no div. The rest is flux.'
                )
        return self._expander.merged(collapsed(*term) for term in terms.items())

    def _with_terms(self, line: Line, terms: Factors) -> Line:
        implicit, explicit = [*line.implicit.items()], [*line.explicit.items()]
        for shape, factor in terms.items():
            if _is_implicit(shape, terms):
                implicit.append((shape, factor))
            else:
                explicit.append(collapsed(shape, factor))
        merged = self._expander.merged
        return replace(line, implicit=merged(implicit), explicit=merged(explicit))

    def _reader(self, source: Source) -> LineReader:
        return LineReader(source, self.vocabulary, self.notation, self._differentials)

    def _expanded(self, source: Source, expression: Expression) -> Factors:
        try:
            return self._expander.expand(expression)
        except (TooLarge, RecursionError):
            source.refuse(f"Multiplied out, it has more than {MAX_OPERATIONS} operations.")
        except NoDerivative:
            source.refuse("A flux's slope has a factor that may jump. Write the term with div.")
        except ArithmeticError:
            source.refuse(NOT_REAL)


def _is_implicit(shape: Shape, others: Collection[Shape]) -> bool:
    if shape.linear is None or "integral" in shape.needs:
        return False
    if shape.needs <= {"t"}:
        return True
    # Of the nonlinear terms only div(a(u)*grad(v)) is, and not a flow such as a curl's.
    diffused = {s.slope_of for s in others if s.linear and s.linear.axis == s.under and s.needs}
    return shape.under is not None and shape.slope_of in diffused - {None}
