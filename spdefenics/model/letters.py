"""The front that states an equation by its letters: m, a, b, c, f and g."""

from collections.abc import Callable, Mapping
from typing import Any

from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.entries import (
    TERMS,
    Entries,
    Entry,
    by_region,
    by_unknown,
    leaves,
    read_conditions,
    share_of,
)
from spdefenics.model.equation import Driver, Equation, Reading, Region
from spdefenics.model.expressions.reader import new_name
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.noise import Noise
from spdefenics.model.terms import Term, diffusion, stated, transport
from spdefenics.runtime.errors import InputError


class Letters:
    """A front first finds the unknowns, and reads the equations once all names are known.

    `noise` is one for all unknowns, of which each gets a copy, or a table by unknown.

    Attributes:
        names: All that it gives a meaning, which no input may then have.
        letters: What it takes from the table of the whole domain.
        described: Its own keys of a problem's description.
    """

    def __init__(self, letters: Mapping[str, Any], unknowns: Any, noise: Any) -> None:
        names: list[str] = []
        for name in values.items("equation.unknowns", unknowns):
            names.append(new_name("equation.unknowns", name, [*names, "data"]))
        self.letters, self.unknowns, self._noise = letters, tuple(names), noise
        self.names, self.described = names, {"unknowns": names}

    def coefficient(self, vocabulary: Vocabulary, key: str, value: Any, role: str) -> Coefficient:
        """Read a value in one of the problem's tables."""
        if role == "noise":
            raise InputError(f"{key}: noise on a boundary needs the equation as pde.")
        return vocabulary.coefficient(key, value, role)

    def read(
        self,
        vocabulary: Vocabulary,
        entries: Entries,
        read_noise: Callable[..., Noise],
        calculus: str,
    ) -> Reading:
        """Return the equations."""
        noise = self._read_noise(read_noise)
        for _, g in (leaf for value in entries.stated("g") for leaf in leaves({"g": value})):
            _check_factor(g, calculus, has_noise=noise is not None)
        equations, drivers = {}, {}
        for stream, name in enumerate(self.unknowns, 1):
            its_noise = noise.get(name) if isinstance(noise, dict) else noise
            # With one noise for all, a g by unknown says which of them it drives.
            is_selected = its_noise is noise and isinstance(entries.whole.get("g"), dict)
            g = 0.0 if its_noise is None or is_selected else 1.0
            equation = equations[name] = _equation(
                name, vocabulary, entries, g, its_noise is not None
            )
            if its_noise and equation.noise_names:
                drivers[name] = Driver(its_noise, stream, equation, equation.diffusive)
        diffusive = [equation for equation in equations.values() if equation.diffusive]
        for entry in entries.boundaries.values() if not diffusive and len(equations) > 1 else ():
            for value in (value for value in entry.values() if isinstance(value, Coefficient)):
                raise InputError(
                    f"{value.key}: every unknown has a = 0, and so takes only conditions that "
                    "name it. Write a table by unknown."
                )
        return Reading(equations, drivers, [*diffusive, *equations.values()][0], noise)

    def _read_noise(self, read: Callable[..., Noise]) -> Noise | dict[str, Noise] | None:
        if isinstance(noise := self._noise, Mapping):
            shared = [key for key, value in noise.items() if not isinstance(value, Mapping | Noise)]
            if shared and len(shared) < len(noise):
                raise InputError(
                    f"noise.{shared[0]}: it stands beside tables for single unknowns. State one "
                    "noise for all, or a whole table for each."
                )
            if noise and not shared:
                return by_unknown("noise", noise, self.unknowns, read)
        return None if noise is None else read("noise", noise)


def _check_factor(g: Coefficient, calculus: str, *, has_noise: bool) -> None:
    if not (has_noise or g.is_zero):
        raise InputError(
            f"{g.key}: it multiplies the noise, but there is none. State the noise, or leave g out "
            "for a deterministic problem."
        )
    if calculus == "stratonovich" and g.reads.points and g.reads.unknowns:
        raise InputError(
            f"{g.key}: with a delta, its Stratonovich correction would be infinite. Use Itô "
            "calculus, or a source of finite width."
        )
    if calculus == "stratonovich" and g.reads.grad:
        raise InputError(
            f"{g.key}: with Stratonovich calculus it cannot use grad. Write the equation in Itô "
            "form, with the correction in f."
        )


def _equation(
    name: str, vocabulary: Vocabulary, entries: Entries, g: float, has_noise: bool
) -> Equation:
    """Pick one unknown's share of what was stated. `g` stands where none was."""
    defaults = dict.fromkeys(TERMS, 0.0) | {"m": 1.0, "a": 1.0, "g": g}
    base = {t: vocabulary.coefficient(f"equation.{t}", value, t) for t, value in defaults.items()}
    if not has_noise:  # a g for all unknowns is meant for those that have noise
        regions = {group: _without_shared_g(entry) for group, entry in entries.regions.items()}
        entries = Entries(_without_shared_g(entries.whole), regions, entries.boundaries)
    shares = by_region(name, vocabulary.domain, base, entries)
    zeros = [letters["a"] for letters in shares.values() if letters["a"].is_zero]
    is_alone, flows = (
        len(vocabulary.unknowns) == 1,
        any(not x["b"].is_zero for x in shares.values()),
    )
    if zeros and ((is_alone and not flows) or len(zeros) < len(shares)):
        raise InputError(
            f"{zeros[0].key}: 0 is not positive definite. Give a positive value; a = 0 is allowed "
            "only with b or for an unknown of a system, and then in the whole domain."
        )
    by_name = bool(zeros) and not is_alone
    named = {g: share_of(name, e, named_only=by_name) for g, e in entries.boundaries.items()}
    walls = read_conditions(name, vocabulary, named, held=not zeros)
    w, dW = vocabulary.placeholders.w[name], vocabulary.placeholders.increment(name)
    terms: list[Term] = []
    for part, letters in shares.items():
        if not (has_noise or letters["g"].is_zero):
            key = letters["g"].key
            raise InputError(f"{key}: {name} has no noise. Add noise.{name}, or leave g out.")
        terms += stated(name, "mass", part, letters["m"], w, "m")
        terms += diffusion(name, part, letters["a"], w)
        terms += transport(name, part, letters["b"], letters["c"], w)
        terms += stated(name, "drift", part, letters["f"], 1, "f")
        terms += stated(name, "noise", part, letters["g"], dW, "g")
    terms += [term for wall in walls for term in wall.terms(name, w)]
    starts = tuple(Region(part, letters["u0"]) for part, letters in shares.items())
    return Equation(name, tuple(terms), walls, starts)


def _without_shared_g(entry: Entry) -> Entry:
    return {term: value for term, value in entry.items() if term != "g" or isinstance(value, dict)}
