"""Paths on time grids and with sources of normals that no study offers."""

from dataclasses import replace

from spdefenics.noise.streams import Philox
from spdefenics.planning.plan import Plan
from spdefenics.planning.setup import Setup
from spdefenics.stepping.paths import Paths


def paths_on(problem, *grids, width=8, source=Philox, **run):
    """Return coupled paths on one mesh, with a level for each grid."""
    resolver = Setup(problem, {"steps": 1, **run}).resolver
    resolution = resolver.resolve(0, grids[0], Plan([width], True, True, 0))
    resolutions = [replace(resolution, grid=grid) for grid in grids]
    return Paths(problem, resolver.settings, resolutions, width=width, source=source)
