"""A noise as it is stated: its options, and what is known of it without a mesh.

The kinds are in `model/noises/`, and what puts them on a mesh is in `noise/builders.py`.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.coefficient import PYTHON_MARK
from spdefenics.runtime.errors import InputError

type Array = NDArray[np.float64]
type Modes = int | Literal["all"] | None


@dataclass(frozen=True, kw_only=True)
class Noise:
    """A kind's fields are its options. `key` says where in the problem it was stated."""

    kind: ClassVar[str]
    gaussian: ClassVar[bool] = True
    can_be_shared: ClassVar[bool] = True  # whether it can be built on a mesh that ranks share
    is_number: ClassVar[bool] = False  # one for the whole domain, as a random input may be
    needs_no_basis: ClassVar[bool] = False  # whether `modes = "all"` works on a mesh of any size
    median: ClassVar[float] = 0.0
    numeric: ClassVar[tuple[str, ...]] = ()  # the options that a table may give in parameters
    formulas: ClassVar[tuple[str, ...]] = ()  # those that may be an expression or a function

    vector: bool = field(default=False, repr=False)
    key: str = field(default="noise", init=False, repr=False, compare=False)
    _parameters: Mapping[str, float] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    _meaning: str = field(default="", init=False, repr=False, compare=False)
    modes: Modes = field(default="all", init=False, repr=False)  # an option of some kinds

    def __post_init__(self) -> None:
        self._set(vector=values.flag("noise.vector", self.vector))

    def describe(self) -> dict[str, Any]:
        """Return the noise as a problem file's table."""
        description: dict[str, Any] = {"kind": self.kind}
        for name in option_names(type(self)):
            value = getattr(self, name)
            if callable(value):
                description[name] = f"{PYTHON_MARK}function {self._meaning}>"
            elif isinstance(value, tuple):
                description[name] = list(value)
            elif value is not None and value is not False:
                description[name] = "inf" if value == math.inf else value
        return description

    def identity(self) -> dict[str, Any]:
        """Return the description with a formula's meaning in place of its spelling."""
        formulas = self.formulas if self._meaning else ()
        return {k: self._meaning if k in formulas else v for k, v in self.describe().items()}

    def components(self, name: str, axes: int) -> list[str]:
        """Return the names by which terms refer to it, if it is called `name`."""
        return [f"{name}[{axis}]" for axis in range(axes)] if self.vector else [name]

    def regularity(self, dim: int, smoothing: float) -> float | None:
        """Return β*, the derivatives that the solution has, or None if unknown or endless."""
        return None

    def remedy_for_roughness(self, shortfall: float) -> str:
        """Say how to raise the regularity by more than `shortfall`."""
        return f"Make {self.key} smoother"

    def is_trace_class(self, dim: int) -> bool:
        """Say whether the variance at a point stays finite as modes are added."""
        beta = self.regularity(dim, smoothing=0)
        return beta is None or beta > 0

    def more_modes(self, modes: Modes) -> Modes:
        """Return the modes with which to compare `modes`, to see what their truncation costs."""
        if "modes" not in option_names(type(self)):
            return modes
        if self.needs_no_basis:
            return "all"
        return 4 * modes if isinstance(modes, int) else modes

    def under_divergence(self) -> "Noise":
        """Return the noise to build in this one's place where it stands under a divergence."""
        return self

    def check_operator(self, unknown: str, *, diffusive: bool, sealed: bool) -> None:
        """Refuse to drive an unknown whose operator does not suit this noise."""

    def placed(self, key: str, domain: Domain, parameters: Mapping[str, float]) -> Self:
        """Return a copy that is checked against a problem's domain, and named by `key`."""
        bound = copy.copy(self)
        bound._set(key=key, _parameters=parameters)
        bound._set(_meaning=bound._examine(domain))
        return bound

    def _examine(self, domain: Domain) -> str:
        """Check the noise against a domain, and return the meaning of its formula, if any."""
        return ""

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _call(self, name: str, shape: tuple[int, ...], compute: Callable[[], Any]) -> Array:
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(compute())
            return np.broadcast_to(result, shape).astype(float, casting="same_kind")
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.key}.{name}: the function failed ({type(error).__name__}: {error}). It is "
                f"given numpy arrays, so use np.exp and its kin, and return real values of shape "
                f"{shape} here."
            ) from error


def read_modes(value: Any) -> Modes:
    """Check the option `modes`."""
    if isinstance(value, str) and value.strip().isalpha():
        values.choice("noise.modes", value, ["all"])
        return "all"
    return None if value is None else values.count("noise.modes", value)


def is_infinite(value: Any) -> bool:
    """Say whether a value spells infinity."""
    return isinstance(value, str | float) and str(value).strip().lower() in ("inf", "infinity", "∞")


def option_names(kind: type[Noise]) -> list[str]:
    """Return the keys of a kind's table."""
    return [option.name for option in dataclasses.fields(kind) if option.init]
