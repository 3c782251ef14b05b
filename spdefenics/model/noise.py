"""The kinds of noise, each stated by its covariance."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.coefficient import PYTHON_MARK
from spdefenics.model.digest import digest_values
from spdefenics.model.expressions.operations import Tree, to_numpy
from spdefenics.model.expressions.reader import parse_scalar
from spdefenics.runtime.errors import InputError

type Array = NDArray[np.float64]
type Modes = int | Literal["all"] | None

_NUMERIC = ("r", "shift", "length", "smoothness", "variance", "angle")


@dataclass(frozen=True, kw_only=True)
class _Noise:
    kind: ClassVar[str]
    key: str = field(default="noise", init=False, repr=False, compare=False)
    _parameters: Mapping[str, float] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    _meaning: str = field(default="", init=False, repr=False, compare=False)

    def describe(self) -> dict[str, Any]:
        """Return the noise as a problem file's table."""
        description: dict[str, Any] = {"kind": self.kind}
        for name in _options(type(self)):
            value = getattr(self, name)
            if callable(value):
                description[name] = f"{PYTHON_MARK}function {self._meaning}>"
            elif isinstance(value, tuple):
                description[name] = list(value)
            elif value is not None:
                description[name] = "inf" if value == math.inf else value
        return description

    def identity(self) -> dict[str, Any]:
        """Return the description with a formula's meaning in place of its spelling."""
        formulas = ("spectrum", "kernel") if self._meaning else ()
        return {k: self._meaning if k in formulas else v for k, v in self.describe().items()}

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


@dataclass(frozen=True, kw_only=True)
class SpectralNoise(_Noise):
    """Noise with covariance Q = (shift + A)^-r, in the eigenfunctions of A = -div(a grad).

    A has the problem's boundary conditions, made homogeneous.

    Args:
        r: The decay of the spectrum; 0 is white noise.
        modes: How many eigenfunctions to keep, or "all". Chosen from the mesh if left out.
        shift: Added to each eigenvalue. It must be positive in a sealed domain.
        operator: "laplacian" takes a = 1 for the noise.
        spectrum: The variances q_j, in place of `r`: a list, a function of the array of
            eigenvalues, or an expression in the eigenvalue `lam` and its number `j` = 1, 2, ...

    Example:
        >>> SpectralNoise(r=1).weights(np.array([2.0, 4.0]))
        array([0.5 , 0.25])
    """

    kind: ClassVar[str] = "spectral"
    r: float | None = None
    modes: Modes = None
    shift: float = 0.0
    operator: str = "problem"
    spectrum: Sequence[float] | Callable[[Array], Any] | str | None = None

    def __post_init__(self) -> None:
        self._set(
            modes=_modes(self.modes),
            shift=values.non_negative("noise.shift", self.shift),
            operator=values.choice("noise.operator", self.operator, ("problem", "laplacian")),
        )
        if self.spectrum is None:
            if self.r is None:
                raise InputError(
                    "noise.r: it is missing. State how fast the spectrum decays, such as r = 1.5; "
                    "r = 0 is white noise."
                )
            self._set(r=values.non_negative("noise.r", self.r))
        elif self.r is not None or self.shift:
            raise InputError("noise.spectrum: it takes the place of r and shift. Leave them out.")
        elif not (callable(self.spectrum) or isinstance(self.spectrum, str)):
            if not values.is_list(self.spectrum):
                raise values.wrong("noise.spectrum", self.spectrum, "a list or an expression")
            listed = values.items("noise.spectrum", self.spectrum)
            if self.modes not in (None, len(listed)):
                raise InputError(
                    f"noise.modes: it is {self.modes}, but the spectrum lists {len(listed)} "
                    "values. Leave modes out."
                )
            spectrum = tuple(values.non_negative("noise.spectrum", each) for each in listed)
            self._set(spectrum=spectrum, modes=len(spectrum))

    def weights(self, eigenvalues: Array) -> Array:
        """Return the variance q_j of each mode, given the first eigenvalues of A, ascending."""
        eigenvalues = np.maximum(np.asarray(eigenvalues, dtype=float), 0)
        q = self._unchecked_weights(eigenvalues)
        if (bad := np.flatnonzero(~(np.isfinite(q) & (q >= 0)))).size:
            name, remedy = "spectrum", "Make it finite and not negative."
            if self.spectrum is None:
                name, remedy = "shift", "Give a positive shift."
            raise InputError(
                f"{self.key}.{name}: mode {bad[0] + 1}, with eigenvalue {eigenvalues[bad[0]]:.6g}, "
                f"would have the variance {q[bad[0]]:.6g}. {remedy}"
            )
        return q

    def _unchecked_weights(self, lam: Array) -> Array:
        def compute() -> Any:
            if self.r is not None:
                return (self.shift + lam) ** -self.r
            if callable(self.spectrum):
                return self.spectrum(lam.copy())
            if isinstance(self.spectrum, str):
                return to_numpy(self._formula(), {"lam": lam, "j": np.arange(1.0, len(lam) + 1)})
            listed = np.array(self.spectrum)[: len(lam)]
            # The rest of a repeated eigenvalue's modes share the last variance.
            tied = np.isclose(lam[len(listed) :], lam[len(listed) - 1], rtol=1e-6, atol=0)
            return np.concatenate([listed, listed[-1] * tied])

        return self._call("spectrum", lam.shape, compute)

    def _formula(self) -> Tree:
        key = f"{self.key}.spectrum"
        return parse_scalar(key, str(self.spectrum), self._parameters, ("lam", "j"))

    def _examine(self, domain: Domain) -> str:
        if callable(self.spectrum):
            return digest_values(self._unchecked_weights(np.geomspace(1e-8, 1e10, 2**15)))
        return str(self._formula()) if isinstance(self.spectrum, str) else ""


@dataclass(frozen=True, kw_only=True)
class MaternNoise(_Noise):
    """Noise with the Matérn covariance, in scikit-learn's convention.

    C = variance 2^(1-ν) / Γ(ν) s^ν K_ν(s), with s = √(2ν) distance / length. Smoothness ν = ½
    gives variance * exp(-distance / length), and ν = inf the Gaussian kernel.

    Args:
        length: The correlation length, or one for each axis.
        smoothness: ν, above 0.
        variance: The variance at each point, per unit time.
        angle: Turns the axes of `length` anticlockwise, in radians. 2D only.
        modes: How many Karhunen-Loève modes to keep, or "all". Chosen if left out.
    """

    kind: ClassVar[str] = "matern"
    length: float | Sequence[float]
    smoothness: float = 1.5
    variance: float = 1.0
    angle: float = 0.0
    modes: Modes = None

    def __post_init__(self) -> None:
        lengths = [
            values.positive("noise.length", x) for x in values.items("noise.length", self.length)
        ]
        infinite = _is_infinite(self.smoothness)
        self._set(
            length=tuple(lengths) if values.is_list(self.length) else lengths[0],
            smoothness=math.inf
            if infinite
            else values.positive("noise.smoothness", self.smoothness),
            variance=values.positive("noise.variance", self.variance),
            angle=values.number("noise.angle", self.angle),
            modes=_modes(self.modes),
        )
        if 30 < self.smoothness < math.inf:
            raise values.wrong("noise.smoothness", self.smoothness, "at most 30, or inf")
        if self.angle and len(lengths) != 2:
            raise InputError(
                "noise.angle: it needs two lengths, in 2D. Give length = [along, across]."
            )

    def covariance(self, points: Array, others: Array) -> Array:
        """Return the covariance [n, m] between points [n, dim] and others [m, dim]."""
        from scipy.spatial.distance import cdist

        s = cdist(self._scaled(points), self._scaled(others))
        return self.variance * _matern(self.smoothness, s)

    def _scaled(self, points: Array) -> Array:
        if self.angle:
            cos, sin = math.cos(self.angle), math.sin(self.angle)
            points = points @ np.array([[cos, -sin], [sin, cos]])
        return points / np.asarray(self.length)

    def _examine(self, domain: Domain) -> str:
        if isinstance(self.length, tuple) and len(self.length) != domain.dim:
            expected = f"one length, or {domain.dim} in {domain.dim}D"
            raise values.wrong(f"{self.key}.length", list(self.length), expected)
        return ""


@dataclass(frozen=True, kw_only=True)
class KernelNoise(_Noise):
    """Noise with the user's own covariance kernel, which must be positive semi-definite.

    Args:
        kernel: A function of two arrays of points, x[dim, ...] and y[dim, ...], that broadcast;
            or an expression in `distance` and the coordinates x1, y1, z1, x2, y2, z2.
        modes: How many Karhunen-Loève modes to keep, or "all". Chosen if left out.

    Example:
        >>> noise = KernelNoise(kernel=lambda x, y: np.minimum(x[0], y[0]))
    """

    kind: ClassVar[str] = "kernel"
    kernel: Callable[[Array, Array], Any] | str
    modes: Modes = None

    def __post_init__(self) -> None:
        if not (callable(self.kernel) or isinstance(self.kernel, str)):
            raise values.wrong("noise.kernel", self.kernel, "an expression or a function")
        self._set(modes=_modes(self.modes))

    def covariance(self, points: Array, others: Array) -> Array:
        """Return the covariance [n, m] between points [n, dim] and others [m, dim]."""
        result = self._unchecked_covariance(points, others)
        if not np.isfinite(result).all():
            i, j = np.argwhere(~np.isfinite(result))[0]
            raise InputError(
                f"{self.key}.kernel: it is {result[i, j]} between {points[i].tolist()} and "
                f"{others[j].tolist()}. Make it finite everywhere, at distance 0 too."
            )
        return result

    def _unchecked_covariance(self, points: Array, others: Array) -> Array:
        from scipy.spatial.distance import cdist

        def compute() -> Any:
            x, y = points.T[:, :, None].copy(), others.T[:, None, :].copy()
            if callable(self.kernel):
                return self.kernel(x, y)
            names = _coordinates(len(x))
            variables = dict(zip(names, [*x, *y], strict=True), distance=cdist(points, others))
            return to_numpy(self._formula(len(x)), variables)

        return self._call("kernel", (len(points), len(others)), compute)

    def _formula(self, dim: int) -> Tree:
        variables = ["distance", *_coordinates(dim)]
        return parse_scalar(f"{self.key}.kernel", str(self.kernel), self._parameters, variables)

    def _examine(self, domain: Domain) -> str:
        nodes = np.unique(domain.mesh.geometry.x[:, : domain.dim], axis=0)
        probes = nodes[np.linspace(0, len(nodes) - 1, min(len(nodes), 128), dtype=int)]
        matrix = self.covariance(probes, probes)
        scale = np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > 1e-10 * scale:
            raise InputError(f"{self.key}.kernel: it must not change when its two points swap.")
        if scale == 0 or np.linalg.eigvalsh(matrix / scale)[0] < -1e-6:
            raise InputError(
                f"{self.key}.kernel: it is zero or not positive semi-definite, so no noise has "
                'this covariance. Try a known kernel, such as "exp(-distance/0.1)".'
            )
        if isinstance(self.kernel, str):
            return str(self._formula(domain.dim))
        near = nodes[0] + np.geomspace(1e-8, 1, 128)[:, None] * (nodes[1] - nodes[0])
        return digest_values(np.vstack([matrix, self._unchecked_covariance(near, probes)]))


@dataclass(frozen=True, kw_only=True)
class ScalarNoise(_Noise):
    """One Brownian motion, the same at every point."""

    kind: ClassVar[str] = "scalar"


Noise = SpectralNoise | MaternNoise | KernelNoise | ScalarNoise
_KINDS: dict[str, type[Noise]] = {
    kind.kind: kind for kind in (SpectralNoise, MaternNoise, KernelNoise, ScalarNoise)
}


def read_noise(key: str, value: Any, domain: Domain, parameters: Mapping[str, float]) -> Noise:
    """Return a noise, or a problem file's table for one, checked and placed under `key`."""
    if not isinstance(value, Noise):
        if not isinstance(value, Mapping):
            raise values.wrong(key, value, "a noise such as SpectralNoise(r=1.5), or its table")
        value = _from_table(key, value, parameters)
    return value._bound(key, domain, parameters)


def _from_table(key: str, table: Mapping[str, Any], parameters: Mapping[str, float]) -> Noise:
    owners = {name: kind for kind in _KINDS.values() for name in _options(kind)}
    options = values.table(key, table, ["kind", *owners])
    written = options.pop("kind", "spectral")
    if isinstance(written, str):
        written = written.lower().replace("é", "e")
    kind = _KINDS[values.choice(f"{key}.kind", written, _KINDS)]
    for name, value in options.items():
        if name not in _options(kind):
            raise InputError(
                f"{key}.{name}: {kind.kind} noise has no {name}. Leave it out, or set "
                f'kind = "{owners[name].kind}".'
            )
        if name in _NUMERIC and not _is_infinite(value):
            where = f"{key}.{name}"
            read = [values.number(where, x, parameters) for x in values.items(where, value)]
            options[name] = read if values.is_list(value) else read[0]
    for name in {"length", "kernel"} & {*_options(kind)} - options.keys():
        raise InputError(f"{key}.{name}: it is missing, and {kind.kind} noise needs it.")
    try:
        return kind(**options)
    except InputError as error:
        raise InputError(key + str(error).removeprefix("noise")) from None


def _options(kind: type[_Noise]) -> list[str]:
    return [each.name for each in dataclasses.fields(kind) if each.init]


def _modes(value: Any) -> Modes:
    if isinstance(value, str) and value.strip().isalpha():
        values.choice("noise.modes", value, ["all"])
        return "all"
    return None if value is None else values.count("noise.modes", value)


def _is_infinite(value: Any) -> bool:
    return isinstance(value, str | float) and str(value).strip().lower() in ("inf", "infinity", "∞")


def _coordinates(dim: int) -> list[str]:
    return [f"{axis}{point}" for point in "12" for axis in "xyz"[:dim]]


def _matern(nu: float, distance: Array) -> Array:
    if nu == math.inf:
        return np.exp(-0.5 * distance**2)
    s = math.sqrt(2 * nu) * distance
    if nu == 0.5:
        return np.exp(-s)
    if nu == 1.5:
        return (1 + s) * np.exp(-s)
    if nu == 2.5:
        return (1 + s * (1 + s / 3)) * np.exp(-s)
    from scipy.special import kv

    with np.errstate(all="ignore"):
        result = 2 ** (1 - nu) / math.gamma(nu) * s**nu * kv(nu, s)
    return np.where(np.isfinite(result), result, s < 1)  # 0 times infinity, at either end
