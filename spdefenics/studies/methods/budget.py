"""The error budget of a simulation: what its step, its mesh and its truncation each cost."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from spdefenics.model.noise import Modes
from spdefenics.observers.kinds import scalar_names
from spdefenics.planning.memory import Needs
from spdefenics.planning.orders import Bias, regularity
from spdefenics.planning.setup import Setup
from spdefenics.sampling.tally import Tally, variance
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution
from spdefenics.studies.methods.pairs import DIFFERENCE, LevelPair

_SAMPLES = 64
_QUICK = 30  # the step times a mode's eigenvalue, above which the steps do not resolve the mode
_SOURCES = ("steps", "mesh", "modes")


class Budget:
    """Compares a resolution with one thing refined at a time, on the same noise.

    Making one is collective: it plans for the largest comparison, or refuses.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self.samples = setup, _SAMPLES if setup.noises else 1
        self._numbers = {name: setup.observables[name] for name in scalar_names(setup.observables)}
        refine = setup.settings.refine
        modes = {name: noise.more_modes(noise.modes) for name, noise in setup.noises.items()}
        self.plan = setup.plan(Needs(samples=_SAMPLES, refines=[refine + 1, refine]), modes)
        shape = len(self._numbers), len(_SOURCES)
        self._error, self._stderr = np.zeros((2, *shape))
        self._shares = np.ones(shape)  # of the whole error, that each comparison shows
        self._advice: list[list[str]] = []

    def comparisons(
        self, base: Resolution, too_coarse: set[str]
    ) -> Iterator[tuple[str, int, list[Resolution]]]:
        """Collective. Yield each source of error, its stream, and the two levels that measure it.

        Richardson's rule turns the difference to a halved step or mesh into the whole error. It
        cannot for a source that is `too_coarse`, whose error is then NaN.
        """
        setup, fields, refine = self._setup, base.fields, self._setup.settings.refine
        # A noise that only the mesh truncates gains modes on a finer mesh, so its own roughness
        # sets the order in space. In time, so does that of one with modes quicker than the steps.
        whole = {
            name: field
            for name, field in fields.items()
            if field.report.truncated_variance < 1e-9
            and not isinstance(setup.noises[name].modes, int)
        }
        quick = {
            name: field
            for name, field in fields.items()
            if field.report.eigenvalues is not None
            and base.grid.longest * field.report.eigenvalues[-1] > _QUICK
        }
        in_space, in_time = (
            Bias(setup.problem, setup.settings, base.scheme, regularity(setup.problem, x.items()))
            for x in (whole, whole | quick)
        )
        for shares, observable in zip(self._shares, self._numbers.values(), strict=True):
            shares[0] = 1 - 2 ** -in_time.orders(observable).time
            shares[1] = 1 - 2 ** -in_space.orders(observable).space
            remedies = in_time.remedies(observable)
            self._advice.append([remedies.get(source, "") for source in _SOURCES])

        kept: dict[str, Modes] = {name: field.report.modes for name, field in fields.items()}
        more = {name: setup.noises[name].more_modes(count) for name, count in kept.items()}
        on_finer_mesh = kept | {name: more[name] for name in whole}
        more |= {name: kept[name] for name in whole}
        resolve = setup.resolver.resolve
        for column, source in enumerate(_SOURCES):
            if source in too_coarse:
                self._error[:, column] = self._stderr[:, column] = np.nan
                continue
            if source == "steps":
                finer = replace(base, grid=base.grid.divided(2))
            elif source == "mesh":
                finer = resolve(refine + 1, base.grid, self.plan, modes=on_finer_mesh)
            elif more != kept:
                finer = resolve(refine, base.grid, self.plan, modes=more)
            else:
                continue
            yield source, column + 1, [finer, base]

    def job(self, paths: Paths) -> LevelPair:
        """Return the job of a comparison."""
        return LevelPair(self._setup.problem, self._numbers, paths)

    def measure(self, source: str, tally: Tally) -> None:
        """Take a source's error from the tally of its comparison."""
        column, gap = _SOURCES.index(source), tally.moments["observables"][:, DIFFERENCE]
        spread = variance(gap, self.samples, random=self.samples > 1)
        self._error[:, column] -= gap[0] / self._shares[:, column]
        self._stderr[:, column] = np.sqrt(spread / self.samples) / self._shares[:, column]

    def dataset(self) -> xr.Dataset:
        """Return the errors that were measured, with the settings that would lower them."""
        advice = np.array(self._advice, str)
        arrays = {"error": self._error, "stderr": self._stderr, "advice": advice}
        named = {f"budget_{key}": (("observable", "source"), x) for key, x in arrays.items()}
        return xr.Dataset(named, {"source": list(_SOURCES)})
