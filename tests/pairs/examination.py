"""What must hold of a case: its balance, its twin's numbers, and `simulate`'s in any study."""

import json
import signal
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdefenics as spde
from spdefenics.runtime.parallel import IS_ROOT
from spdefenics.studies.check import check
from tests.pairs.features import CHOICES, SOURCE, STEPS, Case, S, T, with_needs
from tests.sampling.cases import signal_after, watched

# These leave u as it is.
NEUTRAL = {
    *("pde", "system", "line without dt", "shared noise", "own scheme", "auto"),
    *("petsc_options", "block_width", "censor", "keep_final", "budget", "resumed", "blow-up"),
}
SAME = {"rtol": 0, "atol": 1e-9}  # u is near 1


def finished(case, study, **stated):
    """Run a study, which may first be stopped in the middle of a block."""
    if study in (spde.simulate, spde.sweep, spde.rare):
        stated.setdefault("budget", False)  # it is a feature of its own
    if "resumed" in case:
        with watched(signal_after(2, signal.SIGTERM)), pytest.raises(spde.Interrupted):
            study(case.problem, **stated)
    return study(case.problem, **stated)


def simulated(case, **more):
    return finished(case, spde.simulate, observe=case.observe, **case.run | more)


def lasting(result, name):
    return np.delete(result.samples(name), result.failed_samples)


def examine(case, folder):
    """Assert all that is known of a case, and return its `fingerprint`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", spde.StudyWarning)
        plain = simulated(case, out=folder / "simulate")
        assert_balance(case, plain)
        assert_observables(case, plain)
        assert_twin(case, plain)
        study = case.choice(CHOICES[0])
        AGREEMENTS[study](case, plain, result := started(case, study, folder, plain))
    return fingerprint(study, plain, result)


def fingerprint(study, plain, result):
    """Return a few numbers by name, which any change of a sample or of a statistic would move."""
    found = {name: plain.samples(name) for name in numbers(plain)}
    found |= {name: plain.data[name].values for name in ("mean", "variance", "path")}
    if study == "converge":
        found["error"] = result.summary()["time"]["error"]["value"]
    elif study in ("estimate", "rare"):
        found[study] = [result.value, result.stderr]
    found = {name: np.nan_to_num(np.ravel(x), posinf=T) for name, x in found.items()}
    # The mean of squares needs no order of the dofs, and the first value tells samples apart.
    return {
        name: [x.mean(), np.sqrt(np.mean(x**2)), x[0] if name in numbers(plain) else x.max()]
        for name, x in found.items()
    }


def started(case, study, folder, plain=None):
    """Return what a study gives. Those with a folder are read back from it."""
    problem, run, observe = case.problem, case.run, {"observe": case.observe}
    if study in ("simulate", "replay"):
        plain = plain or simulated(case, out=folder / "simulate")
        return spde.load(folder / "simulate")
    if study == "check":
        return check(problem, **run, **observe)
    if study == "Ensemble":
        return spde.Ensemble(problem, **run)
    own = {
        "converge": {"levels": {"steps": [2], "refine": [0] * ("refine" in case)}},
        "estimate": {"quantity": "rise", "tolerance": 0.01, "max_levels": 2, "samples": 64},
        "sample": {"keep": [*problem.unknowns, *problem.random, *["dW"] * bool(problem.drivers)]},
        "sweep": {"parameters": {"tilt": [0.01, 0.02]}},
        "rare": {"event": "first_passage", "particles": 16, "max_runs": 32},
    }[study]
    if study == "estimate" and "auto" in case:  # its numbers were recorded with this choice
        own |= {"scheme": "crank-nicolson", "lumped": True}
    stated = run if study == "sample" else run | observe
    result = finished(case, getattr(spde, study), out=folder / study, **stated | own)
    loaded = spde.load(folder / study)
    assert loaded.summary() == result.summary() and loaded.table() == result.table()
    return result


def assert_mean(found, stderr, exact, case):
    """Features change the sources by under 1%, and u, by which jumps may scale, by under 10%."""
    share = 0.1 if {"jumps", "multiplicative"} <= case.features else 0.01
    assert abs(found - exact) <= 4 * stderr + share * exact, (found, stderr, exact)


def assert_balance(case, result):
    volume, start = result.domain.volume, result.data["observable_mean"].sel(observable="rise")[0]
    gained = lasting(result, "rise") - (0 if "steady" in case else float(start))
    if "outflow" in case.observe:
        gained += lasting(result, "outflow")
    if "random number" in case:
        gained -= T * SOURCE * volume * (lasting(result, "k") - 1)
    count = len(gained)
    assert_mean(gained.mean(), gained.std() / count**0.5, case.gain(volume), case)
    if exact := case.variance(volume):
        squares = (gained - gained.mean()) ** 2
        slack = 4 * squares.std() / count**0.5 + 0.1 * exact * ("multiplicative" in case)
        assert abs(squares.mean() - exact) < slack, (squares.mean(), exact)
        if "system" in case:
            correlation = np.corrcoef(gained, lasting(result, "v"))[0, 1]
            assert (
                correlation > 0.9 if "shared noise" in case else abs(correlation) < 4 / count**0.5
            )


def assert_observables(case, result):
    found, data, level = partial(lasting, result), result.data, case.gain(case.domain.volume)
    first = int(np.isfinite(result.samples("rise")).argmax())
    last = result.path(first).sel(unknown="u")[-1].values
    if "at" in case:
        assert last.min() - 0.01 < found("at")[0] < last.max() + 0.01
    for name in case.among(["max", "own observer"]):
        assert_allclose(found(name)[0], last.max(), **SAME)
    if "first_passage" in case:
        assert np.all(found("first_passage")[found("rise") > level] <= T)
    if "probability" in case:
        assert np.array_equal(found("probability"), found("rise") > level)
    if "map" in case:
        assert np.all(data["probability"] == 1)
    if "time_average" in case:
        series = data["observable_mean"].sel(observable="rise")[STEPS // 2 :].values
        assert series.min() - 1e-9 <= result.time_average("time_average").value
        assert result.time_average("time_average").value <= series.max() + 1e-9
    for name in case.among(["spectrum", "correlation"]):
        curve = getattr(result, name)(name)
        assert np.isfinite(curve.mean).all() and curve.mean[0] >= 0
    if "outflow" in case and "dirichlet" not in case and "boundary noise" not in case:
        assert_allclose(found("outflow"), 0, atol=1e-5 if "surface" in case else 1e-9)
    if "line without dt" in case:
        assert_allclose(found("w"), 0, **SAME)
    if "keep_final" in case:
        assert_allclose(data["final"].sel(unknown="u")[first], last, **SAME)
    if "censor" in case:
        doomed = np.flatnonzero(result.samples("q") > 0.9) if "blow-up" in case else []
        assert result.failed_samples == list(doomed)
    if "budget" in case:
        is_known = np.isfinite(data["budget_error"].sel(observable="rise", source="mesh"))
        assert is_known == ("censor" not in case)


def assert_twin(case, result):
    """Leave out what is neutral, and Stratonovich, which must raise the mean of a rising g."""
    kept = case.features - NEUTRAL - {"stratonovich"}
    if "exponential" in case:  # a coupling makes its operator unsymmetric, and its step another
        kept |= case.features & {"pde", "system", "line without dt"}
    kept = with_needs(kept)
    if kept == case.features and not case.among(["data", "refine"]):
        return
    twin = simulated(Case(kept, is_twin=True), samples=case.run["samples"])
    twins = np.broadcast_to(twin.samples("rise"), result.data.sizes["sample"])
    change = lasting(result, "rise") - np.delete(twins, result.failed_samples)
    if "stratonovich" not in case or "no noise" in case:
        assert_allclose(change, 0, **SAME)
        for name in () if result.failed else ("mean", "path"):
            assert_allclose(*(x.data[name].sel(unknown="u") for x in (result, twin)), **SAME)
    elif "scalar" in case and not case.among(["m", "dirichlet"]):
        exact = T * S**2 / 2 * result.domain.volume
        assert abs(change.mean() - exact) < 4 * change.std() / len(change) ** 0.5 + 0.1 * exact
    else:
        assert change.mean() > 0


def numbers(result):
    return [str(name) for name in result.data["observable"].values]


def assert_fields(plain, name, samples):
    assert_allclose(np.mean(samples, axis=0), plain.data["mean"].sel(unknown=name)[-1], **SAME)


def of_simulate(case, plain, result):
    assert result.summary() == plain.summary() and result.table() == plain.table()


def of_replay(case, plain, result):
    index = plain.summary()["path_sample"]
    scheme = {"scheme": case.run["scheme"]} if "own scheme" in case else {}
    assert_allclose(result.path(index, **scheme), plain.data["path"], **SAME)


def of_check(case, plain, report):
    found, expected = report.summary(), plain.summary()
    for key in ("problem", "settings", "dofs"):
        assert found[key] == expected[key]
    assert report.table()


def of_converge(case, plain, result):
    found, expected = result.summary(), plain.summary()["observables"]
    assert 0 <= found["time"]["error"]["value"][0] < 0.05
    if not {"surface", "refine"} <= case.features:  # its meshes nest, so they leave the sphere
        for name in numbers(plain):
            assert_allclose(found["observables"][name]["mean"], expected[name]["mean"], **SAME)


def of_estimate(case, plain, result):
    found = result.summary()["observables"]
    assert set(found) == set(numbers(plain))
    parts = [found[name] for name in ("rise", "outflow") if name in found]
    mean, stderr = (sum(each[key] for each in parts) for key in ("mean", "stderr"))
    start = 0 if "steady" in case else plain.data["observable_mean"].sel(observable="rise")[0]
    assert_mean(mean, stderr + abs(float(start)) / 4, case.gain(result.domain.volume), case)


def of_sample(case, plain, result):
    for name in case.problem.unknowns:
        assert_fields(plain, name, result[name][:, -1].values)
    if "random number" in case:
        assert_allclose(result["k"], plain.samples("k"), **SAME)


def of_sweep(case, plain, result):
    for name in numbers(plain):
        found = result.samples(name)[1]
        assert_allclose(found, plain.samples(name), **SAME)


def of_rare(case, plain, result):
    seen = plain.probability("first_passage")
    variance = result.value * (1 - result.value) / seen.samples + np.nan_to_num(result.stderr) ** 2
    assert abs(result.value - seen.value) <= 4 * np.sqrt(max(variance, seen.stderr**2))
    if result.value:
        assert result.path().sizes["unknown"] == len(case.problem.unknowns)


def of_ensemble(case, plain, ensemble):
    ensemble.advance(1)
    ensemble.resample(range(ensemble.samples))
    ensemble.advance(STEPS - 1)
    for name in case.problem.unknowns:
        assert_fields(plain, name, ensemble.gather(name))
    if "at" in case:
        assert_allclose(ensemble.gather(ensemble.at([case.point], "u"))[0], plain.samples("at")[0])


AGREEMENTS = {study: globals()[f"of_{study.lower()}"] for study in CHOICES[0]}

if __name__ == "__main__":
    found = examine(Case(frozenset(sys.argv[1:])), Path.cwd())
    if IS_ROOT:
        Path("fingerprint.json").write_text(json.dumps(found))
