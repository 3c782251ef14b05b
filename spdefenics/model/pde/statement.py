"""A problem's `pde`, as the terms and the boundary conditions of each unknown."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import ufl

from spdefenics.model.coefficient import Coefficient
from spdefenics.model.entries import Entries, by_region
from spdefenics.model.equation import Equation, Region
from spdefenics.model.expressions.arithmetic import ONE, ZERO, is_literal, minus, plus, times
from spdefenics.model.expressions.formula import number
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.groups import WHOLE_BOUNDARY, Subset
from spdefenics.model.noise import Array, Noise
from spdefenics.model.pde.arrangement import arranged
from spdefenics.model.pde.boundaries import (
    Pairing,
    check_all_apply,
    check_walls_decide,
    conditions_of,
    named_in,
    pair_up,
    warnings_about_owners,
)
from spdefenics.model.pde.calculus import gross, operands_in, values_in
from spdefenics.model.pde.expansion import Factors, Shape, collapsed
from spdefenics.model.pde.headings import Heading
from spdefenics.model.pde.line import Line, Splitter
from spdefenics.model.pde.printing import Printer
from spdefenics.model.pde.source import Source
from spdefenics.model.pde.starts import read_starts
from spdefenics.model.pde.trial_values import TrialValues
from spdefenics.model.placeholders import Expression, is_constant, reads
from spdefenics.model.terms import LINEAR, Label, Role, Rule, Term, diffusion, stated, transport
from spdefenics.runtime.errors import InputError

_TRIAL_VALUES = (1.0, 0.0, 1e-9, 0.5, 1e3, 1e9, -1.0)  # of t, the unknowns and the random inputs


class Statement:
    """Reads the lines, given the entries for u0, the regions and the boundaries.

    Attributes:
        equations: By unknown.
        operators: By line, the equation to whose a and boundary conditions a spectrum refers.
        starts: By an unknown without dt, the one whose start follows from its u0.
        typed: The lines as they were written. `lines` has them arranged, by unknown.
        pairs: Each arranged line, with the unknown that is held in its place.
        walls: What each boundary names.
    """

    def __init__(
        self,
        headings: Sequence[Heading],
        vocabulary: Vocabulary,
        noises: Mapping[str, Noise],
        entries: Entries,
    ) -> None:
        self._vocabulary, self._noises, self._entries = vocabulary, noises, entries
        self._trial, boundaries = TrialValues(vocabulary, entries), entries.boundaries
        self._axes = range(vocabulary.domain.ambient_dim)
        self._splitter = Splitter(vocabulary, headings, noises)
        self.typed = [self._splitter.line(heading) for heading in headings]
        self.walls = [*map(named_in, boundaries.values())]
        lines = arranged(self.typed, self._splitter, self._trial, self.walls)
        self.lines = {line.unknown: line for line in lines}
        self.pairs = pair_up(lines, vocabulary, boundaries)
        check_all_apply(self.pairs, boundaries)
        check_walls_decide(self.pairs)
        self.equations = {pair.line.unknown: self._equation(pair) for pair in self.pairs}
        vocabulary.warnings += warnings_about_owners(self.pairs, self.equations.values())
        self.starts = read_starts(lines, entries, vocabulary.warnings)
        self.operators = {pair.line.unknown: self._operator(pair) for pair in self.pairs}

    def report(self) -> dict[str, dict[str, str]]:
        """Return, by unknown, the terms of its line's right side that are treated in each way."""
        report, printer, du = {}, Printer(self._vocabulary), self._splitter.notation.du
        for name, line in self.lines.items():
            groups = {"implicit": line.implicit, "explicit": line.explicit, "noise": line.noise}
            left = {Shape(du[unknown]): factor for unknown, factor in line.mass.items()}
            report[name] = {"left": printer.terms(left)}
            report[name] |= {way: printer.terms(terms) for way, terms in groups.items() if terms}
        return report

    def response_to_constants(self) -> Array:
        """Return what each line's sum gains if an unknown rises by 1, as [line, unknown].

        Where that is no constant, a number stands in that no other is a multiple of.
        """
        names, w = self._vocabulary.unknowns, self._vocabulary.placeholders.w
        response = np.zeros((len(names), len(names)))
        arbitrary = 1 + np.random.default_rng(0).random(response.shape)
        for row, pair in enumerate(self.pairs):
            for column, name in enumerate(names):
                for shape, factor in (term for term in pair.line.terms if term[0].under is None):
                    if shape.value_of == name and is_constant(factor):
                        response[row, column] += number(factor)
                    elif shape.value_of == name or (name in values_in(factor) and not shape.linear):
                        response[row, column] += arbitrary[row, column]
                for term in (t for c in pair.conditions for t in c.terms(name, w[pair.held])):
                    if name in (term.reads.arguments or term.reads.unknowns):
                        response[row, column] += arbitrary[row, column]
        return response

    def sink_number(self) -> float:
        """Return the largest c h²/a of the lines that diffuse, where c is a sink's slope."""
        trial, h = self._trial, self._vocabulary.domain.h
        rates = (
            trial.steepest_sink(line) / a
            for line in self.lines.values()
            if line.orders.get(line.unknown) == 2 and (a := trial.diffusivity(line, line.unknown))
        )
        return h**2 * max(rates, default=0.0)

    def scales_a_flux(self, unknown: str) -> bool:
        """Say whether an unknown's value stands in a factor under the div of a line without dt."""
        terms = (term for line in self.lines.values() if not line.mass for term in line.terms)
        return unknown in values_in(*(factor for shape, factor in terms if shape.under is not None))

    def only_moves(self, unknown: str) -> bool:
        """Say whether the unknowns without dt enter a closed line by its divergence alone."""
        if any(pair.is_open and pair.line.unknown == unknown for pair in self.pairs):
            return False
        outside = operands_in(*self.lines[unknown].outside_div)
        return all(self.lines[operand.unknown].mass for operand in outside)

    def gross_source(self, unknown: str) -> Coefficient:
        """Return the sum of the magnitudes of a line's terms, to which its rounding is relative."""
        line, h = self.lines[unknown], self._vocabulary.domain.h
        sizes = [*map(gross, line.outside_div), *(gross(flux) / h for flux in line.under_div)]
        return self._factor(line.source.key, plus(*sizes))

    def _equation(self, pair: Pairing) -> Equation:
        name = pair.line.unknown
        base = {"u0": self._vocabulary.coefficient("equation.u0", 0, "u0")}
        shares = by_region(name, self._vocabulary.domain, base, self._entries)
        regions = tuple(Region(part, share["u0"]) for part, share in shares.items())
        terms = [term for region in regions for term in self._cell_terms(pair.line, region.part)]
        terms += [*self._boundary_terms(pair), *self._held_fluxes(pair)]
        return Equation(
            name, tuple(terms), conditions_of(name, self.pairs, self._vocabulary), regions
        )

    def _cell_terms(self, line: Line, place: Subset) -> Iterator[Term]:
        """Yield a line's terms in a region. Those that a letter could state get its label."""
        name, key, implicit = line.unknown, line.source.key, dict(line.implicit)
        w = self._vocabulary.placeholders.w
        for unknown, m in line.mass.items():
            label: Label | None = "m" if len(line.mass) == 1 and is_literal(m, 1) else None
            yield from stated(name, "mass", place, self._factor(key, m), w[unknown], label)
        a = self._factor(key, self._take_diffusion(implicit, name, line), "a")
        yield from diffusion(name, place, a, w[name])
        b = ufl.as_vector([minus(_take(implicit, None, name, axis)) for axis in self._axes])
        # A scheme may take c explicitly, which a line with no time derivative cannot bear.
        c = minus(_take(implicit, None, name, None)) if line.mass else ZERO
        yield from transport(name, place, self._factor(key, b, "b"), self._factor(key, c), w[name])
        for shape, factor in implicit.items():
            role: Role = "transport" if shape.under is None and line.mass else "stiffness"
            yield from self._terms(name, role, place, shape, self._factor(key, minus(factor)))
        for shape, factor in line.explicit.items():
            f = self._factor(key, factor)
            yield from self._terms(
                name, "drift", place, shape, f, None if f.reads.integrals else "f"
            )
        for shape, factor in line.noise.items():
            is_g = len(line.noise) == 1 and shape.noise in self._noises
            label = "g" if is_g and not reads(factor).integrals else None
            yield from self._terms(name, "noise", place, shape, self._factor(key, factor), label)

    def _terms(
        self,
        unknown: str,
        role: Role,
        place: Subset,
        shape: Shape,
        factor: Coefficient,
        label: Label | None = None,
    ) -> Iterator[Term]:
        """Yield the terms of a shape with its factor. A divergence is integrated by parts."""
        operand = ONE if shape.differential is None else shape.differential
        axis = shape.linear.axis if shape.linear else None
        if shape.linear:
            w = self._vocabulary.placeholders.w[shape.linear.unknown]
            operand = w if axis is None else ufl.grad(w)[axis]
        is_raised = role in LINEAR and place.kind == "region"
        rule = Rule(axis is None and shape.under is None, (factor.expression,) if is_raised else ())
        if shape.under is None:
            yield from stated(unknown, role, place, factor, operand, label, rule)
        elif not factor.is_zero:
            along = -factor.expression * operand
            flux = ufl.as_vector([along if i == shape.under else 0 for i in self._axes])
            yield Term(unknown, role, place, factor.key, ZERO, flux, rule, factor)

    def _boundary_terms(self, pair: Pairing) -> Iterator[Term]:
        name, w = pair.line.unknown, self._vocabulary.placeholders.w[pair.held]
        for wall in pair.conditions:
            yield from wall.terms(name, w)
            if (noise := wall.data.get("noise")) is None:
                continue
            key = noise.key
            if not pair.line.mass:
                raise InputError(
                    f"{key}: the line of {name} has no dt, and so takes no noise. Write a table by "
                    "unknown, with only lines that have."
                )
            for shape, g in self._splitter.boundary_noise(Source(key, noise.stated)).items():
                yield from self._terms(
                    name, "noise", wall.part, shape, self._factor(key, g, "flux")
                )

    def _held_fluxes(self, pair: Pairing) -> Iterator[Term]:
        """Yield F.n on those boundaries that hold an unknown which is itself the line's flux."""
        line, normal = pair.line, self._vocabulary.placeholders.normal
        for shape, factor in line.fluxes.items():
            names = values_in(collapsed(shape, factor)[1])
            holding = (other.conditions for other in self.pairs if other.held in names)
            held = ([wall.part for wall in walls if wall.dirichlet] for walls in holding)
            outward = times(minus(factor) if shape.linear else factor, normal[shape.under or 0])
            role: Role = "stiffness" if shape.linear else "drift"
            for part in [WHOLE_BOUNDARY] if pair.is_open else next(filter(None, held), []):
                through = self._factor(line.source.key, outward, "flux")
                yield from self._terms(
                    line.unknown, role, part, Shape(linear=shape.linear), through
                )

    def _take_diffusion(self, terms: Factors, name: str, line: Line) -> Expression:
        """Take div(a grad(name)) out of the terms and return a, if that is positive definite."""
        rest = dict(terms)
        a = [[_take(rest, under, name, axis) for axis in self._axes] for under in self._axes]
        # Beside another unknown's diffusion a(u) may turn negative, as in Cahn and Hilliard's.
        follows_state = any(shape.needs for shape in terms.keys() - rest.keys())
        has_others = any(shape.under is not None and shape.slope_of for shape in rest)
        # Without dt nothing but the diffusion fixes the sign, so -u is no diffusivity there.
        tried = _TRIAL_VALUES if line.mass else _TRIAL_VALUES[:1]
        is_definite = any(self._trial.is_definite(a, value) for value in tried)
        if not is_definite or (follows_state and has_others):
            return ZERO
        for shape in terms.keys() - rest.keys():
            del terms[shape]
        if all(a[i][j] == (a[0][0] if i == j else ZERO) for i in self._axes for j in self._axes):
            return a[0][0]
        return ufl.as_matrix(a)

    def _operator(self, pair: Pairing) -> Equation:
        """Return a line's diffusion, or else the Laplacian, with the conditions of its pair."""
        line, equation = pair.line, self.equations[pair.line.unknown]
        if equation.diffusive and pair.held == equation.name:
            return equation
        name, w = equation.name, self._vocabulary.placeholders.w[equation.name]
        taken = self._take_diffusion(dict(line.implicit), pair.held, line)
        a = self._factor(line.source.key, ONE if is_literal(taken, 0) else taken, "a")
        terms = [term for term in equation.terms if term.label == "c"]
        terms += [
            term for region in equation.regions for term in diffusion(name, region.part, a, w)
        ]
        terms += [term for wall in pair.conditions for term in wall.terms(name, w)]
        return Equation(name, tuple(terms), pair.conditions, equation.regions)

    def _factor(self, key: str, expression: Expression, role: str = "f") -> Coefficient:
        return self._vocabulary.checked(key, expression, role, "")


def _take(terms: Factors, under: int | None, unknown: str, axis: int | None) -> Expression:
    """Take out the terms that are linear in one operand, and return their whole factor."""
    shapes = [s for s in terms if s.under == under and s.linear and s.linear[:2] == (unknown, axis)]
    return plus(*(terms.pop(shape) for shape in shapes))
