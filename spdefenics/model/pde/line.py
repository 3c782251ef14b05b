"""One line, split by how each of its terms is treated."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from spdefenics.model.expressions.operations import Tree, names_in
from spdefenics.model.expressions.reader import MAX_OPERATIONS, Value
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.pde.calculus import INTEGRAL, NoDerivative, minus, plus
from spdefenics.model.pde.expansion import Expander, Shape, Terms, TooLarge, collapsed
from spdefenics.model.pde.headings import Heading
from spdefenics.model.pde.line_reader import LineReader
from spdefenics.model.pde.source import Source


@dataclass(frozen=True)
class Line:
    """mass = (implicit + explicit) dt + noise, or where there is no mass, 0 = implicit + explicit.

    `mass` has the factor of each unknown's differential. Only `implicit` has `linear` parts, and
    only `noise` has differentials. `fluxes` has the terms under div, before any law was put in,
    whose unknowns are themselves the flux.
    """

    heading: Heading
    unknown: str
    mass: Mapping[str, Tree]
    implicit: Terms
    explicit: Terms
    noise: Terms
    fluxes: Terms = field(default_factory=dict)

    @property
    def source(self) -> Source:
        """Its text."""
        return self.heading.source

    @property
    def terms(self) -> list[tuple[Shape, Tree]]:
        """The implicit and the explicit terms."""
        return [*self.implicit.items(), *self.explicit.items()]

    @property
    def names(self) -> set[str]:
        """All that those terms hold."""
        return {name for term in self.terms for name in names_in(collapsed(*term)[1])}

    @property
    def has_divergence(self) -> bool:
        """Whether it has a div or a laplace."""
        return any(s.under is not None for s in (*self.implicit, *self.explicit, *self.noise))

    def unknowns(self, unknown_of: Mapping[str, str]) -> set[str]:
        """Return the unknowns in those terms. `unknown_of` maps their gradients to them too."""
        return {unknown_of[name] for name in self.names & unknown_of.keys()}

    def slopes(self, unknown_of: Mapping[str, str]) -> set[str]:
        """Return the unknowns that are differentiated, by grad or under div."""
        gradients = (name for name in self.names if unknown_of.get(name, name) != name)
        return {*self.orders(unknown_of), *(unknown_of[name] for name in gradients)}

    def orders(self, unknown_of: Mapping[str, str]) -> dict[str, int]:
        """Return the unknowns under its divergence: 2 for those with a gradient, else 1."""
        orders: dict[str, int] = {}
        for shape, factor in self.terms:
            if shape.under is not None:
                for name in sorted(names_in(collapsed(shape, factor)[1]) & unknown_of.keys()):
                    unknown = unknown_of[name]
                    orders[unknown] = max(orders.get(unknown, 0), 1 + (name != unknown))
        return orders


class Splitter:
    """Reads and splits a problem's lines. `noises` has the names of each noise's components."""

    def __init__(
        self, vocabulary: Vocabulary, headings: Sequence[Heading], noises: Mapping[str, Value]
    ) -> None:
        self._vocabulary, self.gradients = vocabulary, vocabulary.gradients
        self._evolving = {f"d{each.unknown}": each.unknown for each in headings if each.evolves}
        stated: dict[str, Value] = {"dt": "dt", **{name: name for name in self._evolving}}
        stated |= {f"d{name}": _differential(each) for name, each in noises.items()}
        taken = {*vocabulary.parameters, *vocabulary.unknowns}
        self._differentials = {name: each for name, each in stated.items() if name not in taken}
        leaves = [
            each if isinstance(each, list) else [each] for each in self._differentials.values()
        ]
        self._expander = Expander(vocabulary.gradients, {str(n) for each in leaves for n in each})
        self.unknown_of = {
            name: unknown
            for unknown, components in vocabulary.gradients.items()
            for name in (unknown, *components)
        }

    def line(self, heading: Heading) -> Line:
        """Read a line of `pde`."""
        source, reader = heading.source, self._reader(heading.source)
        left = reader.side(0, heading.equals, timed=heading.evolves)
        right = reader.side(heading.equals + 1, timed=heading.evolves)
        terms = self._expanded(source, plus(right, minus(left)))
        mass: dict[str, Tree] = {}
        implicit, explicit, noise = [], [], []
        for shape, factor in terms.items():
            if shape.differential in self._evolving:
                factor, name = collapsed(shape, factor)[1], self._evolving[shape.differential]
                if INTEGRAL in names_in(factor):
                    source.refuse(
                        f"The factor of {shape.differential} cannot hold an integral. Divide the "
                        "line by it.",
                        0,
                        heading.equals,
                    )
                mass[name] = plus(mass.get(name, 0.0), minus(factor))
            elif shape.differential not in (None, "dt"):
                noise.append(collapsed(shape, factor))
            elif self._is_implicit(shape, terms):
                implicit.append((shape._replace(differential=None), factor))
            else:
                explicit.append(collapsed(shape._replace(differential=None), factor))
        if heading.evolves and heading.unknown not in mass:
            source.refuse(
                f"The factor of d{heading.unknown} is 0. For a line that holds at every time, "
                "leave out dt too.",
                0,
                heading.equals,
            )
        merged = self._expander.merged
        groups = merged(implicit), merged(explicit), merged(noise)
        return Line(heading, heading.unknown, mass, *groups)

    def extended(self, line: Line, tree: Tree) -> Line:
        """Return a line with more terms, which have no differential."""
        terms = self._expanded(line.source, tree)
        implicit, explicit = [*line.implicit.items()], [*line.explicit.items()]
        for term in terms.items():
            if self._is_implicit(term[0], terms):
                implicit.append(term)
            else:
                explicit.append(collapsed(*term))
        merged = self._expander.merged
        return replace(line, implicit=merged(implicit), explicit=merged(explicit))

    def boundary_noise(self, source: Source) -> Terms:
        """Read a boundary's `noise`."""
        terms = self._expanded(source, self._reader(source).side(timed=True))
        if any(s.under is not None or s.differential in ("dt", *self._evolving) for s in terms):
            source.refuse('Give only noise terms, such as "0.5*dW", with no div. The rest is flux.')
        return self._expander.merged(collapsed(*term) for term in terms.items())

    def _reader(self, source: Source) -> LineReader:
        reader = self._vocabulary.reader(source.key, source.text, LineReader)
        reader.prepare(source, self._differentials)
        return reader

    def _expanded(self, source: Source, tree: Tree) -> Terms:
        try:
            return self._expander.expand(tree)
        except (TooLarge, RecursionError):
            source.refuse(f"Multiplied out, it has more than {MAX_OPERATIONS} operations.")
        except NoDerivative:
            source.refuse("A flux's slope has a factor that may jump. Write the term with div.")
        except (FloatingPointError, OverflowError):
            source.refuse("A constant in it overflows, divides by zero or is not a real number.")

    def _is_implicit(self, shape: Shape, others: Collection[Shape]) -> bool:
        if shape.linear is None or INTEGRAL in shape.needs:
            return False
        if {*shape.needs} <= {"t"}:
            return True
        # Of the nonlinear terms only div(a(u)*grad(v)) is, and not a flow such as a curl's.
        gradient = self._vocabulary.gradients[self.unknown_of[shape.linear]]
        return (
            shape.under is not None
            and shape.linear in gradient
            and any(
                each.under is not None and each.linear == gradient[each.under] and each.needs
                for each in others
            )
        )


def _differential(components: Value) -> Value:
    if isinstance(components, list):
        return [_differential(each) for each in components]
    return f"d{components}"
