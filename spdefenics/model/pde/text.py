"""The front that states equations as text."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import ufl

from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient, Unread
from spdefenics.model.entries import LETTERS, Entries
from spdefenics.model.equation import Reading
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.noise import Noise
from spdefenics.model.pde.headings import headings, split_lines
from spdefenics.model.pde.noises import drivers_of, named_noises
from spdefenics.model.pde.statement import Statement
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
        self._noises = named_noises(noise)
        self._headings = headings(split_lines(pde), taken, self._noises)
        self.unknowns = tuple(heading.unknown for heading in self._headings)
        self.names, self.letters = [*self.unknowns, *self._noises], {"u0": letters["u0"]}
        self.described = {"pde": [heading.source.text for heading in self._headings]}

    def coefficient(self, vocabulary: Vocabulary, key: str, value: Any, role: str) -> Coefficient:
        if role in LETTERS and role != "u0":
            raise InputError(
                f"{key}: with pde, a region may set u0 only. Use where(...) in the line."
            )
        if role == "noise":
            return Unread(key, values.text(key, value), ufl.zero())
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
        drivers = dict(drivers_of(noises, pairs, equations, operators, vocabulary.domain.dim))
        first = next((pair for pair in pairs if pair.under), pairs[0]).line.unknown
        return Reading(equations, drivers, operators[first], noises, statement.starts, statement)
