"""The named noises of `pde`: how they are stated, and how the lines use them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from spdefenics.model.equation import Driver, Equation
from spdefenics.model.expressions.reader import new_name
from spdefenics.model.noise import Noise
from spdefenics.model.noises.spectral import SpectralNoise
from spdefenics.model.pde.boundaries import Pairing
from spdefenics.model.pde.source import Source
from spdefenics.model.stratonovich import noise_terms
from spdefenics.model.terms import Term
from spdefenics.runtime.errors import InputError


def named_noises(noise: Any) -> dict[str, tuple[str, Any]]:
    """Return each noise with its key. What is not in a table of its own states W."""
    if not isinstance(noise, Mapping):
        return {} if noise is None else {"W": ("noise", noise)}
    tables = {name: value for name, value in noise.items() if isinstance(value, Mapping | Noise)}
    rest = {name: value for name, value in noise.items() if name not in tables}
    named: dict[str, tuple[str, Any]] = {"W": ("noise", rest)} if rest or not tables else {}
    for name, table in tables.items():
        named[new_name(f"noise.{name}", name, named)] = f"noise.{name}", table
    return named


def drivers_of(
    noises: Mapping[str, Noise],
    pairs: Sequence[Pairing],
    equations: Mapping[str, Equation],
    operators: Mapping[str, Equation],
    dim: int,
) -> Iterator[tuple[str, Driver]]:
    """Yield the noises in use. `operators` has, by line, what a spectrum would refer to."""
    texts = [pair.line.source for pair in pairs]
    texts += [Source("", c.stated.get("noise", "")) for pair in pairs for c in pair.conditions]
    written = {name for text in texts for name in text.names()}
    for stream, (name, noise) in enumerate(noises.items(), 1):
        if f"d{name}" not in written:
            raise InputError(
                f"{noise.key}: no line uses it, and no boundary, of which a periodic or closed "
                f"domain may have none. Add a term such as d{name}, or leave it out."
            )
        uses = [
            (line, _placed(noise, term))
            for line, equation in equations.items()
            for term in noise_terms(equation)
            if name in term.noise_names
        ]
        if not uses:  # its factors are 0
            continue
        lines = [line for line, _ in uses]
        if isinstance(noise, SpectralNoise) and noise.operator == "problem":
            # A line that does not diffuse has no spectrum of its own, and borrows one.
            diffusing = [pair.line.unknown for pair in pairs if pair.under]
            lines = [line for line in lines if line in diffusing] + diffusing + lines
        smoothing = min(
            min(0.5, (dim - 1) / 2)
            if term.on_boundary
            else _order(line, pairs) - (not term.is_pointwise)
            for line, term in uses
        )
        terms = [term for _, term in uses]
        under = not (all(t.is_pointwise for t in terms) or any(t.on_boundary for t in terms))
        yield name, Driver(noise, stream, operators[lines[0]], smoothing, under)


def _order(line: str, pairs: Sequence[Pairing]) -> int:
    """Return how many derivatives a line adds to its noise: half its order in space."""
    by_line, order = {pair.line.unknown: pair for pair in pairs}, 0
    for name in by_line[line].diffused:
        inner = by_line[name]
        if not inner.line.mass:
            order = max(order, 1 + bool(inner.diffused))
        elif name == line or not inner.diffused:  # Schrödinger's equation adds none
            order = max(order, 1)
    return order


def _placed(noise: Noise, term: Term) -> Term:
    """Return a term, unless its noise has no values where the term needs them."""
    is_white = (
        isinstance(noise, SpectralNoise) and noise.r == 0 and not isinstance(noise.modes, int)
    )
    jumps = not noise.gaussian
    if term.on_boundary and (is_white or jumps):
        raise InputError(
            f"{term.key}: {noise.key} fills the domain and has no values on its boundary. "
            'Use a noise of kind = "scalar", "matern" or "kernel" there.'
        )
    if not term.is_pointwise and jumps:
        raise InputError(
            f"{term.key}: the point masses of {noise.key} cannot stand under div. Use a "
            "Gaussian noise there."
        )
    return term
