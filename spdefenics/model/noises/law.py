"""A random number of any law: the quantile of one normal, so that all levels share it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from spdefenics.model import values
from spdefenics.model.coefficient import PYTHON_MARK
from spdefenics.model.digest import digest_values
from spdefenics.model.noise import Array, Modes, Noise
from spdefenics.model.noises.kinds import KINDS
from spdefenics.runtime.errors import InputError, suggest

type Transform = Callable[[Array], Array]  # from standard normals to the law

_BUILT_IN = {"uniform": {"low": 0.0, "high": 1.0}, "normal": {"mean": 0.0, "std": 1.0}}
_PROBES = np.linspace(-4, 4, 33)


@dataclass(frozen=True, kw_only=True)
class Law(Noise):
    """A random number. `stated` is its table in a problem file."""

    kind: ClassVar[str] = "number"
    is_number: ClassVar[bool] = True
    stated: Mapping[str, Any]
    transform: Transform = field(repr=False, compare=False)
    modes: Modes = field(default=1, init=False, repr=False)

    @classmethod
    def read(cls, key: str, value: Any, parameters: Mapping[str, float]) -> Self:
        """Read a table, or a law of scipy.stats."""
        table = value if isinstance(value, Mapping) else _table_of(key, value)
        if table is None:
            transform = _by_quantiles(value)
            mark = f"{PYTHON_MARK}law {digest_values(_probed(key, transform))}>"
            law = cls(stated={"kind": mark}, transform=transform)
        else:
            law = cls(**_from_table(key, table, parameters))
            _probed(key, law.transform)
        law._set(key=key)
        return law

    @property
    def median(self) -> float:  # type: ignore[override]
        return float(self.transform(np.zeros(1))[0])

    def describe(self) -> dict[str, Any]:
        return dict(self.stated)


def _from_table(key: str, table: Mapping[str, Any], parameters: Mapping[str, float]) -> Any:
    written = next((value for name, value in table.items() if str(name).lower() == "kind"), None)
    if written is None:
        raise InputError(
            f'{key}.kind: it is missing. Give "uniform" with low and high, or "normal" with mean '
            "and std."
        )
    kind = values.find(values.text(f"{key}.kind", written), _BUILT_IN) or written.strip().lower()
    family = None if kind in _BUILT_IN else _family(key, kind)
    defaults: Mapping[str, float | None] = _BUILT_IN[kind] if family is None else _arguments(family)
    given = values.table(key, table, ["kind", *defaults])
    for name, default in defaults.items():
        if given.setdefault(name, default) is None:
            raise InputError(f"{key}.{name}: it is missing, and the law {kind} needs it.")
    numbers = {name: values.number(f"{key}.{name}", given[name], parameters) for name in defaults}
    if family is None:
        transform = (_uniform if kind == "uniform" else _normal)(key, **numbers)
    else:
        transform = _by_quantiles(family(**numbers))
    return {"stated": {"kind": kind, **numbers}, "transform": transform}


def _uniform(key: str, low: float, high: float) -> Transform:
    from scipy.special import ndtr

    if high < low:
        raise values.wrong(f"{key}.high", high, f"a number that is at least low, {low:g}")
    return lambda z: low + (high - low) * ndtr(z)


def _normal(key: str, mean: float, std: float) -> Transform:
    values.non_negative(f"{key}.std", std)
    return lambda z: mean + std * z


def _by_quantiles(law: Any) -> Transform:
    from scipy.special import ndtr

    def transform(z: Array) -> Array:
        lower, upper = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
        tail = ndtr(-abs(z))  # 1 - tail would round the upper tail away
        return np.where(z <= 0, lower(tail), upper(tail)).astype(float)

    return transform


def _probed(key: str, transform: Transform) -> Array:
    try:
        with np.errstate(all="ignore"):
            quantiles = transform(_PROBES[:, None])
    except (TypeError, ValueError, AttributeError):
        quantiles = np.zeros(0)
    if quantiles.shape != (len(_PROBES), 1) or not np.isfinite(quantiles).all():
        raise InputError(
            f"{key}: this is not the law of one finite number. Give it all its arguments, each a "
            "single number within its range, as in scipy.stats.gamma(2, scale=0.5)."
        )
    return quantiles


def _families() -> dict[str, Any]:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    return {name: law for name, law in vars(stats).items() if isinstance(law, kinds)}


def _family(key: str, kind: str) -> Any:
    if kind not in (families := _families()):
        hint = suggest(kind, [*_BUILT_IN, "lognorm", *KINDS])
        raise InputError(
            f"{key}.kind: {kind!r} is not known. {hint} Any law of scipy.stats will do too, by its "
            "name there."
        )
    return families[kind]


def _arguments(family: Any) -> dict[str, float | None]:
    """Return a law's arguments in scipy's order, with their defaults."""
    shapes = dict.fromkeys((family.shapes or "").replace(",", " ").split())
    return shapes | {"loc": 0.0} | ({"scale": 1.0} if hasattr(family, "pdf") else {})


def _table_of(key: str, law: Any) -> dict[str, Any] | None:
    """Return the table that states a frozen law, or None if no table can."""
    family = getattr(law, "dist", None)
    if family is None or type(family) is not type(_families().get(family.name)):
        return None
    _probed(key, _by_quantiles(law))
    defaults = _arguments(family)
    given: dict[str, Any] = defaults | dict(zip(defaults, law.args, strict=False)) | law.kwds
    if family.name == "norm":
        return {"kind": "normal", "mean": given["loc"], "std": given["scale"]}
    if family.name == "uniform":
        return {"kind": "uniform", "low": given["loc"], "high": given["loc"] + given["scale"]}
    return {"kind": family.name, **given}
