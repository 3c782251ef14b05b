"""Which lines `pde` has, and which names are its unknowns."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from spdefenics.model import values
from spdefenics.model.expressions.reader import EQUALS, new_name
from spdefenics.model.pde.source import Source
from spdefenics.runtime.errors import InputError

MAX_LINES = 100
_DIVERGENCE = re.compile(r"\b(?:div|laplace) *\(", re.I)
_DIFFERENTIATED = re.compile(r"(?:grad|laplace) *\( *([^\W\d]\w*)", re.I)


@dataclass(frozen=True)
class Heading:
    """A line with an unknown. It `evolves` if it has a time derivative.

    `is_on_left` says that every line has its own on its left side.
    """

    source: Source
    equals: int
    unknown: str
    evolves: bool
    is_on_left: bool = False

    @property
    def names_it(self) -> bool:
        """Whether the line says whose it is, as mu = ... and du = ... do."""
        left = self.source.code[: self.equals].strip()
        return self.is_on_left and left == (f"d{self.unknown}" if self.evolves else self.unknown)

    @property
    def leads_with_it(self) -> bool:
        """Whether its divergences all stand on the left, where its unknown is the first."""
        return self.is_on_left and not _DIVERGENCE.search(self.source.code, self.equals)


def split_lines(pde: Any) -> list[Source]:
    """Return the lines of a list or of one string, in which a second = opens the next line."""
    rows: list[list[str]] = []
    for item in values.items("equation.pde", pde):
        for number, row in enumerate(values.text("equation.pde", item).strip().splitlines()):
            if number == 0 or (EQUALS.search(row) and any(map(EQUALS.search, rows[-1]))):
                rows.append([])
            rows[-1].append(row.strip())
    texts = [" ".join(parts) for parts in rows]
    if len(texts) > MAX_LINES:
        raise InputError(f"equation.pde: it has {len(texts)} lines. Give at most {MAX_LINES}.")
    if len(texts) == 1:
        return [Source("equation.pde", texts[0])]
    return [Source(f"equation.pde, line {n}", text) for n, text in enumerate(texts, 1)]


def headings(
    lines: Sequence[Source], taken: Collection[str], noises: Collection[str]
) -> list[Heading]:
    """Find as many unknowns as there are lines, among the names that are not `taken`."""
    drivers = {f"d{name}" for name in ("t", *noises)} - {*taken}
    equals = [_equals(line) for line in lines]
    evolves = [not drivers.isdisjoint(line.names()) for line in lines]
    written = {name for line in lines for name in line.names()}
    untimed = (line for line, has_time in zip(lines, evolves, strict=True) if not has_time)
    plain = {name for line in untimed for name in line.names()}
    plain |= {name[1:] for name in written if name[0] == "d"}

    def candidates(line: Source, end: int | None, has_time: bool) -> list[str]:
        names = [name for name in line.names(end) if name not in drivers and _is_free(name, taken)]
        if not has_time:
            return names
        return [n[1:] for n in names if n[0] == "d" and _is_free(n[1:], taken)]

    scores: list[dict[str, float]] = []
    for line, end, has_time in zip(lines, equals, evolves, strict=True):
        if not (names := candidates(line, None, has_time)):
            line.refuse(_no_unknown(line, end, has_time, [*taken], noises), 0, end)
        # Where several could be meant, the others are most likely parameters that were forgotten.
        left = [n for n in candidates(line, end, has_time) if not (has_time and f"d{n}" in plain)]
        scores.append(
            {
                name: 1e7
                + 1e4 * (name in left)
                + 4 * (name in _DIFFERENTIATED.findall(line.code[: end if name in left else None]))
                + 2 * (name in written)
                + 1 / (2 + place)
                for place, name in enumerate(names)
            }
        )
    result, chosen = [], best_pairs(scores)
    on_left = all(name and s[name] > 1e7 + 1e4 for name, s in zip(chosen, scores, strict=True))
    for number, name in enumerate(chosen):
        line, end = lines[number], equals[number]
        if name is None:
            line.refuse(
                f"Another line is that of {' and '.join(scores[number])} already. Give as many "
                "lines as there are unknowns.",
                0,
                end,
            )
        name = new_name(line.key, name, ["data"])
        if name in noises:
            raise InputError(f"noise.{name}: a noise may not have an unknown's name. Rename it.")
        result.append(Heading(line, end, name, evolves[number], on_left))
    return result


def best_pairs(scores: Sequence[dict[str, float]]) -> list[str | None]:
    """Give each entry one of its names, or none, so that no two share one and the sum is best."""
    names = list(dict.fromkeys(name for entry in scores for name in entry))
    table = np.array([[entry.get(name, 0.0) for name in names] for entry in scores])
    spare = np.diag(1e-3 * np.arange(1, len(scores) + 1))  # so that a later entry goes without
    weights = sparse.csr_array(np.hstack([table.reshape(len(scores), -1), spare]))
    columns = min_weight_full_bipartite_matching(weights, maximize=True)[1]
    return [names[column] if column < len(names) else None for column in columns]


def _equals(line: Source) -> int:
    signs = [sign.start() for sign in EQUALS.finditer(line.code)]
    if not signs:
        line.refuse('It has no =. Write a whole equation, as in "du = laplace(u)*dt + dW".')
    if len(signs) > 1:
        line.refuse("It has a second =. Give each equation its own line.", signs[1], signs[1] + 1)
    return signs[0]


def _is_free(name: str, taken: Collection[str]) -> bool:
    try:
        return bool(new_name("", name, taken))
    except InputError:
        return False


def _no_unknown(
    line: Source, end: int, has_time: bool, taken: Sequence[str], noises: Collection[str]
) -> str:
    for name in line.names(end):
        if name[0] == "d" and name[1:] in noises:
            return f"{name} is a noise here, and a noise may not have an unknown's name."
        for meant in (name, name[1:] if has_time and name[0] == "d" else name):
            if meant in taken and len(line.names(end)) == 1:
                return f"The name {meant!r} has another meaning, so it is no unknown. Rename it."
    if has_time:
        return "A line with dt or a noise needs its unknown's differential, as in du = ..."
    return "It names no unknown. Give it one, as in -laplace(u) = 1."
