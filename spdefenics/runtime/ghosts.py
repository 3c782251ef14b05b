"""The nodes along the cuts of a shared mesh, which several ranks hold.

One rank owns each such node, and on the others it is a ghost. In a *state*, all of them hold the
node's value. In a *load*, or a matrix's row, each holds a share, and the shares add up to it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spdefenics.runtime.team import Team, completes

type Indices = NDArray[np.integer]


class Ghosts:
    """Matches one rank's nodes with those of the others. All calls are collective.

    Nodes with equal `keys[node, :]` are the same. The rank with the least `priority[node]` owns
    one, and the whole mesh is numbered in the order of those priorities.

    Attributes:
        owned: Marks the nodes that this rank owns.
        total: How many nodes the whole mesh has.
        numbers: Each node's number in the whole mesh, which does not depend on the ranks.
    """

    def __init__(self, team: Team, keys: Indices, priority: Indices) -> None:
        self.team = team
        self._match(keys)
        least = priority.copy()
        self.combine(least, np.minimum)
        self.owned = priority == least
        self.total = int(team.sum(np.count_nonzero(self.owned)))
        self.numbers = np.zeros(len(keys), np.int64)
        self.numbers[self.owned] = _global_order(team, least[self.owned])
        self.combine(self.numbers, np.add)

    def _match(self, keys: Indices) -> None:
        """Send each key to a rank that its value picks, which finds the keys that came twice."""
        team = self.team
        nodes = _by_rank(keys[:, 0] % 1_000_003 % team.size, team.size)
        arrived = team.alltoall([keys[sent] for sent in nodes])
        labels = _labels(np.concatenate(arrived))
        is_shared = np.bincount(labels)[labels] > 1
        answers = _split_like(is_shared, arrived)
        nodes = [sent[kept] for sent, kept in zip(nodes, team.alltoall(answers), strict=True)]
        self._nodes, self._sent = np.concatenate(nodes), np.array([len(sent) for sent in nodes])
        self._received = np.array([answer.sum() for answer in answers])
        self._labels = np.unique(labels[is_shared], return_inverse=True)[1]
        self._order = np.argsort(self._labels, kind="stable")
        self._starts = np.flatnonzero(np.diff(self._labels[self._order], prepend=-1))

    def combine(
        self, values: NDArray[Any], operation: np.ufunc, within: Indices | None = None
    ) -> None:
        """Reduce each shared node's values over its ranks. `within` has the nodes' rows."""
        rows = self._nodes if within is None else within[self._nodes]
        sent = np.ascontiguousarray(values[rows])
        received = np.empty((len(self._labels), *sent.shape[1:]), sent.dtype)
        width = int(np.prod(sent.shape[1:]))
        here, there = [sent, width * self._sent], [received, width * self._received]
        self.team.meet()
        completes(self.team.comm.Ialltoallv(here, there))
        received[:] = operation.reduceat(received[self._order], self._starts)[self._labels]
        completes(self.team.comm.Ialltoallv(there, here))
        values[rows] = sent

    def of(self, nodes: Indices) -> "Ghosts":
        """Return the ghosts among some nodes. Each rank that holds one of them must list it."""
        numbers = self.numbers[nodes]
        return Ghosts(self.team, numbers[:, None], 2 * numbers + ~self.owned[nodes])


def _by_rank(ranks: Indices, size: int) -> list[Indices]:
    """Return, for each rank, the positions that name it."""
    counts = np.bincount(ranks.astype(np.intp), minlength=size)
    return np.split(np.argsort(ranks, kind="stable"), np.cumsum(counts[:-1]))


def _split_like(values: NDArray[Any], parts: list[Indices]) -> list[NDArray[Any]]:
    return np.split(values, np.cumsum([len(part) for part in parts[:-1]]))


def _labels(keys: Indices) -> Indices:
    """Number the distinct rows of `keys`. `np.unique(axis=0)` takes several times as long."""
    order, labels = np.lexsort(keys.T), np.zeros(len(keys), np.int64)
    labels[order[1:]] = np.cumsum((keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    return labels


def _global_order(team: Team, numbers: Indices) -> Indices:
    """Return the positions of some numbers among those of all ranks, which all differ."""
    span = int(team.max(numbers.max(initial=0))) // team.size + 1
    sent = _by_rank(numbers // span, team.size)
    arrived = team.alltoall([numbers[positions] for positions in sent])
    order = np.argsort(np.argsort(np.concatenate(arrived)))
    order += sum(team.allgather(len(order))[: team.rank])
    answers = team.alltoall(_split_like(order, arrived))
    return np.concatenate(answers)[np.argsort(np.concatenate(sent))]
