"""Ranks that share a mesh give one rank's numbers, which the other tests hold to exact ones."""

import pytest

QUICK = ["truncated", "white_and_lumped", "curved_without_noise", "random_inputs", "unstable"]
OTHERS = [
    "untruncated",
    "walls",
    "narrow_data",
    "narrow_data_of_degree_2",
    "periodic_system",
    "ions_in_si_units",
    "steady",
    "nonlocal_by_midpoint",
    "surface",
    "quasilinear_milstein",
    "regions_of_hexahedra",
    "rough_noise_and_crossings",
]


def test_two_ranks(succeed):
    succeed(2, f"assert_like_one_rank({QUICK}, 2)")


def test_two_teams_of_two_and_one_of_four(succeed):
    succeed(4, "assert_like_one_rank(['truncated'], 2, 4)")


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK + OTHERS)
def test_every_feature_on_three_ranks(succeed, name):
    succeed(3, f"assert_like_one_rank([{name!r}], 3)")


@pytest.mark.slow
def test_large_bases_are_the_same_for_every_team(succeed):
    succeed(4, "assert_same(*(simulate('large_bases', ranks_per_sample=n) for n in (2, 4)))")


def test_untruncated_noise_has_the_exact_variance(succeed):
    """With a = 0 and c = 0 the solution is W(T), and E|W(1)|² is the sum of the variances."""
    succeed(
        2,
        """
        cells, noise = 1200, SpectralNoise(r=1.5, modes="all", operator="laplacian")
        problem = Problem(Domain.interval(cells), a=1e-14, noise=noise)
        result = spde.simulate(problem, steps=1, samples=512, ranks_per_sample=2, **ENERGY)
        found, exact = result.samples("energy"), 1.2020569 / np.pi**3  # zeta(3)
        assert abs(found.mean() - exact) < 4 * found.std() / np.sqrt(512)
        """,
    )


def test_a_dataset_on_the_mesh_and_on_a_grid(succeed):
    succeed(
        2,
        """
        problem = Problem(Domain.disk(0.12), noise=SMOOTH, **NONLINEAR)
        run = {"steps": 4, "samples": 9, "times": [0.05], "keep": ["u", "W", "dW"]}
        for grid, out in ((None, "mesh"), ((7, 5), None)):
            whole = spde.sample(problem, grid=grid, **run)
            assert_same(whole, spde.sample(problem, grid=grid, out=out, ranks_per_sample=2, **run))
        assert np.isnan(whole["u"][0, 0, 0, 0])
        """,
    )


def test_no_rank_builds_the_fine_mesh_until_it_is_looked_at(succeed):
    succeed(
        2,
        """
        from spdefenics.domain.grid import Grid
        sizes, renumbered = [], Grid.renumbered

        def noted(grid):
            sizes.append(len(grid.cells))
            return renumbered(grid)

        problem = Problem(Domain.square(2), noise=SMOOTH, **NONLINEAR)
        run = {"steps": 2, "refine": 4}
        with mock.patch.object(Grid, "renumbered", noted):
            result = spde.simulate(problem, samples=2, ranks_per_sample=2, **run)
            result.table(), result.summary()
            for samples in (1, 2):  # the second run reads the first one's files
                spde.sample(problem, samples=samples, ranks_per_sample=2, out="out", **run)
        assert 0.4 * 2048 < max(sizes) < 0.6 * 2048
        assert result.domain.cells == result.summary()["cells"] == 2048
        whole = spde.simulate(problem, samples=2, **run)
        assert abs(result.mean().x.array - whole.mean().x.array).max() < 1e-9
        """,
    )


def test_unknowns_of_two_degrees_have_ghosts_of_their_own(succeed):
    """Taylor-Hood elements hold Poiseuille flow exactly."""
    succeed(
        2,
        """
        from spdefenics.planning.plan import Plan
        from spdefenics.planning.setup import Setup

        pde = ["-div(grad(u) - [p, 0]) = 0", "-div(grad(v) - [0, p]) = 0"]
        pde.append("grad(u)[0] + grad(v)[1] = 0")
        inflow, outlet = {"dirichlet": {"u": "y*(1 - y)", "v": 0}}, {"flux": {"u": 0, "v": 0}}
        problem = Problem(Domain.square(6), pde=pde, boundary={"default": inflow, "right": outlet})
        problem.degrees = {"p": 1}
        setup = Setup(problem, {"steps": 1, "degree": 2, "ranks_per_sample": 2})
        with setup.working():
            resolution = setup.resolver.resolve(0, setup.grid, Plan([8], False, False, 0))
            paths = setup.paths([resolution], 8)
            paths.start(0, 8)
        level, layout = paths.levels[0], paths.levels[0].system.layout
        assert layout.size < layout.total == 2 * 13**2 + 7**2
        y, x = layout.spaces["u"].coordinates[:, 1], layout.spaces["p"].coordinates[:, 0]
        np.testing.assert_allclose(level.u["u"][:, 0], y * (1 - y), 0, 1e-9)
        np.testing.assert_allclose(level.u["p"][:, 0], 2 * (1 - x), 0, 1e-9)
        """,
    )
