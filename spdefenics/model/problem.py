"""The problem that a user states."""

import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.bounds import describe_bounds, read_bounds
from spdefenics.model.canonical import canonical
from spdefenics.model.coefficient import PYTHON_MARK, Coefficient
from spdefenics.model.entries import EntryReader, by_unknown, copied, described, leaves
from spdefenics.model.equation import Driver, Equation
from spdefenics.model.expressions.formula import Translator
from spdefenics.model.expressions.reader import new_name
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.inputs.data import Data, read_data
from spdefenics.model.inputs.random import INITIAL, check_used, read_random
from spdefenics.model.inputs.table import Table
from spdefenics.model.letters import BOUNDARY_KEYS, LETTERS, build_equation
from spdefenics.model.noise import Noise
from spdefenics.model.noises.kinds import read_noise
from spdefenics.model.pde.headings import Heading, headings, split_lines
from spdefenics.model.pde.noises import named_noises
from spdefenics.model.pde.statement import Statement
from spdefenics.model.pde.trial_values import TrialValues
from spdefenics.model.placeholders import Reads, Symbol, tested
from spdefenics.model.terms import Term
from spdefenics.runtime.errors import InputError, warn

_DEFAULT_T = 1.0  # told from a stated 1.0 by identity


class Problem:
    """The equation m du = [div(a grad u) - b.grad u - c u + f] dt + g dW on a domain, up to T.

    A coefficient is a number, an expression in a string, a function that returns UFL, or a DOLFINx
    `Function`, whose values are copied. A function names the arguments that it needs, out of t, x
    (a vector), the unknowns, inputs and parameters. In a system, each coefficient and the noise
    may be a dict by unknown. Everything is checked here; a fault raises `InputError`.

    Args:
        domain: A `Domain`, the path of a mesh file, or a DOLFINx mesh.
        T: The final time.
        f: The drift, in t, x, the unknowns and their gradients.
        g: The noise's factor, likewise; 1 if there is noise.
        a: A positive scalar or a symmetric positive definite matrix, likewise.
        b: A vector, likewise.
        c: A scalar, likewise.
        m: A positive scalar, likewise; 1 if left out.
        u0: The initial value, in x.
        noise: The covariance of W. Each unknown gets an independent copy.
        initial_noise: The covariance of a random field xi; short for random={"xi": ...}.
        random: By name, what is drawn once for each sample, for any coefficient to use: a noise
            for a Gaussian field, or for a number a frozen scipy.stats law or a table such as
            {"kind": "uniform", "low": 0, "high": 1}.
        data: By name, what coefficients call as in rain(t) or c0(x, y): a file's path, a pandas
            Series, an xarray DataArray, or a table of options with one as "file" or "values".
        boundary: By group or "default": {"dirichlet": ...}, or {"flux": ..., "robin": ...} for
            a grad(u).n + robin u = flux. "total_flux" has -(b.n) u on the left too. What is not
            named has u = 0. The group may lie inside the domain.
        region: By group, the values of m, a, b, c, f, g and u0 that differ there.
        parameters: Named numbers for expressions.
        unknowns: The names of a system's unknowns.
        calculus: "ito" or "stratonovich".
        pde: The equations as text, a line for each unknown, in place of a, b, c, f, g and
            `unknowns`: "du = laplace(u)*dt + u*dW". Then `noise` is W, or a dict of named noises.
        lower, upper: Numbers that every sample stays within, at every node. g must vanish there.

    Attributes:
        equations: By unknown.
        drivers: The noises that drive them, by name. With letters, that is their unknown's.
        integrals: What `pde` takes the `integral` of, inner ones first.
        starts: By an unknown without dt, the one whose start follows from its u0.
        degrees: Of those unknowns whose elements have a lower degree than the run's.

    Example:
        >>> from spdefenics import SpectralNoise
        >>> problem = Problem(Domain.square(16), f="u - u^3", noise=SpectralNoise(r=1.5))
    """

    degrees: Mapping[str, int] = MappingProxyType({})

    def __init__(
        self,
        domain: Any,
        *,
        T: float = _DEFAULT_T,
        a: Any = 1,
        b: Any = 0,
        c: Any = 0,
        f: Any = 0,
        g: Any = None,
        u0: Any = 0,
        noise: Noise | Mapping[str, Any] | None = None,
        initial_noise: Noise | Mapping[str, Any] | None = None,
        boundary: Mapping[Any, Mapping[str, Any]] | None = None,
        region: Mapping[Any, Mapping[str, Any]] | None = None,
        parameters: Mapping[str, float | str] | None = None,
        unknowns: Sequence[str] = ("u",),
        calculus: str = "ito",
        pde: str | Sequence[str] | None = None,
        lower: Any = None,
        upper: Any = None,
        random: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        m: Any = None,
    ) -> None:
        self._arguments = {k: copied(v) for k, v in locals().items() if k not in ("self", "domain")}
        self.domain: Domain = domain if isinstance(domain, Domain) else Domain(domain)
        terms = {"a": a, "b": b, "c": c, "f": f, "u0": u0}
        terms |= {letter: each for letter, each in (("g", g), ("m", m)) if each is not None}
        self._headings: list[Heading] = []
        if pde is not None:
            _check_no_letters(terms | {"unknowns": unknowns})
            terms, noise = {"u0": u0}, named_noises(noise)
            taken = [*_read_parameters(parameters, ()), *values.table("random", random or {})]
            taken += values.table("data", {} if data is None else data)
            self._headings = headings(split_lines(pde), taken, noise)
            unknowns = [each.unknown for each in self._headings]
        self.unknowns = _read_unknowns(unknowns)
        self.parameters = _read_parameters(parameters, self.unknowns)
        self.T = values.positive("equation.T", T, self.parameters)
        self.calculus = values.choice("equation.calculus", calculus, ("ito", "stratonovich"))
        self.bounds = read_bounds({"lower": lower, "upper": upper}, self.unknowns, self.parameters)
        taken = [*self.unknowns, *(noise if self._headings and isinstance(noise, Mapping) else ())]
        self.random = read_random(random, initial_noise, self.domain, self.parameters, taken)
        self.initial_noise = self.random.get(INITIAL) if initial_noise is not None else None
        self.data = read_data(data, self.domain, [*taken, *self.parameters, *self.random])
        self.vocabulary = Vocabulary(
            self.domain, self.unknowns, self.parameters, self.random, self.data, self.T
        )
        self.doubts, self.placeholders = self.vocabulary.doubts, self.vocabulary.placeholders
        if T is _DEFAULT_T and self.parameters.get("T", T) != T:
            self.doubts.append(
                "parameters.T: a parameter does not set the final time, which is 1. To take this "
                'value, give T="T"; to keep 1, give T=1.'
            )
            warn(self.doubts[-1])

        reader = EntryReader(self.vocabulary, has_pde=bool(self._headings))
        self._terms = reader.entry("equation", terms, LETTERS)
        self._regions = reader.entries("region", region, LETTERS)
        self._boundaries = reader.entries("boundary", boundary, BOUNDARY_KEYS)
        self._noise = self._read_noises(noise)
        self._check_randomness()
        self._statement = self._read_lines() if self._headings else None
        if self._statement:
            self.equations, self.drivers = self._statement.equations, self._statement.drivers
        else:
            self.equations = {name: self._equation(name) for name in self.unknowns}
            self.drivers = {
                name: Driver(self._noise_of(name), stream, each, each.diffusive)
                for stream, (name, each) in enumerate(self.equations.items(), 1)
                if each.noise_names
            }
            self._check_boundaries_apply()
        self._doubt_idle_conditions()
        self.integrals = self.vocabulary.integrals
        needs = self.reads_of(self.unknowns)
        self.integrals = {name: f for name, f in self.integrals.items() if name in needs.integrals}
        self.starts = self._statement.starts if self._statement else {}
        check_used(self.random, needs.random)
        for name in self.bounds.keys() & {*self.static_unknowns}:
            raise InputError(
                f"{self.bounds[name].key(0)}: {name} has no time derivative, so its own line "
                "decides it. Bound the others by name, as in lower = { u = 0 }."
            )

    @functools.cached_property
    def typical_values(self) -> dict[str, list[float]]:
        """By name, values other than 0 that t, the inputs and the unknowns are stated to take."""
        typical = {"t": [self.T / 2]} | {name: [law.median] for name, law in self.random.items()}
        for name, data in self.data.items():
            table = data.content
            numbers = table.values if isinstance(table, Table) else table.x.array
            typical[name] = [np.median(np.nan_to_num(numbers.flat[:: numbers.size // 999 + 1]))]
        nodes = self.domain.mesh.geometry.x
        points = nodes[:: len(nodes) // 5 + 1, : self.domain.ambient_dim]
        stated = [entry["u0"] for entry in (self._terms, *self._regions.values()) if "u0" in entry]
        stated += [
            entry["dirichlet"] for entry in self._boundaries.values() if "dirichlet" in entry
        ]
        for name in self.unknowns:
            own = filter(None, (u.get(name) if isinstance(u, dict) else u for u in stated))
            typical[name] = [_largest(u, points) for u in own]
        return {name: [float(x) for x in found if x] for name, found in typical.items()}

    @property
    def random_fields(self) -> list[str]:
        """The random inputs that are no numbers."""
        return [name for name, each in self.random.items() if not each.is_number]

    @property
    def is_steady(self) -> bool:
        """Whether no unknown has a time derivative."""
        return self.static_unknowns == self.unknowns

    @property
    def static_unknowns(self) -> tuple[str, ...]:
        """Those with no time derivative."""
        return tuple(name for name, each in self.equations.items() if not each.evolves)

    @property
    def terms(self) -> list[Term]:
        """All unknowns' terms, as they were stated."""
        return [term for equation in self.equations.values() for term in equation.terms]

    @property
    def static_reads(self) -> Reads:
        """What the lines without dt depend on."""
        return self.reads_of(self.static_unknowns)

    def reads_of(self, unknowns: Sequence[str]) -> Reads:
        """Return what some unknowns' lines depend on, inside their integrals too."""
        needs = Reads.union(self.equations[name].reads for name in unknowns)
        for name, integrand in reversed(self.integrals.items()):
            if name in needs.integrals:
                needs |= integrand.reads
        return needs

    @property
    def switches(self) -> Reads:
        """What the tests in a step's data, such as x < 1 or t > 2, depend on."""
        conditions = (wall for equation in self.equations.values() for wall in equation.conditions)
        stated = [*(term.factor for term in self.terms), *(wall.dirichlet for wall in conditions)]
        return tested(*(data.expression for data in stated if data))

    @property
    def statement(self) -> Statement:
        """The lines of a problem that has `pde`."""
        assert self._statement is not None
        return self._statement

    @property
    def operator(self) -> Equation:
        """The equation to whose a and boundary conditions a random field's spectrum refers."""
        if self._statement is None:
            equations = list(self.equations.values())
            return next((each for each in equations if each.diffusive), equations[0])
        pairs = self._statement.pairs
        return self._statement.operators[next((p for p in pairs if p.under), pairs[0]).line.unknown]

    def split(self) -> dict[str, dict[str, str]]:
        """Return, by unknown, which terms of `pde` are implicit, explicit and noise."""
        return self._statement.report() if self._statement else {}

    def with_parameters(self, parameters: Mapping[str, float | str]) -> Self:
        """Return this problem with other values of some parameters, on the same `Domain`.

        Parameters that were stated in terms of those follow them.
        """
        changes = values.table("parameters", parameters, self.parameters)
        stated = dict(
            zip(self.parameters, (self._arguments["parameters"] or {}).values(), strict=True)
        )
        arguments: dict[str, Any] = self._arguments | {"parameters": stated | changes}
        return type(self)(self.domain, **arguments)

    def describe(self) -> dict[str, Any]:
        """Return what was stated, fit for JSON. Python objects appear as a mark and a digest."""
        stated = {
            "T": self.T,
            "unknowns": None if self._headings else list(self.unknowns),
            "pde": [each.source.text for each in self._headings] or None,
            "calculus": self.calculus,
            "parameters": self.parameters,
            **self._terms,
            **describe_bounds(self.bounds),
            "noise": self._noise,
            "initial_noise": self.initial_noise,
            "random": self._named_random,
            "data": {name: each.describe() for name, each in self.data.items()},
            "boundary": self._boundaries,
            "region": self._regions,
        }
        return {key: described(value) for key, value in stated.items() if value not in (None, {})}

    def identity(self) -> dict[str, Any]:
        """Return what tells this problem from any other, however it is spelt, fit for JSON."""
        stated = canonical(self.describe(), self.unknowns, self.domain, {})
        return stated | {"domain": self.domain.fingerprint}

    @classmethod
    def from_description(
        cls, domain: Domain, description: Mapping[str, Any], data: Mapping[str, Data] | None = None
    ) -> Self:
        """Rebuild a problem from `describe()` and its `data`, unless it held Python objects."""
        for key, value in leaves(description):
            if isinstance(value, str) and value.startswith(PYTHON_MARK):
                raise InputError(
                    f"The problem's {key} was a Python object, which a saved result cannot hold. "
                    "Build the Problem again and pass it as problem=."
                )
        return cls(domain, **{**description, "data": data})

    def __repr__(self) -> str:
        stated = ", ".join(f"{key}={value!r}" for key, value in self.describe().items())
        return f"Problem({self.domain!r}, {stated})"

    @property
    def _named_random(self) -> dict[str, Noise]:
        return {name: each for name, each in self.random.items() if each is not self.initial_noise}

    def _read_noise(self, key: str, value: Any) -> Noise:
        return read_noise(key, value, self.domain, self.parameters)

    def _read_lines(self) -> Statement:
        assert isinstance(self._noise, dict)
        entries = self._terms, self._regions, self._boundaries
        trial = TrialValues(self.vocabulary, self.typical_values)
        return Statement(
            self._headings, self.vocabulary, self._noise, entries, self.calculus, trial
        )

    def _read_noises(self, noise: Any) -> Noise | dict[str, Noise] | None:
        if self._headings:
            return {
                name: read_noise(key, each, self.domain, self.parameters, allow_vector=True)
                for name, (key, each) in noise.items()
            }
        if isinstance(noise, Mapping):
            shared = [key for key, each in noise.items() if not isinstance(each, Mapping | Noise)]
            if shared and len(shared) < len(noise):
                raise InputError(
                    f"noise.{shared[0]}: it stands beside tables for single unknowns. State one "
                    "noise for all, or a whole table for each."
                )
            if noise and not shared:
                return by_unknown("noise", noise, self.unknowns, self._read_noise)
        return None if noise is None else self._read_noise("noise", noise)

    def _noise_of(self, name: str) -> Any:
        return self._noise.get(name) if isinstance(self._noise, dict) else self._noise

    def _equation(self, name: str) -> Equation:
        if isinstance(self._noise, dict):
            noise, driven = self._noise.get(name), name in self._noise
        else:
            noise = self._noise
            driven = noise is not None and not isinstance(self._terms.get("g"), dict)
        stated = self._terms, self._regions, self._boundaries
        return build_equation(name, self.vocabulary, *stated, noise is not None, g=float(driven))

    def _stated(self, term: str) -> list[Coefficient]:
        entries = [self._terms, *self._regions.values()]
        return [each for e in entries if term in e for _, each in leaves({term: e[term]})]

    def _check_randomness(self) -> None:
        for g in self._stated("g"):
            if self._noise is None and not g.is_zero:
                raise InputError(
                    f"{g.key}: it multiplies the noise, but there is none. State the noise, or "
                    "leave g out for a deterministic problem."
                )
            if self.calculus == "stratonovich" and g.reads.points and g.reads.unknowns:
                raise InputError(
                    f"{g.key}: with a delta, its Stratonovich correction would be infinite. Use "
                    "Itô calculus, or a source of finite width."
                )
            if self.calculus == "stratonovich" and g.reads.grad:
                raise InputError(
                    f"{g.key}: with Stratonovich calculus it cannot use grad. Write the equation "
                    "in Itô form, with the correction in f."
                )

    def _doubt_idle_conditions(self) -> None:
        """Warn of a default condition on a closed domain, unless it only seals what is sealed."""
        for key, value in leaves(self._boundaries.get("default", {})):
            has_effect = key.startswith("dirichlet") or not getattr(value, "is_zero", False)
            if has_effect and not len(self.domain.exterior_facets):
                self.doubts.append(
                    f"boundary.default.{key}: a periodic or closed domain has no boundary, so "
                    "this has no effect. Leave it out."
                )

    def _check_boundaries_apply(self) -> None:
        if any(equation.diffusive for equation in self.equations.values()):
            return
        for entry in self._boundaries.values():
            for value in entry.values():
                if isinstance(value, Coefficient):
                    raise InputError(
                        f"{value.key}: every unknown has a = 0, and so takes only conditions that "
                        "name it. Write a table by unknown."
                    )


def _largest(stated: Coefficient, points: np.ndarray) -> float:
    """Return the largest in size of a coefficient's values at t = 0, or 0 if it needs more."""
    formula = Translator()(stated.expression)
    if stated.reads.without("x", "t") or not all(
        isinstance(x, str | Symbol) for x in formula.sources
    ):
        return 0.0
    return float(
        max(np.nan_to_num(formula.at({"t": 0.0, "x": points.T}), posinf=0, neginf=0).flat, key=abs)
    )


def _read_unknowns(unknowns: Any) -> tuple[str, ...]:
    names: list[str] = []
    for name in values.items("equation.unknowns", unknowns):
        names.append(new_name("equation.unknowns", name, [*names, "data"]))
    return tuple(names)


def _check_no_letters(stated: Mapping[str, Any]) -> None:
    defaults = {"a": 1, "b": 0, "c": 0, "f": 0, "unknowns": ("u",)}
    for name, value in stated.items():
        default = defaults.get(name)
        if name != "u0" and not (type(value) is type(default) and value == default):
            raise InputError(
                f"equation.{name}: pde takes its place. Leave it out; a constant that the lines "
                "use belongs under parameters."
            )


def _read_parameters(parameters: Any, unknowns: Sequence[str]) -> dict[str, float]:
    result: dict[str, float] = {}
    for name, value in values.table("parameters", {} if parameters is None else parameters).items():
        key = f"parameters.{name}"
        name = new_name(key, name, [*unknowns, *result])
        result[name] = values.number(key, value, result)
    return result
