"""Tries a line's factors at some points and states, to learn their signs before a run."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spdefenics.model.entries import Entries
from spdefenics.model.expressions.arithmetic import plus
from spdefenics.model.expressions.formula import Input, Translator
from spdefenics.model.expressions.slope import slope
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.inputs.table import Table
from spdefenics.model.noise import Array
from spdefenics.model.pde.calculus import slopes_in
from spdefenics.model.pde.expansion import collapsed
from spdefenics.model.pde.line import Line
from spdefenics.model.placeholders import Expression

# What an unknown is tried at when no stated value settles a sign. It starts from 0.
_UNSTATED = (0.0, 1e-30, 1.0)
# A flux's slope is taken over the least of these gradients that shows, whatever the units.
_GRADIENTS = (1e-30, 1e-20, 1e-12, 1e-6, 1.0)

type State = dict[Any, Any]  # values by name, and a gradient's by name and axis


def typical_values(vocabulary: Vocabulary, entries: Entries) -> dict[str, list[float]]:
    """Return the values other than 0 that t, each input and each unknown are stated to take."""
    typical = {"t": [vocabulary.T / 2]} | {n: [law.median] for n, law in vocabulary.random.items()}
    for name, data in vocabulary.data.items():
        numbers = data.content.values if isinstance(data.content, Table) else data.content.x.array
        typical[name] = [np.median(np.nan_to_num(numbers.flat[:: numbers.size // 999 + 1]))]
    nodes = vocabulary.domain.mesh.geometry.x
    known = {"t": 0.0, "x": nodes[:: len(nodes) // 5 + 1].T}
    stated = [*entries.stated("u0"), *entries.stated("dirichlet")]
    for name in vocabulary.unknowns:
        given = filter(None, (u.get(name) if isinstance(u, dict) else u for u in stated))
        formulas = (Translator()(u.expression) for u in given)
        plain = (f for f in formulas if f.sources <= {"x", vocabulary.placeholders.t})
        typical[name] = [
            max(np.nan_to_num(f.at(known), posinf=0, neginf=0).flat, key=abs) for f in plain
        ]
    return {name: [float(x) for x in numbers if x] for name, numbers in typical.items()}


class TrialValues:
    """Names take their `typical_values` first.

    Unknowns with none follow from the others by their `definitions`, once those are known.
    """

    def __init__(self, vocabulary: Vocabulary, entries: Entries) -> None:
        self._vocabulary, self._translate = vocabulary, Translator()
        self._typical = typical_values(vocabulary, entries)
        self.definitions: Mapping[str, Expression] = {}
        domain, geometry = vocabulary.domain, vocabulary.domain.mesh.geometry
        self._centres = geometry.x[geometry.dofmaps[0][:: domain.cells // 5000 + 1]].mean(axis=1)
        self._axes = domain.ambient_dim

    def is_definite(self, a: list[list[Expression]], value: float) -> bool:
        """Say whether a matrix is symmetric positive definite, with `value` for every name."""
        state: State = defaultdict(lambda: value)
        values = np.stack([[self._values(entry, state) for entry in row] for row in a]).T
        if not np.isfinite(values).all() or not np.allclose(values, values.mT, rtol=1e-12, atol=0):
            return False
        eigenvalues = np.linalg.eigvalsh(values)
        return bool(np.all(eigenvalues[:, 0] > 1e-15 * abs(eigenvalues[:, -1])))

    def size(self, factor: Expression) -> float:
        """Return a factor's mean, or 0 if it has no one sign."""
        return _signed_mean(self._values(factor, state) for state in self._states())

    @np.errstate(all="ignore")
    def diffusivity(self, line: Line, unknown: str) -> float:
        """Return how strongly a line's right side diffuses an unknown: negative if backwards, and
        0 if not at all or if that differs between places or directions."""
        gradient = [(unknown, axis) for axis in range(self._axes)]
        fluxes = [
            (shape.under, flux)
            for shape, factor in line.terms
            if shape.under is not None and unknown in slopes_in(flux := collapsed(shape, factor)[1])
        ]

        def eigenvalues(state: State, step: float) -> Array:
            slopes = np.zeros((len(self._centres), self._axes, self._axes))
            for axis, flux in fluxes:  # one by one, since a sum could drown a small term
                for along, component in enumerate(gradient):
                    ends = []
                    for value in (step, -step):
                        state.update(dict.fromkeys(gradient, 0.0) | {component: value})
                        ends.append(self._values(flux, state))
                    slopes[:, axis, along] += (ends[0] - ends[1]) / (4 * step)
            slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
            return np.linalg.eigvalsh(slopes + slopes.mT)

        trials = (eigenvalues(state, step) for state in self._states() for step in _GRADIENTS)
        return _signed_mean(trials) if fluxes else 0.0

    def steepest_sink(self, line: Line) -> float:
        """Return how fast a line's sources fall as its unknown rises, at 0 and at stated values."""
        rise = slope(plus(*line.outside_div), self._vocabulary.placeholders.u[line.unknown])
        steepest, firsts = (
            0.0,
            {name: stated[0] for name, stated in self._typical.items() if stated},
        )
        for value in (0.0, *self._typical[line.unknown]):
            falls = -self._values(rise, defaultdict(float, firsts | {line.unknown: value}))
            steepest = np.fmax.reduce(falls, initial=steepest)
        return float(steepest)

    def _states(self) -> Iterator[State]:
        """Yield values for all names, the stated ones first."""
        most = max(map(len, self._typical.values()))
        for place in range(most + len(_UNSTATED)):
            state: State = defaultdict(lambda: 1.0)
            for name, stated in self._typical.items():
                tried = (*stated, *_UNSTATED)
                state[name] = tried[min(place, len(tried) - 1)]
            for name, definition in self.definitions.items():
                if not self._typical[name]:
                    state[name] = self._values(definition, state)
            yield state

    def _values(self, expression: Expression, state: State) -> Array:
        def value_of(wanted: Input) -> Any:
            if isinstance(wanted.source, str):
                return self._centres[:, wanted.component[0]]
            name = self._vocabulary.name_of(wanted.source)
            if wanted.is_gradient and name not in self._vocabulary.unknowns:
                return np.nan
            return state[(name, *wanted.component) if wanted.component else name]

        return np.broadcast_to(self._translate(expression)(value_of), len(self._centres))


def _signed_mean(trials: Iterator[Array]) -> float:
    """Return the mean of the first trial that is not all 0, if its values have one sign."""
    for values in trials:
        if len(values := values[np.isfinite(values)]) and (largest := abs(values).max()):
            is_mixed = min(values.max(), -values.min()) > 1e-12 * largest
            return 0.0 if is_mixed else float(values.mean())
    return 0.0
