"""Random numbers and fields, against what each sample's own numbers imply."""

import numpy as np
import pytest
from scipy import stats

import spdefenics as spde

LINE = spde.Domain.interval(8)
SEALED = {"default": {"flux": 0}}
UNIFORM = {"kind": "uniform", "low": 1, "high": 3}
WAVE = {"kind": "kernel", "kernel": "0.5*cos(2*pi*distance)", "modes": 2}


def held(**inputs):
    """u = k (1 + t) + q x, which Euler's scheme gets exactly."""
    return spde.Problem(
        LINE,
        f="k",
        u0="k + q*x",
        boundary={"left": {"dirichlet": "k*(1 + t)"}, "right": {"flux": "q"}},
        **inputs or {"random": {"k": UNIFORM, "q": stats.gamma(2, scale=0.5)}},
    )


OBSERVED = {"k": "k", "q": "q", "end": {"at": [1]}}


@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson", "midpoint", "exponential"])
def test_each_sample_solves_its_own_problem(scheme):
    result = spde.simulate(held(), steps=4, samples=20, observe=OBSERVED, scheme=scheme)
    k, q, end = map(result.samples, OBSERVED)
    assert len({*k}) == 20
    assert scheme != "euler" or end == pytest.approx(2 * k + q, rel=1e-12)
    alone = held(parameters={"k": k[-1], "q": q[-1]})
    plain = spde.simulate(alone, steps=4, observe={"end": OBSERVED["end"]}, scheme=scheme)
    assert end[-1] == pytest.approx(plain.samples("end")[0], rel=1e-8)


def test_numbers_have_their_laws_and_are_independent():
    result = spde.simulate(held(), steps=1, samples=4000, observe=OBSERVED)
    k, q = result.samples("k"), result.samples("q")
    assert stats.kstest(k, stats.uniform(1, 2).cdf).pvalue > 1e-4
    assert stats.kstest(q, stats.gamma(2, scale=0.5).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(k, q)[0, 1]) < 4 / 4000**0.5


def test_a_field_is_drawn_once_and_has_its_covariance():
    problem = spde.Problem(
        spde.Domain.interval(32), a=1e-9, f="Y", boundary=SEALED, random={"Y": WAVE}
    )
    observe = {"gap": "(u - Y)^2", "end": {"at": [0.25]}}
    result = spde.simulate(problem, steps=3, samples=4000, observe=observe)
    assert result.samples("gap").max() < 1e-12
    assert result.samples("end").var() == pytest.approx(0.5, abs=4 * 0.5 * (2 / 4000) ** 0.5)


def test_xi_is_the_initial_noise_under_either_name():
    one, other = (
        spde.simulate(spde.Problem(LINE, u0="xi", T=0.01, **stated), steps=1, samples=8).mean()
        for stated in ({"initial_noise": WAVE}, {"random": {"k": UNIFORM, "xi": WAVE}})
    )
    assert one.x.array.any() and np.array_equal(one.x.array, other.x.array)


def test_a_resampled_sample_takes_its_parents_inputs():
    ensemble = spde.Ensemble(held(), steps=4, samples=12, block_width=8)
    start = ensemble.at([[0], [1]])
    ensemble.advance(2)
    ensemble.resample(parents := np.arange(12)[::-1])
    ensemble.advance(2)
    assert ensemble.at([[0], [1]]) == pytest.approx((start + start[:, :1])[parents])


def test_a_result_keeps_the_numbers_and_replays_the_fields(tmp_path):
    random = {"k": stats.lognorm(0.5), "Y": WAVE}
    problem = spde.Problem(LINE, a=1e-12, f="k + Y", boundary=SEALED, random=random)
    spde.simulate(problem, steps=2, samples=20, out=tmp_path)
    result = spde.load(tmp_path)
    k, path = result.samples("k"), result.path(13)
    assert float(path["k"]) == k[13]
    assert path.values.ravel() == pytest.approx(k[13] + path["Y"].values)
    assert np.loadtxt(tmp_path / "samples.csv", delimiter=",", skiprows=1)[:, 1].tolist() == [*k]
    listed = result.summary()["random_inputs"]
    assert (listed["Y"]["kind"], listed["k"]["s"]) == ("kernel", 0.5)
    assert listed["k"]["sample_mean"] == pytest.approx(k.mean())


def test_a_random_number_has_no_gradient():
    pde = "du = where(k > 2, k, 1)*laplace(u)*dt"
    implicit = spde.Problem(LINE, pde=pde, random={"k": UNIFORM}).split()["u"]["implicit"]
    assert implicit == "div(where(k > 2, k, 1)*grad(u))"


@pytest.mark.slow
def test_flow_through_a_log_normal_medium():
    """u(1) is the integral of exp(-Y). Coupled levels differ far less than samples do."""
    pde, inlet = "-div(exp(Y)*grad(u)) = 0", {"right": {"flux": 1}}
    problem = spde.Problem(LINE, pde=pde, random={"Y": WAVE}, boundary=inlet)
    result = spde.estimate(
        problem, steps=1, observe={"q": {"at": [1]}}, quantity="q", tolerance=0.01
    )
    found = result.summary()
    assert found["value"] == pytest.approx(np.exp(1 / 4), abs=4 * found["stderr"] + found["bias"])
    assert result.data["level_variance"].values.ravel()[1] < 0.02


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"kind": "uniform", "low": 2, "high": 1}, "at least low"),
        ({"kind": "normal", "sigma": 1}, "random.k.sigma: this key is not known"),
        ({"low": 0}, "random.k.kind: it is missing"),
        ({"kind": "lognormal"}, "Did you mean 'lognorm'"),
        ({"kind": "gamma"}, "random.k.a: it is missing"),
        (stats.gamma, "not the law of one finite number"),
        (stats.norm([0, 1]), "not the law of one finite number"),
        (stats.norm(0, -1), "not the law of one finite number"),
        (3, "a frozen scipy.stats law"),
    ],
)
def test_refusals(stated, words):
    with pytest.raises(spde.InputError, match=words):
        spde.Problem(LINE, f="k", random={"k": stated})


def test_an_ensemble_reads_and_sets_its_inputs():
    ensemble = spde.Ensemble(held(), steps=4, samples=12, block_width=8)
    assert ensemble["k"] == pytest.approx(ensemble.at([0])[:, 0])
    ensemble["k"] = np.arange(12)
    ensemble.advance(4)
    assert ensemble.at([0])[:, 0] == pytest.approx(2 * np.arange(12))
