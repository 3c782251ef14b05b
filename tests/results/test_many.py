"""Kept results must not use up MPI's communicators, of which MPICH has 2,048."""

from pathlib import Path

import dolfinx
import numpy as np
import pytest

from spdefenics import Domain

STORED = Path(__file__).parents[1] / "formats" / "version_1" / "finished" / "simulate"


def test_domains_and_means_are_kept_by_the_thousand(mpirun):
    code = f"""
import spdefenics as spde
stored = spde.load({str(STORED)!r})
first = spde.Domain.interval(2)
held = first.mesh
different = [spde.Domain.interval(2, extent=(0, 1 + i)) for i in range(600)]
assert all(each.locate([[0.4]])[0] == 0 for each in different)
problems = [spde.Problem(each, f="k*x*u", parameters={{"k": 2}}) for each in different]
assert first.mesh is held and different[7].mesh.geometry.x.max() == 8
means = [type(stored)(stored.data).mean() for _ in range(2100)]
assert len({{id(each.x) for each in means}}) == 2100
assert (means[-1].x.array == stored.mean().x.array).all()
"""
    done = mpirun(0, "-c", code)
    assert done.returncode == 0, done.stderr[-2000:]


@pytest.mark.parametrize("make", [Domain.interval, Domain.square, Domain.cube])
def test_a_mesh_that_is_made_again_numbers_everything_as_before(make):
    domain = make(3)
    meshes = domain.mesh, Domain.from_arrays(domain.to_arrays()).mesh
    for lower in {0, domain.dim - 1}:
        old, new = (mesh.topology.connectivity(domain.dim, lower).array for mesh in meshes)
        np.testing.assert_array_equal(old, new)
    old, new = (dolfinx.fem.functionspace(mesh, ("Lagrange", 2)).dofmap.list for mesh in meshes)
    np.testing.assert_array_equal(old, new)


@pytest.mark.slow
def test_a_sweep_keeps_five_thousand_results(mpirun):
    code = """
import spdefenics as spde
kept = []
for i in range(5000):
    length = 1 + (i % 2) * i / 5000  # every other mesh is new
    problem = spde.Problem(spde.Domain.interval(4, extent=(0, length)), u0=1, T=1 + i / 5000)
    result = spde.simulate(problem, steps=1, progress=False)
    kept.append((result, None if i % 2 else result.mean()))
assert all((r.path(0).values == r.data["path"].values).all() for r, _ in kept[:2])
"""
    done = mpirun(0, "-c", code, timeout=3600)
    assert done.returncode == 0, done.stderr[-2000:]
