"""A stored run goes on with the noise that it began with, or is refused."""

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.noise import builders
from spdefenics.noise.bases import karhunen
from spdefenics.studies.check import check

RUN = {"steps": 2, "observe": {"q": "u^2"}}


@pytest.mark.parametrize(
    ("noise", "module"), [({"r": 1.5}, builders), ({"kind": "matern", "length": 1}, karhunen)]
)
def test_recorded_modes_outlive_a_change_of_the_default(noise, module, monkeypatch, tmp_path):
    problem = spde.Problem(spde.Domain.square(18), noise=noise)
    whole = spde.simulate(problem, samples=16, **RUN)
    begun = spde.simulate(problem, samples=8, out=tmp_path, **RUN)
    monkeypatch.setattr(module, "DEFAULT_LOSS", 1e-3)
    monkeypatch.setattr("spdefenics.noise.bases.cache._METHOD", 0)
    fresh = spde.simulate(problem, samples=8, **RUN)
    assert fresh.summary()["noise"]["modes"] > begun.summary()["noise"]["modes"]

    np.testing.assert_allclose(spde.load(tmp_path).path(0), begun.data["path"], atol=1e-10)
    resumed = spde.simulate(problem, samples=16, out=tmp_path, **RUN)
    np.testing.assert_allclose(resumed.samples("q"), whole.samples("q"), rtol=1e-8)


def test_python_spectra_that_differ_only_at_the_meshs_eigenvalues_are_told_apart(tmp_path):
    def problem(cut):
        noise = spde.SpectralNoise(modes=4, spectrum=lambda lam: np.where(lam < cut, 1, 1e-9))
        return spde.Problem(spde.Domain.interval(16, extent=(0, 1e-6)), T=1e-12, noise=noise)

    result = spde.simulate(problem(2e13), samples=8, out=tmp_path, **RUN)
    with pytest.raises(spde.InputError, match=r"noise .* differ"):
        spde.simulate(problem(5e13), samples=8, out=tmp_path, **RUN)
    with pytest.raises(spde.InputError, match="variances are not those"):
        result.path(1, problem=problem(5e13))
    assert spde.simulate(problem(2e13), samples=8, out=tmp_path, **RUN).summary()["samples"] == 8


@pytest.mark.filterwarnings("ignore:.*cutting at 32")
def test_the_plan_is_for_the_modes_that_are_chosen():
    def needed(**noise):
        problem = spde.Problem(spde.Domain.square(40), noise={"r": 0.5, **noise})
        return check(problem, steps=1).summary()["memory_gb"]["needed"]

    assert needed() == needed(modes="all") > needed(modes=32)
