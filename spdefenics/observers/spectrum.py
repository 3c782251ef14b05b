"""`{ spectrum = "u" }`: the power ⟨u, e⟩² in each of some orthonormal modes e."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy

from spdefenics.blocks.block import Array, new_block, product
from spdefenics.fem.forms import forms_by_unknown
from spdefenics.model import values
from spdefenics.noise.bases.eigenbasis import operator_eigenpairs
from spdefenics.observers.lattice import MOST_SHELLS, Lattice, shells
from spdefenics.observers.observable import Conclusion, Entry, Measure, Observable, Totals
from spdefenics.observers.probe import Probe, Reduction
from spdefenics.observers.time_average import Batches, conclude
from spdefenics.runtime.errors import InputError

_BATCHES, _MODES = 128, 64

type Power = Callable[[Array], Array]


class Spectrum(Observable):
    """By wavenumber on a periodic box, and otherwise by the operator's lowest `modes` eigenmodes.

    It is taken at T, or averaged over the time since `after`.
    """

    options: ClassVar = {"spectrum": ("after", "modes")}
    shape = "curve"

    def __init__(self, entry: Entry) -> None:
        self.of, self.after = entry.coefficient("field"), entry.after()
        self.modes = entry.options.get("modes")
        if self.modes is not None:
            self.modes = values.count(f"{entry.key}.modes", self.modes, maximum=MOST_SHELLS)
        self.stated = {"spectrum": self.of, "after": self.after, "modes": self.modes}

    def bind(self, probe: Probe) -> Measure:
        nodal, lattice = probe.nodal(self.of), Lattice.of(probe.symbols.space)
        power, axis = self._by_mode(probe) if lattice is None else self._by_wave(probe, lattice)
        if self.after is None:
            probe.reduction = Reduction(axis, lambda: {"mean": power(nodal())})
            return lambda t: probe.finite(nodal(), t)
        batches = Batches(probe, len(axis["x"]), self.after, _BATCHES)
        probe.reduction = Reduction(
            axis | batches.facts,
            lambda: {"mean": batches.mean(), **batches.summary()},
        )
        return batches.follow(lambda t: power(probe.finite(nodal(), t)))

    def _by_wave(self, probe: Probe, lattice: Lattice) -> tuple[Power, dict[str, Any]]:
        """Weigh each wave by its interpolant's norm. With linear elements the waves are then
        orthonormal, and the powers add up to ∫u²."""
        mass, units = probe.symbols.space.mass, 2 * np.pi / lattice.lengths
        entries, stencil = mass.tocoo(), np.zeros(lattice.shape)
        apart = (lattice.places[entries.row] - lattice.places[entries.col]) % lattice.shape
        np.add.at(stencil, tuple(apart.T), entries.data)
        mean, wavenumbers, sizes = shells(lattice.offsets(units), units.min())
        weights = mean[: self.modes] * scipy.fft.fftn(stencil).real.ravel() / stencil.size**2
        weights, order, axes = weights.tocsr(), lattice.order, range(len(lattice.shape))

        def power(u: Array) -> Array:
            waves = scipy.fft.fftn(u[order].reshape(*lattice.shape, -1), axes=axes).reshape(u.shape)
            return np.asarray(weights @ (waves.real**2 + waves.imag**2))

        kept = slice(self.modes)
        return power, {"axis": "wavenumber", "x": wavenumbers[kept], "modes": sizes[kept]}

    def _by_mode(self, probe: Probe) -> tuple[Power, dict[str, Any]]:
        problem, space = probe.symbols.problem, probe.symbols.space
        unknown = next(
            (u for u in problem.unknowns if u in self.of.reads.unknowns), problem.unknowns[0]
        )
        forms = forms_by_unknown(problem, space)[unknown]
        if not len(free := forms.free):
            raise InputError(f"{self.of.key}: the mesh holds no mode. Use a finer one.")
        laplacian = not forms.equation.diffusive or bool(forms.equation.varying_stiffness)
        count, direct = min(self.modes or _MODES, len(free)), probe.level.resolution.options is None
        eigenvalues, vectors = operator_eigenpairs(forms, count, laplacian=laplacian, direct=direct)
        field, amplitudes = new_block(space.dofs, probe.width), new_block(count, probe.width)
        project = product((space.mass @ vectors[:, :count]).T, field, amplitudes)

        def power(u: Array) -> Array:
            field[:] = u
            project()
            return amplitudes**2

        return power, {"axis": "eigenvalue", "x": eigenvalues[:count], "modes": np.ones(count, int)}

    @classmethod
    def conclude(cls, totals: Totals) -> Conclusion:
        return conclude(totals, totals.mean("mean"), totals.variance("mean"))

    def cost(self, dofs: float) -> float:
        rows = min(self.modes or MOST_SHELLS, dofs)
        return 8 * dofs + (self.after is not None) * 6 * _BATCHES * rows
