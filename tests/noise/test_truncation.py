import numpy as np
import pytest

import spdefenics as spde

SEALED = {"default": {"flux": 0}}
WAVES = np.arange(1, 1500)


def test_the_default_keeps_a_kernels_variance_in_the_corners(field):
    built = field(spde.Domain.square(16), spde.MaternNoise(length=0.2, smoothness=0.5))
    assert built.nodal_variance.min() >= 0.99
    assert built.size == 17**2 and built.report.truncated_variance == 0


def test_a_kernels_loss_is_that_of_its_worst_point():
    noise = spde.MaternNoise(length=0.5, modes=12)
    problem = spde.Problem(spde.Domain.square(8), a=1e-12, noise=noise, boundary=SEALED)
    result = spde.simulate(problem, steps=1, samples=20_000, observe={"corner": {"at": [1, 0]}})
    squares = np.asarray(result.samples("corner")) ** 2
    reported = result.summary()["noise"]["truncated_variance"]
    assert reported > 0.1 and abs(1 - squares.mean() - reported) < 4 * squares.std() / 20_000**0.5


@pytest.mark.parametrize("operator", ["problem", "laplacian"])
@pytest.mark.parametrize("c", [0, 1, 30])
def test_the_loss_accounts_for_c(field, c, operator):
    noise = spde.SpectralNoise(r=1, modes=30, operator=operator)
    report = field(spde.Domain.square(32), noise, a=1e-3, c=c, T=30).report
    lam = np.sort(1e-3 * np.pi**2 * np.add.outer(WAVES**2, WAVES**2).ravel())
    variances = -np.expm1(-60 * (lam + c)) / lam / (lam + c)
    exact = 1 - variances[: report.modes].sum() / variances.sum()
    assert report.truncated_variance == pytest.approx(exact, rel=0.1)


def test_a_strong_c_makes_the_default_keep_more_modes(field):
    domain, noise = spde.Domain.square(20), spde.SpectralNoise(r=1.5)
    assert field(domain, noise).size < 64 < field(domain, noise, c=1e4).size


def test_the_worst_point_of_a_sealed_square_is_its_corner(field):
    noise = spde.SpectralNoise(r=1, shift=100, modes=30)
    report = field(spde.Domain.square(32), noise, c=1, T=30, boundary=SEALED).report
    waves = np.append(0, WAVES)
    lam = np.pi**2 * np.add.outer(waves**2, waves**2).ravel()
    squares = np.outer(1 + (waves > 0), 1 + (waves > 0)).ravel()
    variances = (squares / (lam + 100) / (lam + 1))[np.argsort(lam)]
    exact = 1 - variances[: report.modes].sum() / variances.sum()
    assert report.truncated_variance == pytest.approx(exact, rel=0.2)
    assert report.overall_loss < exact / 2


def test_the_loss_where_c_varies(field):
    # The exact stationary covariance, from a Lyapunov equation in the first 400 sines.
    from scipy.linalg import solve_continuous_lyapunov

    j, x = np.arange(1, 401), (np.arange(4000) + 0.5) / 4000
    sines, lam = np.sqrt(2) * np.sin(np.pi * np.outer(x, j)), 1e-4 * (np.pi * j) ** 2
    drift = np.diag(lam) + sines.T * (1 + 30 * x**2) @ sines / len(x)
    whole, cut = (
        np.einsum("xj,xj->x", sines @ solve_continuous_lyapunov(drift, np.diag(q)), sines)
        for q in (1 / (1 + lam), (j <= 40) / (1 + lam))
    )
    noise = spde.SpectralNoise(r=1, shift=1, modes=40)
    report = field(spde.Domain.interval(400), noise, a=1e-4, c="1 + 30*x^2", T=30).report
    assert report.overall_loss == pytest.approx(1 - cut.sum() / whole.sum(), rel=0.15)


def test_noise_without_a_limit_loses_a_share_of_the_meshs_modes(field):
    domain, equation = spde.Domain.square(24, extent=(0, 12)), {"c": 1, "T": 4, "boundary": SEALED}
    whole = field(domain, spde.SpectralNoise(r=0), **equation).report
    assert (whole.modes, whole.truncated_variance) == (25**2, 0)
    cut = field(domain, spde.SpectralNoise(r=0, modes=40), **equation).report
    variances = 1 / (1 + whole.eigenvalues)
    exact = 1 - variances[: cut.modes].sum() / variances.sum()
    assert cut.overall_loss == pytest.approx(exact, rel=0.2)


def test_a_loss_that_is_large_only_in_the_corners_is_reported():
    problem = spde.Problem(spde.Domain.square(8), noise=spde.MaternNoise(length=0.5, modes=9))
    report = spde.simulate(problem, steps=64, samples=8).summary()["noise"]
    assert 0.2 < report["truncated_variance"] < 0.3
