"""A user's names that are also ours, and sizes that no memory holds."""

import numpy as np
import pandas as pd
import pytest

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

ROD, RUN = spde.Domain.interval(4), {"steps": 2, "samples": 8}
PLAIN = spde.Problem(ROD, g="s", parameters={"s": 1}, noise=spde.ScalarNoise())


def test_a_sweeps_parameters_may_have_the_names_of_its_columns(tmp_path):
    others = ["stderr", "value_", "mean", "to", "observable", "parameter", "sample", "sample_"]
    grid = {"value": [1, 3]} | {name: [1] for name in others}
    stated = {"u0": "*".join(grid), "parameters": dict.fromkeys(grid, 1)}
    problem = spde.Problem(ROD, boundary={"default": {"flux": 0}}, **stated)
    result = spde.sweep(problem, grid, observe={"value": "2*u"}, out=tmp_path, **RUN)
    slope = result.sensitivity("value")
    assert slope["value"].item() == pytest.approx(2) and slope["stderr"].item() == 0
    assert slope["value__"].item() == 2 and slope["stderr_"].item() == 1
    assert result.samples("value").dims == (*grid, "sample__")
    assert "parameters.value" in result.table() and result.plot().axes

    means, slopes = (pd.read_csv(tmp_path / name) for name in ("sweep.csv", "differences.csv"))
    np.testing.assert_allclose(means[["parameters.mean", "mean"]], [[1, 2], [1, 6]])
    np.testing.assert_allclose(slopes[["parameters.to", "to", "sensitivity"]], [[1, 3, 2]])
    assert not any(column.endswith(".1") for column in (*means, *slopes))  # pandas's mark of a twin


def test_each_column_of_the_samples_has_its_own_name(tmp_path):
    random = {"sample": {"kind": "uniform", "low": 5, "high": 6}}
    problem = spde.Problem(ROD, u0="sample", random=random)
    observe = {"sample": "2 + 0*u", "observe.sample": "3 + 0*u", "random.sample": "4 + 0*u"}
    spde.simulate(problem, observe=observe, out=tmp_path, **RUN)
    last = pd.read_csv(tmp_path / "samples.csv").iloc[-1]
    assert np.floor(last + 1e-9).to_dict() == {
        "sample": 7,
        "observe.observe.sample": 2,
        "observe.sample": 3,
        "random.sample": 4,
        "random.random.sample": 5,
    }


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda n: spde.Ensemble(PLAIN, steps=2, samples=n), "run.samples"),
        (lambda n: spde.converge(PLAIN, steps=n, refine=1, levels={"refine": [0]}), "run.steps"),
        (lambda n: spde.simulate(PLAIN, steps=2, times=range(n)), "run.times"),
        (lambda n: spde.sweep(PLAIN, {"s": range(n)}, steps=2, observe={"m": "u"}), "sweep.s"),
        (lambda n: spde.converge(PLAIN, steps=2, levels={"steps": range(1, n)}), "converge.steps"),
        (lambda n: spde.simulate(PLAIN, observe={"m": "u"}, **RUN).histogram("m", bins=n), "bins"),
    ],
)
def test_a_size_past_memory_is_refused(call, named):
    with pytest.raises(spde.InputError, match=named):
        call(10**15)
