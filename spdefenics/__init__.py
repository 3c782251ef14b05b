"""Stochastic PDEs on real domains with FEniCSx.

    du = [div(a grad u) - b.grad u - c u + f(t, x, u)] dt + g(t, x, u) dW

The names exported here are the public interface. Everything else may change between releases.
"""

import gc
import importlib.util
import os
import typing

if _missing := [n for n in ("dolfinx", "petsc4py", "slepc4py") if not importlib.util.find_spec(n)]:
    raise ImportError(
        f"spdefenics needs FEniCSx 0.11 with PETSc and SLEPc, but {', '.join(_missing)} cannot be "
        "imported. Get them with `conda install -c conda-forge fenics-dolfinx=0.11 slepc4py "
        "python-gmsh`, or use ./run in a checkout of spdefenics."
    )

# MPICH then naps while it waits. Spinning inside PETSc stalls ranks that outnumber the free cores.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")

from spdefenics.runtime import exits as _exits
from spdefenics.runtime import signals as _signals
from spdefenics.runtime.errors import ComputationError, Error, InputError, Interrupted, StudyWarning
from spdefenics.runtime.version import __version__ as __version__

if typing.TYPE_CHECKING:  # `_HOMES` again, for editors and type checkers
    from spdefenics.domain.domain import Domain as Domain
    from spdefenics.model.noises.kernel import KernelNoise as KernelNoise
    from spdefenics.model.noises.matern import MaternNoise as MaternNoise
    from spdefenics.model.noises.simple import PoissonNoise as PoissonNoise
    from spdefenics.model.noises.simple import ScalarNoise as ScalarNoise
    from spdefenics.model.noises.spectral import SpectralNoise as SpectralNoise
    from spdefenics.model.problem import Problem as Problem
    from spdefenics.results.convergence import Convergence as Convergence
    from spdefenics.results.convergence import plot_convergence as plot_convergence
    from spdefenics.results.estimate import Estimate as Estimate
    from spdefenics.results.rare import RareEvent as RareEvent
    from spdefenics.results.samples import Samples as Samples
    from spdefenics.results.simulation import Simulation as Simulation
    from spdefenics.results.sweep import Sweep as Sweep
    from spdefenics.studies.converge import converge as converge
    from spdefenics.studies.ensemble import Ensemble as Ensemble
    from spdefenics.studies.estimate import estimate as estimate
    from spdefenics.studies.load import load as load
    from spdefenics.studies.rare import rare as rare
    from spdefenics.studies.sample import sample as sample
    from spdefenics.studies.simulate import simulate as simulate
    from spdefenics.studies.sweep import sweep as sweep

# Imported on first use, so that the command can take over signals before PETSc starts.
_HOMES = {
    "Domain": "domain.domain",
    "Problem": "model.problem",
    "KernelNoise": "model.noises.kernel",
    "MaternNoise": "model.noises.matern",
    "PoissonNoise": "model.noises.simple",
    "ScalarNoise": "model.noises.simple",
    "SpectralNoise": "model.noises.spectral",
    **dict.fromkeys(["Convergence", "plot_convergence"], "results.convergence"),
    "Estimate": "results.estimate",
    "Simulation": "results.simulation",
    "RareEvent": "results.rare",
    "Samples": "results.samples",
    "Sweep": "results.sweep",
    **{
        name: f"studies.{name}"
        for name in ("converge", "estimate", "rare", "sample", "simulate", "sweep")
    },
    "load": "studies.load",
    "Ensemble": "studies.ensemble",
}
__all__ = ["ComputationError", "Error", "InputError", "Interrupted", "StudyWarning"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'spdefenics' has no attribute {name!r}")
    _exits.meet_before_petsc_starts()
    collecting = gc.isenabled()
    gc.disable()  # imports make many objects and no garbage, and searching them takes a while
    try:
        return getattr(importlib.import_module(f"spdefenics.{_HOMES[name]}"), name)
    finally:
        _signals.ignore_broken_pipes()
        if collecting:
            gc.enable()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_exits.end_all_ranks_on_failure()
