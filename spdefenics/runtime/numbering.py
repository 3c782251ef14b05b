"""How a rank's rows lie among those of the whole mesh.

Ranks that share a mesh each hold a copy of the rows along their cuts. All copies of a *state* hold
its value. Those of a *load*, or of a matrix's row, hold shares that add up to it.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spdefenics.runtime.team import SOLO, Team, completes

type Indices = NDArray[np.integer]
type Values = NDArray[Any]


class Numbering:
    """The rows of a rank that holds them all.

    Attributes:
        total: How many rows the whole has.
        numbers: Each row's number in the whole, which does not depend on the ranks.
        owned: Marks one copy of each row.
    """

    team: Team = SOLO

    def __init__(self, total: int) -> None:
        self.total = total

    @functools.cached_property
    def numbers(self) -> Indices:
        return np.arange(self.total)

    @functools.cached_property
    def owned(self) -> NDArray[np.bool_]:
        return np.ones(self.total, bool)

    def combine[T: Values](
        self, values: T, operation: np.ufunc = np.add, within: Indices | None = None
    ) -> T:
        """Give all copies of each of values[row, ...] their sum, or the like, and return them.

        `within` says where the rows are, if `values` has others too.
        """
        return values

    def spread(self, owned: Values) -> Values:
        """Return values[row, ...], given those of the owned rows."""
        return owned

    def of(self, rows: Indices) -> "Numbering":
        """Return the numbering of some rows, all copies of them. Later rows repeat these ones, as
        those of a second unknown do."""
        return Numbering(len(rows))

    def with_copies(self, rows: Indices) -> NDArray[np.int32]:
        """Return, ascending, the rows that are among `rows` here or on another rank."""
        return np.unique(rows).astype(np.int32)

    def gathered(self, values: Values) -> Values:
        """Return the whole of values[..., row] on the team's leader, and no row on the others."""
        return values

    def every(self, stride: int, values: Values) -> Values:
        """Return `whole[::stride]` of values[row, ...], on all of the team."""
        return values[::stride]


class SharedNumbering(Numbering):
    """The rows of one rank of a team. Construction and all methods are collective.

    Copies have equal `keys[row, :]`. The one of least `priority` is owned, and the whole is in the
    order of those.
    """

    def __init__(self, team: Team, keys: Indices, priority: Indices) -> None:
        self.team = team
        self._find_copies(keys)
        least = self.combine(priority.copy(), np.minimum)
        self.owned = priority == least
        self.total = int(team.sum(np.count_nonzero(self.owned)))
        self.numbers = self.spread(_places(team, least[self.owned]))

    def _find_copies(self, keys: Indices) -> None:
        """Each key has a home rank, where its copies meet."""
        team = self.team
        rows = _by_rank(keys[:, 0] % 1_000_003 % team.size, team.size)
        arrived = team.exchanged([keys[each] for each in rows])
        labels = _labels(np.concatenate(arrived))
        has_copies = np.bincount(labels)[labels] > 1
        answers = np.split(has_copies, np.cumsum([len(each) for each in arrived[:-1]]))
        rows = [each[kept] for each, kept in zip(rows, team.exchanged(answers), strict=True)]
        self._rows, self._sent = np.concatenate(rows), np.array([len(each) for each in rows])
        self._received = np.array([each.sum() for each in answers])
        self._labels = np.unique(labels[has_copies], return_inverse=True)[1]
        self._order = np.argsort(self._labels, kind="stable")
        self._starts = np.flatnonzero(np.diff(self._labels[self._order], prepend=-1))

    def combine[T: Values](
        self, values: T, operation: np.ufunc = np.add, within: Indices | None = None
    ) -> T:
        rows = self._rows if within is None else within[self._rows]
        own = np.ascontiguousarray(values[rows])
        met = np.empty((len(self._labels), *own.shape[1:]), own.dtype)
        width = int(np.prod(own.shape[1:]))
        here, there = width * self._sent, width * self._received
        self.team.meet()
        completes(self.team.comm.Ialltoallv([own, here], [met, there]))
        met[:] = operation.reduceat(met[self._order], self._starts)[self._labels]
        completes(self.team.comm.Ialltoallv([met, there], [own, here]))
        values[rows] = own
        return values

    def spread(self, owned: Values) -> Values:
        values = np.zeros((len(self.owned), *owned.shape[1:]), owned.dtype)
        values[self.owned] = owned
        return self.combine(values)

    def of(self, rows: Indices) -> Numbering:
        repeat, rows = np.divmod(rows, len(self.numbers))
        numbers = self.numbers[rows] + self.total * repeat.astype(np.int64)
        return SharedNumbering(self.team, numbers[:, None], 2 * numbers + ~self.owned[rows])

    def with_copies(self, rows: Indices) -> NDArray[np.int32]:
        marks = np.zeros(len(self.numbers), np.int8)
        marks[rows] = 1
        return np.flatnonzero(self.combine(marks, np.maximum)).astype(np.int32)

    def gathered(self, values: Values) -> Values:
        whole = np.empty((*values.shape[:-1], self.total * self.team.is_leader), values.dtype)
        own = self.numbers[self.owned], values[..., self.owned]
        for numbers, part in self.team.collected(own):
            whole[..., numbers] = part
        return whole

    def every(self, stride: int, values: Values) -> Values:
        chosen = self.owned & (self.numbers % stride == 0)
        parts = self.team.everyones((self.numbers[chosen], values[chosen]))
        numbers, found = map(np.concatenate, zip(*parts, strict=True))
        return np.asarray(found[np.argsort(numbers)])


def _by_rank(ranks: Indices, size: int) -> list[Indices]:
    """Return, for each rank, the positions that name it."""
    counts = np.bincount(ranks.astype(np.intp), minlength=size)
    return np.split(np.argsort(ranks, kind="stable"), np.cumsum(counts[:-1]))


def _labels(keys: Indices) -> Indices:
    """Number the distinct rows of `keys`."""
    order, labels = np.lexsort(keys.T), np.zeros(len(keys), np.int64)
    labels[order[1:]] = np.cumsum((keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    return labels


def _places(team: Team, own: Indices) -> Indices:
    """Return the places of some numbers among the whole team's, which all differ."""
    span = int(team.max(own.max(initial=0))) // team.size + 1
    rows = _by_rank(own // span, team.size)
    arrived = team.exchanged([own[each] for each in rows])
    places = np.argsort(np.argsort(np.concatenate(arrived)))
    places += sum(team.everyones(len(places))[: team.rank])
    answers = team.exchanged(np.split(places, np.cumsum([len(each) for each in arrived[:-1]])))
    return np.concatenate(answers)[np.argsort(np.concatenate(rows))]
