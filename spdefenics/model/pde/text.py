"""The front that states equations as text, and the named noises that its lines use."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.entries import LETTERS, Entries
from spdefenics.model.equation import Driver, Equation, Reading
from spdefenics.model.expressions.reader import new_name
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.noise import Noise
from spdefenics.model.noises.spectral import SpectralNoise
from spdefenics.model.pde.boundaries import Pairing
from spdefenics.model.pde.headings import headings, split_lines
from spdefenics.model.pde.source import Source
from spdefenics.model.pde.statement import Statement
from spdefenics.model.placeholders import Reads
from spdefenics.model.stratonovich import noise_terms
from spdefenics.model.terms import Term
from spdefenics.runtime.errors import InputError

_LEFT_OUT = {"a": 1, "b": 0, "c": 0, "f": 0, "unknowns": ("u",)}  # the defaults of `Problem`


class Text:
    """The front for `pde`, like `Letters`. Its unknowns are among the names not `taken`."""

    def __init__(
        self,
        pde: Any,
        letters: Mapping[str, Any],
        unknowns: Any,
        noise: Any,
        taken: Collection[str],
    ) -> None:
        for name, value in {**letters, "unknowns": unknowns}.items():
            default = _LEFT_OUT.get(name)
            if name != "u0" and not (type(value) is type(default) and value == default):
                raise InputError(
                    f"equation.{name}: pde takes its place. Leave it out; a constant that the "
                    "lines use belongs under parameters."
                )
        self._noises = _named_noises(noise)
        self._headings = headings(split_lines(pde), taken, self._noises)
        self.unknowns = tuple(heading.unknown for heading in self._headings)
        self.names, self.letters = [*self.unknowns, *self._noises], {"u0": letters["u0"]}
        self.described = {"pde": [heading.source.text for heading in self._headings]}

    def coefficient(self, vocabulary: Vocabulary, key: str, value: Any, role: str) -> Coefficient:
        if role in LETTERS and role != "u0":
            raise InputError(
                f"{key}: with pde, a region may set u0 only. Use where(...) in the line."
            )
        if role == "noise":  # it is read with the lines; until then a symbol stands for its text
            name = "".join(values.text(key, value).split())
            symbol = vocabulary.placeholders.new("notation", name, Reads(), uniform=True)
            return Coefficient(key, value, symbol)
        return vocabulary.coefficient(key, value, role)

    def read(
        self,
        vocabulary: Vocabulary,
        entries: Entries,
        read_noise: Callable[..., Noise],
        calculus: str,
    ) -> Reading:
        noises = {
            name: read_noise(*stated, allow_vector=True) for name, stated in self._noises.items()
        }
        for source in (heading.source for heading in self._headings):
            if "∘" in source.text and calculus != "stratonovich":
                at = source.offset("∘")
                source.refuse('For this product, set calculus = "stratonovich".', at, at + 1)
        statement = Statement(self._headings, vocabulary, noises, entries)
        pairs, equations, operators = statement.pairs, statement.equations, statement.operators
        drivers = dict(_drivers_of(noises, pairs, equations, operators, vocabulary.domain.dim))
        first = next((pair for pair in pairs if pair.under), pairs[0]).line.unknown
        return Reading(equations, drivers, operators[first], noises, statement.starts, statement)


def _named_noises(noise: Any) -> dict[str, tuple[str, Any]]:
    """Return each noise with its key. What is not in a table of its own states W."""
    if not isinstance(noise, Mapping):
        return {} if noise is None else {"W": ("noise", noise)}
    tables = {name: value for name, value in noise.items() if isinstance(value, Mapping | Noise)}
    rest = {name: value for name, value in noise.items() if name not in tables}
    named: dict[str, tuple[str, Any]] = {"W": ("noise", rest)} if rest or not tables else {}
    for name, table in tables.items():
        named[new_name(f"noise.{name}", name, named)] = f"noise.{name}", table
    return named


def _drivers_of(
    noises: Mapping[str, Noise],
    pairs: Sequence[Pairing],
    equations: Mapping[str, Equation],
    operators: Mapping[str, Equation],
    dim: int,
) -> Iterator[tuple[str, Driver]]:
    """Yield the noises in use. `operators` has, by line, what a spectrum would refer to."""
    texts = [pair.line.source for pair in pairs]
    texts += [Source("", c.stated.get("noise", "")) for pair in pairs for c in pair.conditions]
    written = {name for text in texts for name in text.names()}
    for stream, (name, noise) in enumerate(noises.items(), 1):
        if f"d{name}" not in written:
            raise InputError(
                f"{noise.key}: no line uses it, and no boundary, of which a periodic or closed "
                f"domain may have none. Add a term such as d{name}, or leave it out."
            )
        uses = [
            (line, _placed(noise, term))
            for line, equation in equations.items()
            for term in noise_terms(equation)
            if name in term.noise_names
        ]
        if not uses:  # its factors are 0
            continue
        lines = [line for line, _ in uses]
        if isinstance(noise, SpectralNoise) and noise.operator == "problem":
            # A line that does not diffuse has no spectrum of its own, and borrows one.
            diffusing = [pair.line.unknown for pair in pairs if pair.under]
            lines = [line for line in lines if line in diffusing] + diffusing + lines
        smoothing = min(
            min(0.5, (dim - 1) / 2)
            if term.on_boundary
            else _order(line, pairs) - (not term.is_pointwise)
            for line, term in uses
        )
        terms = [term for _, term in uses]
        under = not (all(t.is_pointwise for t in terms) or any(t.on_boundary for t in terms))
        yield name, Driver(noise, stream, operators[lines[0]], smoothing, under)


def _order(line: str, pairs: Sequence[Pairing]) -> int:
    """Return how many derivatives a line adds to its noise: half its order in space."""
    by_line, order = {pair.line.unknown: pair for pair in pairs}, 0
    for name in by_line[line].diffused:
        inner = by_line[name]
        if not inner.line.mass:
            order = max(order, 1 + bool(inner.diffused))
        elif name == line or not inner.diffused:  # Schrödinger's equation adds none
            order = max(order, 1)
    return order


def _placed(noise: Noise, term: Term) -> Term:
    """Return a term, unless its noise has no values where the term needs them."""
    is_white = (
        isinstance(noise, SpectralNoise) and noise.r == 0 and not isinstance(noise.modes, int)
    )
    jumps = not noise.gaussian
    if term.on_boundary and (is_white or jumps):
        raise InputError(
            f"{term.key}: {noise.key} fills the domain and has no values on its boundary. "
            'Use a noise of kind = "scalar", "matern" or "kernel" there.'
        )
    if not term.is_pointwise and jumps:
        raise InputError(
            f"{term.key}: the point masses of {noise.key} cannot stand under div. Use a "
            "Gaussian noise there."
        )
    return term
