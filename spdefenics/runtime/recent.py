"""A cache for DOLFINx objects, which are costly to make but cannot all be kept.

A mesh holds four MPI communicators and a function space one, and MPICH has 2,048 in all.
"""

import gc
import itertools
from collections.abc import Callable, Hashable
from weakref import WeakKeyDictionary, WeakValueDictionary

_PLENTY = 64
_made = itertools.count(1)


def reclaim_now_and_then() -> None:
    """Free the communicators that reference cycles still hold. Call this before making a space.

    Left alone, Python collects cycles ever more rarely as a program's heap grows.
    """
    if next(_made) % (2 * _PLENTY) == 0:
        gc.collect()


class Recent[T]:
    """A least-recently-used cache with one value for each owner, and weak references to those.

    An owner gets the same value for as long as anything else holds it. Once many values are
    alive, owners that give equal keys share one.
    """

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[object, T] = WeakKeyDictionary()
        self._keys: WeakKeyDictionary[object, Hashable] = WeakKeyDictionary()
        self._alive: WeakValueDictionary[Hashable, T] = WeakValueDictionary()

    def get(self, owner: object, make: Callable[[], T], key: Callable[[], Hashable] = object) -> T:
        """Return the owner's value, which `make` makes anew if it is gone."""
        if (value := self._alive.get(self._keys.get(owner))) is None:
            self._keys[owner] = name = key() if len(self._alive) >= _PLENTY else object()
            if (value := self._alive.get(name)) is None:
                value = self._alive[name] = make()
        self._kept.pop(owner, None)
        self._kept[owner] = value
        if len(self._kept) > _PLENTY:
            del self._kept[next(iter(self._kept))]
        return value
