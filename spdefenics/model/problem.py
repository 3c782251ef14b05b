"""The problem that a user states."""

import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.bounds import Range, describe_bounds, read_bounds
from spdefenics.model.canonical import canonical
from spdefenics.model.coefficient import PYTHON_MARK
from spdefenics.model.entries import Entries, copied, described, leaves
from spdefenics.model.expressions.reader import new_name
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.inputs.data import Data, read_data
from spdefenics.model.inputs.random import INITIAL, check_used, read_random
from spdefenics.model.letters import Letters
from spdefenics.model.noise import Noise
from spdefenics.model.noises.kinds import read_noise
from spdefenics.model.pde.statement import Statement
from spdefenics.model.pde.text import Text
from spdefenics.model.pde.trial_values import typical_values
from spdefenics.model.placeholders import Reads, tested
from spdefenics.model.terms import Term
from spdefenics.model.transport import (
    carried_unknowns,
    conservation_laws,
    is_of_first_order,
    with_inflow,
)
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
        a: A positive scalar or a symmetric positive definite matrix, likewise; with b, also 0.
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
        carried: The unknowns that a flow carries, unless they are part of a system of waves.
        shocking: Those of a system of waves that steepen into shocks.
        drivers: The noises that drive them, by name. With letters, that is their unknown's.
        operator: The equation to whose a and boundary conditions a random field's spectrum refers.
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
        letters = {"a": a, "b": b, "c": c, "f": f, "u0": u0}
        letters |= {letter: value for letter, value in (("g", g), ("m", m)) if value is not None}
        front: Letters | Text
        if pde is None:
            front = Letters(letters, unknowns, noise)
        else:
            taken = [*_read_parameters(parameters, ()), *values.table("random", random or {})]
            taken += values.table("data", {} if data is None else data)
            front = Text(pde, letters, unknowns, noise, taken)
        self.unknowns, self._described = front.unknowns, front.described

        self.parameters = _read_parameters(parameters, self.unknowns)
        self.T = values.positive("equation.T", T, self.parameters)
        self.calculus = values.choice("equation.calculus", calculus, ("ito", "stratonovich"))
        self.bounds = read_bounds({"lower": lower, "upper": upper}, self.unknowns, self.parameters)
        self.random = read_random(random, initial_noise, self.domain, self.parameters, front.names)
        self.initial_noise = self.random.get(INITIAL) if initial_noise is not None else None
        self.data = read_data(data, self.domain, [*front.names, *self.parameters, *self.random])
        self.vocabulary = vocabulary = Vocabulary(
            self.domain, self.unknowns, self.parameters, self.random, self.data, self.T
        )
        self.warnings, self.placeholders = vocabulary.warnings, vocabulary.placeholders
        if T is _DEFAULT_T and self.parameters.get("T", T) != T:
            self.warnings.append(
                "parameters.T: a parameter does not set the final time, which is 1. To take this "
                'value, give T="T"; to keep 1, give T=1.'
            )
            warn(self.warnings[-1])

        read = functools.partial(front.coefficient, vocabulary)
        self._entries = Entries.read(front.letters, region, boundary, self.unknowns, read)
        noise_reader = functools.partial(read_noise, domain=self.domain, parameters=self.parameters)
        self._reading = reading = front.read(vocabulary, self._entries, noise_reader, self.calculus)
        self.equations, self.drivers = dict(reading.equations), reading.drivers
        self.carried = carried_unknowns(self.equations, self.placeholders)
        self.shocking = conservation_laws(self.equations, self.carried)
        for name in self.carried:
            if is_of_first_order(equation := self.equations[name], self.placeholders):
                self.equations[name] = with_inflow(equation, vocabulary, self._entries.boundaries)
        self.operator, self.starts = reading.operator, reading.starts
        needs = self.reads_of(self.unknowns)
        self.integrals = {n: f for n, f in vocabulary.integrals.items() if n in needs.integrals}
        check_used(self.random, needs.random)
        self._check_boundaries()

    @property
    def typical_values(self) -> dict[str, list[float]]:
        """By name, values other than 0 that t, the inputs and the unknowns are stated to take."""
        return typical_values(self.vocabulary, self._entries)

    @property
    def random_fields(self) -> list[str]:
        """The random inputs that are no numbers."""
        return [name for name, law in self.random.items() if not law.is_number]

    @property
    def is_steady(self) -> bool:
        """Whether no unknown has a time derivative."""
        return self.static_unknowns == self.unknowns

    @property
    def static_unknowns(self) -> tuple[str, ...]:
        """Those with no time derivative."""
        return tuple(name for name, equation in self.equations.items() if not equation.evolves)

    @property
    def stepped_bounds(self) -> dict[str, Range]:
        """The bounds that a scheme must keep: those of the unknowns with a time derivative."""
        return {name: x for name, x in self.bounds.items() if self.equations[name].evolves}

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
        for name, integrand in reversed(self.vocabulary.integrals.items()):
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
        assert isinstance(self._reading.statement, Statement)
        return self._reading.statement

    def split(self) -> dict[str, dict[str, str]]:
        """Return, by unknown, which terms of `pde` are implicit, explicit and noise."""
        return self.statement.report() if self._reading.statement else {}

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
        random = {name: law for name, law in self.random.items() if law is not self.initial_noise}
        stated = {
            "T": self.T,
            **self._described,
            "calculus": self.calculus,
            "parameters": self.parameters,
            **self._entries.whole,
            **describe_bounds(self.bounds),
            "noise": self._reading.noise,
            "initial_noise": self.initial_noise,
            "random": random,
            "data": {name: data.describe() for name, data in self.data.items()},
            "boundary": self._entries.boundaries,
            "region": self._entries.regions,
        }
        return {
            key: copied(described(value))
            for key, value in stated.items()
            if value not in (None, {})
        }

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

    def _check_boundaries(self) -> None:
        """Warn of a default condition on a closed domain."""
        for key, value in leaves(self._entries.boundaries.get("default", {})):
            has_effect = key.startswith("dirichlet") or not value.is_zero
            if has_effect and not len(self.domain.exterior_facets):
                self.warnings.append(
                    f"boundary.default.{key}: a periodic or closed domain has no boundary, so "
                    "this has no effect. Leave it out."
                )


def _read_parameters(parameters: Any, unknowns: Sequence[str]) -> dict[str, float]:
    result: dict[str, float] = {}
    for name, value in values.table("parameters", {} if parameters is None else parameters).items():
        key = f"parameters.{name}"
        name = new_name(key, name, [*unknowns, *result])
        result[name] = values.number(key, value, result)
    return result
