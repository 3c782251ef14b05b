"""A noise as it is stated: its options, its identity, and reading it from a table.

What a noise does on a mesh is in `noise/kind.py`, and each kind is one file that `KINDS` names.
"""

import copy
import dataclasses
import math
import pkgutil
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

# By name only, since a kind builds its field from the layers above this one.
KINDS = {
    "spectral": "spdefenics.noise.covariances.spectral:SpectralNoise",
    "matern": "spdefenics.noise.covariances.matern:MaternNoise",
    "kernel": "spdefenics.noise.covariances.kernel:KernelNoise",
    "scalar": "spdefenics.noise.covariances.scalar:ScalarNoise",
    "poisson": "spdefenics.noise.processes.poisson:PoissonNoise",
}


@dataclass(frozen=True, kw_only=True)
class Noise:
    """A kind's fields are its options. `key` says where in the problem it was stated."""

    kind: ClassVar[str]
    is_number: ClassVar[bool] = False  # one for the whole domain, as a random input may be
    median: ClassVar[float] = 0.0
    numeric: ClassVar[tuple[str, ...]] = ()  # the options that a table may give in parameters
    formulas: ClassVar[tuple[str, ...]] = ()  # those that may be an expression or a function

    vector: bool = field(default=False, repr=False)
    key: str = field(default="noise", init=False, repr=False, compare=False)
    _parameters: Mapping[str, float] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    _meaning: str = field(default="", init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._set(vector=values.flag("noise.vector", self.vector))

    def describe(self) -> dict[str, Any]:
        """Return the noise as a problem file's table."""
        description: dict[str, Any] = {"kind": self.kind}
        for name in _options(type(self)):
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

    def check_operator(self, unknown: str, *, diffusive: bool, sealed: bool) -> None:
        """Refuse to drive an unknown whose operator does not suit this noise."""

    def _bound(self, key: str, domain: Domain, parameters: Mapping[str, float]) -> Self:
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


def read_noise(
    key: str,
    value: Any,
    domain: Domain,
    parameters: Mapping[str, float],
    *,
    allow_vector: bool = False,
) -> Noise:
    """Return a noise, or a problem file's table for one, checked and placed under `key`."""
    if not isinstance(value, Noise):
        if not isinstance(value, Mapping):
            raise values.wrong(key, value, "a noise such as SpectralNoise(r=1.5), or its table")
        value = _from_table(key, value, parameters)
    if value.vector and not allow_vector:
        raise InputError(
            f"{key}.vector: this noise must be a scalar. Leave vector out; only a term of "
            "equation.pde, such as div(dW), takes a vector."
        )
    return value._bound(key, domain, parameters)


def read_modes(value: Any) -> Modes:
    """Check the option `modes`."""
    if isinstance(value, str) and value.strip().isalpha():
        values.choice("noise.modes", value, ["all"])
        return "all"
    return None if value is None else values.count("noise.modes", value)


def is_infinite(value: Any) -> bool:
    """Say whether a value spells infinity."""
    return isinstance(value, str | float) and str(value).strip().lower() in ("inf", "infinity", "∞")


def _from_table(key: str, table: Mapping[str, Any], parameters: Mapping[str, float]) -> Noise:
    kinds = {name: pkgutil.resolve_name(home) for name, home in KINDS.items()}
    owners = {name: kind for kind in kinds.values() for name in _options(kind)}
    options = values.table(key, table, ["kind", *owners])
    written = options.pop("kind", "spectral")
    if isinstance(written, str):
        written = written.lower().replace("é", "e")
        if "white" in written:
            raise InputError(f"{key}.kind: white noise is spectral. Write r = 0 in place of kind.")
    kind = kinds[values.choice(f"{key}.kind", written, kinds)]
    for name, value in options.items():
        if name not in _options(kind):
            raise InputError(
                f"{key}.{name}: {kind.kind} noise has no {name}. Leave it out, or set "
                f'kind = "{owners[name].kind}".'
            )
        if name in kind.numeric and not is_infinite(value):
            where = f"{key}.{name}"
            read = [values.number(where, x, parameters) for x in values.items(where, value)]
            options[name] = read if values.is_list(value) else read[0]
    for each in dataclasses.fields(kind):
        if each.init and each.default is dataclasses.MISSING and each.name not in options:
            raise InputError(f"{key}.{each.name}: it is missing, and {kind.kind} noise needs it.")
    try:
        return kind(**options)
    except InputError as error:
        raise InputError(key + str(error).removeprefix("noise")) from None


def _options(kind: type[Noise]) -> list[str]:
    return [each.name for each in dataclasses.fields(kind) if each.init]
