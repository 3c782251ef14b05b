"""A user's observer: any object with `bind(probe)`, as in docs/howto/extending.md."""

import copy
from typing import Any

import numpy as np

from spdefenics.model import values
from spdefenics.model.coefficient import PYTHON_MARK
from spdefenics.model.digest import digest_object
from spdefenics.observers.observable import Measure, Observable
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError


class Custom(Observable):
    """Checks what the user's object returns, and answers for it where it says nothing."""

    def __init__(self, key: str, observer: Any) -> None:
        if isinstance(observer, type):
            raise InputError(
                f"{key}: this is a class. Pass an object, as in {observer.__name__}()."
            )
        self._key, self._observer = key, observer
        name = f"{PYTHON_MARK}{type(observer).__name__} {digest_object(observer)}>"
        self.stated = {"observer": name}
        if values.flag(f"{key}.jumps", getattr(observer, "jumps", False)):
            self.jumps = "test"

    def bind(self, probe: Probe) -> Measure:
        # Each level binds a copy, so what `bind` stores on `self` is neither shared nor digested.
        function = copy.copy(self._observer).bind(probe)
        if not callable(function):
            raise values.wrong(f"{self._key}.bind", function, "it to return a function of t")

        def measure(t: float) -> Any:
            result = np.asarray(function(t))
            if result.shape != (probe.width,) or result.dtype.kind not in "biuf":
                raise InputError(
                    f"{self._key}: its function returned {result.dtype} of shape {result.shape}. "
                    f"Return one real number for each of the block's {probe.width} samples, as "
                    "u.max(axis=0) does."
                )
            return result

        return measure

    def weak_order(self, beta: float, degree: int) -> float:
        if not hasattr(self._observer, "weak_order"):
            return super().weak_order(beta, degree)
        return values.number(f"{self._key}.weak_order", self._observer.weak_order(beta, degree))
