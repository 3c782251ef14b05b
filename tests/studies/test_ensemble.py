"""`Ensemble`: stepping by hand."""

import json

import numpy as np
import pytest

import spdefenics as spde

RUN = {"steps": 12, "samples": 21, "seed": 3, "block_width": 8}


def problem(**changes):
    stated = {"g": "1 + u", "noise": spde.SpectralNoise(r=1)} | changes
    return spde.Problem(spde.Domain.interval(6), **stated)


def test_left_alone_it_is_simulate():
    ensemble = spde.Ensemble(problem(), **RUN)
    for steps in (5, 0, 7):
        ensemble.advance(steps)
    result = spde.simulate(problem(), observe={"point": {"at": [0.3]}}, **RUN)
    assert (ensemble.t, ensemble.step) == (1, 12)
    np.testing.assert_array_equal(ensemble["u"][17], result.path(17).values[0, -1])
    np.testing.assert_allclose(ensemble.at([[0.3]])[:, 0], result.samples("point"), atol=1e-15)


def test_a_step_is_the_formula_in_the_state_and_the_increment():
    ensemble = spde.Ensemble(problem(), scheme="euler", lumped=True, **RUN)
    order = np.argsort(ensemble.coordinates[:, 0])[1:-1]
    ensemble.advance(2)
    ensemble["u"] = u = np.random.default_rng(0).normal(size=(21, 7))
    np.testing.assert_array_equal(ensemble["u"], u)
    ensemble.advance()
    left = np.eye(5) + 3 * (2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1))
    expected = np.linalg.solve(left, (u + (1 + u) * ensemble.increment("W"))[:, order].T).T
    np.testing.assert_allclose(ensemble["u"][:, order], expected, atol=1e-14)
    assert not np.delete(ensemble["u"], order, axis=1).any()


def test_supplied_increments_replace_the_stream():
    first, second = (spde.Ensemble(problem(), plain=True, **RUN | {"seed": n}) for n in (1, 2))
    drawn = [first.advance() or first.increment() for _ in range(4)]
    second.advance(increments={"W": drawn[0]})
    second.advance(3, increments={"W": drawn[1:]})
    np.testing.assert_array_equal(second["u"], first["u"])
    np.testing.assert_array_equal(second.increment(), drawn[-1])


def test_resampled_copies_keep_their_own_streams():
    ensemble, twin = (spde.Ensemble(problem(), plain=True, **RUN) for _ in range(2))
    parents = np.random.default_rng(0).integers(0, 21, 21)
    for each in (ensemble, twin):
        each.advance(3)
    ensemble.resample(parents)
    twin["u"] = twin["u"][parents]
    for each in (ensemble, twin):
        each.advance(3)
    np.testing.assert_array_equal(ensemble["u"], twin["u"])
    assert len(np.unique(ensemble.at([0.5]))) == 21


@pytest.mark.parametrize("noise", [{}, {"g": "s", "noise": {"r": 1}}])
def test_a_rough_state_that_is_set_does_not_ring(noise):
    rod = spde.Problem(spde.Domain.interval(128), T=0.2, parameters={"s": 1e-6}, **noise)
    ensemble = spde.Ensemble(rod, steps=32, samples=2)
    ensemble.advance(16)
    x, m = ensemble.coordinates[:, 0], np.pi * np.arange(1, 200)[:, None]
    ensemble["u"] = np.heaviside(0.5 - x, 0.5)
    for _ in range(4):
        ensemble.advance()
        modes = 2 * (1 - np.cos(m / 2)) / m * np.exp((0.1 - ensemble.t) * m**2) * np.sin(m * x)
        assert abs(ensemble["u"] - modes.sum(axis=0)).max() < 0.01


def test_a_state_that_is_set_to_0_regains_its_variance_in_time():
    heat = spde.Problem(spde.Domain.interval(64), T=1 / 8, noise=spde.SpectralNoise(r=0))
    ensemble = spde.Ensemble(heat, steps=8, samples=4000)
    ensemble.advance(4)
    ensemble["u"] = 0
    ensemble.advance()
    energy, lam = (ensemble["u"] ** 2).sum(axis=1) / 64, (np.pi * np.arange(1, 10**5)) ** 2
    exact = np.sum(-np.expm1(-2 * lam / 64) / (2 * lam))
    assert abs(energy.mean() - exact) < 4 * energy.std() / 4000**0.5


def test_setting_one_sample_leaves_the_others_alone():
    ensemble, twin, every = (spde.Ensemble(problem(), **RUN) for _ in range(3))
    for each in (ensemble, twin, every):
        each.advance(3)
    u = ensemble["u"]
    u[9] = every["u"] = ensemble.coordinates[:, 0] % 1
    ensemble["u"] = u
    for each in (ensemble, twin, every):
        each.resample(np.roll(np.arange(21), 1))
        each.advance(3)
    np.testing.assert_array_equal(ensemble["u"][10], every["u"][10])
    np.testing.assert_array_equal(*(np.delete(each["u"], 10, axis=0) for each in (ensemble, twin)))


def test_an_unknown_without_a_time_derivative_follows_what_is_set():
    stated = spde.Problem(spde.Domain.interval(4), pde=["du = -w*dt", "w = 2*u"])
    ensemble = spde.Ensemble(stated, steps=1, samples=2)
    ensemble["u"] = [[1], [3]]
    np.testing.assert_allclose(ensemble.at([0.4], "w"), [[2], [6]])


def test_a_failed_step_changes_nothing():
    ensemble = spde.Ensemble(problem(g="log(9 + u)"), **RUN)
    ensemble["u"] = u = np.where(np.arange(21)[:, None] == 20, -99, 0) * (
        ensemble.coordinates.T % 1
    )
    with pytest.raises(spde.ComputationError, match="Sample 20 is not finite"):
        ensemble.advance()
    assert ensemble.step == 0
    np.testing.assert_array_equal(ensemble["u"], u)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda e: e.advance(13), "would pass T"),
        (lambda e: e.increment(), "No step is taken"),
        (lambda e: e["v"], "Choose from: u"),
        (lambda e: e.__setitem__("u", np.zeros((7, 21))), r"of shape \(21, 7\)"),
        (lambda e: e.__setitem__("u", np.nan), "not finite"),
        (lambda e: e.advance(2, increments={"W": np.zeros((21, 7))}), "each of the 2 steps"),
        (lambda e: e.advance(increments={"B": 0}), "'B' is not known"),
        (lambda e: e.at([[2.0]]), "outside"),
        (lambda e: e.resample([0] * 20 + [21]), "from 0 to 20"),
    ],
)
def test_misuse_is_named(misuse, message):
    with pytest.raises(spde.InputError, match=message):
        misuse(spde.Ensemble(problem(), **RUN))


def test_any_rank_count_gives_the_same_cycle(mpirun):
    code = """
import json, numpy as np, spdefenics as spde
problem = spde.Problem(spde.Domain.interval(6), g="1 + u", noise=spde.SpectralNoise(r=1))
found = []
for samples in (21, 2):
    ensemble = spde.Ensemble(problem, steps=12, samples=samples, block_width=8)
    ensemble.advance(4)
    ensemble["u"] = ensemble.scatter(ensemble.gather(ensemble["u"])[::-1] / 2)
    ensemble.resample(np.random.default_rng(0).integers(0, samples, samples))
    ensemble.advance(4)
    found += [ensemble.gather("u").tolist(), ensemble.gather(ensemble.increment()).tolist()]
if ensemble.indices.tolist()[-1:] == [1]:
    print(json.dumps(found))
"""
    one, three = (mpirun(ranks, "-c", code) for ranks in (0, 3))
    assert three.returncode == 0, three.stderr
    assert json.loads(three.stdout) == json.loads(one.stdout)
