"""A user's observer: any object with `bind(probe)`, as in docs/howto/extending.md."""

import copy
from typing import Any

import numpy as np

from spdefenics.model import values
from spdefenics.model.coefficient import PYTHON_MARK
from spdefenics.model.digest import digest_object
from spdefenics.observers.observable import Jump, Measure, Observable
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError


class Custom(Observable):
    """Checks what the user's object returns, and answers for it where it says nothing."""

    def __init__(self, key: str, own: Any) -> None:
        if isinstance(own, type):
            raise InputError(f"{key}: this is a class. Pass an object, as in {own.__name__}().")
        self._key, self._own, self._digest = key, own, digest_object(own)
        self._jumps = values.flag(f"{key}.jumps", getattr(own, "jumps", False))

    def table(self) -> dict[str, Any]:
        return {"observer": f"{PYTHON_MARK}{type(self._own).__name__} {self._digest}>"}

    def bind(self, probe: Probe) -> Measure:
        # Each level binds a copy, so what `bind` stores on `self` is neither shared nor digested.
        own = copy.copy(self._own).bind(probe)
        if not callable(own):
            raise values.wrong(f"{self._key}.bind", own, "it to return a function of t")

        def measure(t: float) -> Any:
            found = np.asarray(own(t))
            if found.shape != (probe.width,) or found.dtype.kind not in "biuf":
                raise InputError(
                    f"{self._key}: its function returned {found.dtype} of shape {found.shape}. "
                    f"Return one real number for each of the block's {probe.width} samples, as "
                    "u.max(axis=0) does."
                )
            return found

        return measure

    def weak_order(self, beta: float, degree: int) -> float:
        if not hasattr(self._own, "weak_order"):
            return super().weak_order(beta, degree)
        return values.number(f"{self._key}.weak_order", self._own.weak_order(beta, degree))

    @property
    def jumps(self) -> Jump:
        return "test" if self._jumps else None
