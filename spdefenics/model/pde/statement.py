"""A problem's `pde`, as the equations that the letters would give, and summands for the rest.

Whatever a letter can say is said by it, so that both ways to state a problem run the same code.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spdefenics.model.coefficient import Coefficient
from spdefenics.model.equation import Equation, Summand
from spdefenics.model.expressions.operations import Node, Tree, names_in
from spdefenics.model.expressions.reader import Value
from spdefenics.model.expressions.vocabulary import Parsed, Vocabulary
from spdefenics.model.groups import Part
from spdefenics.model.letters import Entry, read_pieces
from spdefenics.model.noise import Array, Noise
from spdefenics.model.pde.arrangement import arranged
from spdefenics.model.pde.boundaries import (
    Pair,
    check_all_apply,
    check_walls_decide,
    conditions_of,
    doubts_about_owners,
    named_in,
    pair_up,
)
from spdefenics.model.pde.calculus import INTEGRAL, gross, is_plain, minus, over, plus, times
from spdefenics.model.pde.expansion import Shape, Terms, collapsed
from spdefenics.model.pde.headings import Heading
from spdefenics.model.pde.line import Line, Splitter
from spdefenics.model.pde.noises import drivers_of
from spdefenics.model.pde.printing import text_of, text_of_terms
from spdefenics.model.pde.source import Source
from spdefenics.model.pde.starts import read_starts
from spdefenics.model.pde.trial_values import TrialValues
from spdefenics.runtime.errors import InputError

_TRIAL_VALUES = (1.0, 0.0, 1e-9, 0.5, 1e3, 1e9, -1.0)  # of t, the unknowns and the random inputs


class Statement:
    """Reads the lines, given the entries for u0, the regions and the boundaries.

    Attributes:
        equations: By unknown.
        drivers: The noises in use.
        operators: By line, the equation to whose a and boundary conditions a spectrum refers.
        integrals: The integrands of `integral`, by their names in other coefficients; inner first.
        starts: By an unknown without dt, the one whose start follows from its u0.
        typed: The lines as they were written. `lines` has them arranged.
        pairs: Each arranged line, with the unknown that is held in its place.
        walls: What each boundary names.
    """

    def __init__(
        self,
        headings: Sequence[Heading],
        vocabulary: Vocabulary,
        noises: Mapping[str, Noise],
        entries: tuple[Entry, Mapping[str, Entry], Mapping[str, Entry]],
        calculus: str,
        trial: TrialValues,
    ) -> None:
        for source in (each.source for each in headings):
            if "∘" in source.text and calculus != "stratonovich":
                at = source.offset("∘")
                source.refuse('For this product, set calculus = "stratonovich".', at, at + 1)
        self._vocabulary, self._noises, self._trial = vocabulary, noises, trial
        self._terms, self._regions, self._boundaries = entries
        self._axes = range(vocabulary.domain.ambient_dim)
        self._splitter = Splitter(vocabulary, headings, self._components())
        self.typed = [self._splitter.line(each) for each in headings]
        self.walls = [*map(named_in, self._boundaries.values())]
        self.lines = arranged(self.typed, self._splitter, trial, self.walls)
        self.integrals: dict[str, Coefficient] = {}
        self._integral_names: dict[str, str] = {}
        self.pairs = self._paired(self.lines)
        check_all_apply(self.pairs, self._boundaries)
        check_walls_decide(self.pairs, self._splitter.unknown_of)
        vocabulary.doubts += doubts_about_owners(self.pairs)
        self.equations = self._equations(self.pairs)
        with_u0 = [self._terms, *self._regions.values()]
        self.starts = read_starts(self.lines, self._splitter.unknown_of, with_u0, vocabulary.doubts)
        self.operators = {pair.line.unknown: self._operator(pair) for pair in self.pairs}
        self.drivers = dict(
            drivers_of(noises, self.pairs, self.equations, self.operators, vocabulary.domain.dim)
        )

    def report(self) -> dict[str, dict[str, str]]:
        """Return, by unknown, the terms of its line's right side that are treated in each way."""
        report = {}
        for line in self.lines:
            groups = {"implicit": line.implicit, "explicit": line.explicit, "noise": line.noise}
            left = {Shape(f"d{name}"): factor for name, factor in line.mass.items()}
            report[line.unknown] = {
                way: text_of_terms(terms, self._vocabulary.gradients) if terms else "0"
                for way, terms in {"left": left, **groups}.items()
                if terms or way == "left"
            }
        return report

    def response_to_constants(self) -> Array:
        """Return what each line's sum gains if an unknown rises by 1, as [line, unknown].

        Where that is no constant, a number stands in that no other is a multiple of.
        """
        names = self._vocabulary.unknowns
        response = np.zeros((len(names), len(names)))
        arbitrary = 1 + np.random.default_rng(0).random(response.shape)
        for row, pair in enumerate(self.pairs):
            terms = (*pair.line.implicit.items(), *pair.line.explicit.items())
            for column, name in enumerate(names):
                for shape, factor in (term for term in terms if term[0].under is None):
                    if shape.linear == name and isinstance(factor, float):
                        response[row, column] += factor
                    elif name == shape.linear or (name in names_in(factor) and not shape.linear):
                        response[row, column] += arbitrary[row, column]
                for each in pair.conditions:
                    if name in each.flux.uses or (name == pair.held and not each.robin.is_zero):
                        response[row, column] += arbitrary[row, column]
        return response

    def scales_a_flux(self, unknown: str) -> bool:
        """Say whether an unknown's value stands in a factor under the div of a line without dt."""
        terms = (term for line in self.lines if not line.mass for term in line.terms)
        return any(shape.under is not None and unknown in names_in(f) for shape, f in terms)

    def only_moves(self, unknown: str) -> bool:
        """Say whether the unknowns without dt enter a line by its divergence alone."""
        (line,) = (line for line in self.lines if line.unknown == unknown)
        outside = {n for t in line.terms if t[0].under is None for n in names_in(collapsed(*t)[1])}
        static = {other.unknown for other in self.lines if not other.mass}
        return static.isdisjoint(map(self._splitter.unknown_of.get, outside))

    def gross_source(self, unknown: str) -> Coefficient:
        """Return the sum of the magnitudes of a line's terms, to which its rounding is relative."""
        (line,) = (line for line in self.lines if line.unknown == unknown)
        sizes = (
            over(
                gross(collapsed(shape, f)[1]),
                1.0 if shape.under is None else self._vocabulary.domain.h,
            )
            for shape, f in line.terms
        )
        return self._read(line.source.key, plus(*sizes))

    def _components(self) -> dict[str, Value]:
        return {
            name: [f"{name}[{i}]" for i in self._axes] if noise.vector else name
            for name, noise in self._noises.items()
        }

    def _paired(self, lines: Sequence[Line]) -> list[Pair]:
        return pair_up(lines, self._splitter.unknown_of, self._vocabulary, self._boundaries)

    def _equations(self, pairs: Sequence[Pair]) -> dict[str, Equation]:
        return {pair.line.unknown: self._equation(pair, pairs) for pair in pairs}

    def _equation(self, pair: Pair, pairs: Sequence[Pair]) -> Equation:
        line, name, key = pair.line, pair.line.unknown, pair.line.source.key
        implicit, explicit, noise = dict(line.implicit), dict(line.explicit), dict(line.noise)
        letters: dict[str, Value] = {"a": self._take_diffusion(implicit, name, line)}
        gradient = self._vocabulary.gradients[name]
        letters["b"] = [minus(_take(implicit, None, each)) for each in gradient]
        # A scheme may take c explicitly, which a line with no time derivative cannot bear.
        letters["c"] = minus(_take(implicit, None, name)) if line.mass else 0.0
        letters["f"] = 0.0
        if INTEGRAL not in names_in(explicit.get(Shape(), 0.0)):
            letters["f"] = explicit.pop(Shape(), 0.0)
        letters["g"], driver = 0.0, None
        if len(noise) == 1 and self._may_be_g(*next(iter(noise.items()))):
            shape, letters["g"] = noise.popitem()
            driver = str(shape.differential)[1:]

        mass = {} if list(line.mass) == [name] and is_plain(line.mass[name], 1) else line.mass
        summands = [Summand("mass", self._read(key, m), of) for of, m in mass.items()]
        summands += [self._linear_summand(line, *term) for term in implicit.items()]
        summands += [
            Summand("drift", self._read(key, f), under=s.under) for s, f in explicit.items()
        ]
        summands += [*self._noise_summands(key, noise), *self._boundary_summands(pair)]
        summands += self._held_fluxes(line, pairs)

        base = {letter: self._read(key, value, letter) for letter, value in letters.items()}
        return Equation(
            name,
            self._noises[driver] if driver else None,
            not base["a"].is_zero,
            read_pieces(name, self._vocabulary, base, self._terms, self._regions),
            conditions_of(name, pairs, self._vocabulary),
            noise_name=driver,
            evolves=bool(line.mass),
            summands=tuple(summands),
            symbols=self._vocabulary.placeholders,
        )

    def _linear_summand(self, line: Line, shape: Shape, factor: Tree) -> Summand:
        of = self._splitter.unknown_of[linear := str(shape.linear)]
        along = None if of == linear else self._vocabulary.gradients[of].index(linear)
        on_left = self._read(line.source.key, minus(factor))
        if shape.under is None and line.mass:
            return Summand("transport", on_left, of, along)
        return Summand("stiffness", on_left, of, along, shape.under)

    def _may_be_g(self, shape: Shape, factor: Tree) -> bool:
        is_scalar = str(shape.differential)[1:] in self._noises
        return is_scalar and shape.under is None and INTEGRAL not in names_in(factor)

    def _noise_summands(
        self, key: str, terms: Terms, part: Part | None = None
    ) -> Iterator[Summand]:
        for shape, factor in terms.items():
            coefficient = self._read(key, factor, "f" if part is None else "flux")
            yield Summand(
                "noise", coefficient, str(shape.differential)[1:], None, shape.under, part
            )

    def _boundary_summands(self, pair: Pair) -> Iterator[Summand]:
        for each in pair.conditions:
            if pair.held != pair.line.unknown and not each.robin.is_zero:
                yield Summand("stiffness", each.robin, pair.held, part=each.part)
            if each.noise is None:
                continue
            if not pair.line.mass:
                raise InputError(
                    f"{each.noise.key}: the line of {pair.line.unknown} has no dt, and so takes no "
                    "noise. Write a table by unknown, with only lines that have."
                )
            terms = self._splitter.boundary_noise(Source(each.noise.key, each.noise.stated))
            yield from self._noise_summands(each.noise.key, terms, each.part)

    def _held_fluxes(self, line: Line, pairs: Sequence[Pair]) -> Iterator[Summand]:
        """Yield F.n on those boundaries that hold an unknown which is itself the line's flux."""
        for shape, factor in line.fluxes.items():
            names = names_in(collapsed(shape, factor)[1])
            held = ([c.part for c in p.conditions if c.dirichlet] for p in pairs if p.held in names)
            outward = times(factor, self._vocabulary.normal[shape.under or 0])
            for part in next(filter(None, held), ()):
                if shape.linear:
                    on_left = self._read(line.source.key, minus(outward), "flux")
                    yield Summand("stiffness", on_left, shape.linear, part=part)
                else:
                    yield Summand("drift", self._read(line.source.key, outward, "flux"), part=part)

    def _take_diffusion(self, terms: Terms, name: str, line: Line) -> Value:
        """Take div(a grad(name)) out of the terms and return a, if that is positive definite."""
        rest, gradient = dict(terms), self._vocabulary.gradients[name]
        a = [[_take(rest, axis, each) for each in gradient] for axis in self._axes]
        # Beside another unknown's diffusion a(u) may turn negative, as in Cahn and Hilliard's.
        follows_state = any(shape.needs for shape in terms.keys() - rest.keys())
        others = (
            s for s in rest if s.under is not None and s.linear not in self._vocabulary.unknowns
        )
        # Without dt nothing but the diffusion fixes the sign, so -u is no diffusivity there.
        tried = _TRIAL_VALUES if line.mass else _TRIAL_VALUES[:1]
        is_definite = any(self._trial.is_definite(a, value) for value in tried)
        if not is_definite or (follows_state and any(others)):
            return 0.0
        for shape in terms.keys() - rest.keys():
            del terms[shape]
        if all(a[i][j] == (a[0][0] if i == j else 0) for i in self._axes for j in self._axes):
            return a[0][0]
        return [list(row) for row in a]

    def _operator(self, pair: Pair) -> Equation:
        """Return a line's diffusion, or else the Laplacian, with the conditions of its pair."""
        equation, key = self.equations[pair.line.unknown], pair.line.source.key
        if equation.diffusive and pair.held == equation.name:
            return equation
        found = self._take_diffusion(dict(pair.line.implicit), pair.held, pair.line)
        a = self._read(key, 1.0 if found == 0 else found, "a")
        pieces = tuple(replace(each, a=a) for each in equation.pieces)
        return replace(equation, diffusive=pair.under, pieces=pieces, conditions=pair.conditions)

    def _read(self, key: str, value: Value, role: str = "f") -> Coefficient:
        return self._vocabulary.coefficient(
            key, Parsed(self._named(key, value), _text(value)), role
        )

    def _named(self, key: str, value: Value) -> Any:
        """Return a value with a name in place of each integral."""
        if isinstance(value, list):
            return [self._named(key, each) for each in value]
        if not isinstance(value, Node) or INTEGRAL not in value.names:
            return value
        if value.operation != "integral":
            return Node(value.operation, tuple(self._named(key, each) for each in value.operands))
        if (text := f"{value} {text_of(value)}") not in self._integral_names:
            integrand = self._read(key, value.operands[0], "integral")
            name = self._integral_names[text] = f"integral {len(self.integrals)}"
            self.integrals[name] = integrand
            self._vocabulary.add_integral(name)
        return self._integral_names[text]


def _take(terms: Terms, under: int | None, linear: str) -> Tree:
    """Take the terms of one kind out, and return their whole factor."""
    found = [shape for shape in terms if (shape.under, shape.linear) == (under, linear)]
    return plus(*(terms.pop(shape) for shape in found))


def _text(value: Value) -> Any:
    return [_text(each) for each in value] if isinstance(value, list) else text_of(value)
