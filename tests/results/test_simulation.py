import json

import numpy as np
import pytest

from spdefenics.domain.domain import Domain
from spdefenics.results.simulation import Simulation
from spdefenics.runtime.errors import InputError, StudyWarning


def plane_at(function):
    return 1 + function.function_space.tabulate_dof_coordinates() @ [1, 2, 3]


@pytest.mark.parametrize("degree", [1, 2])
def test_fields_are_placed_by_their_coordinates(simulation, degree):
    data = simulation(Domain.cube(2), degree=degree, unknowns=("u", "v")).data
    result = Simulation(data.isel(dof=np.random.default_rng(0).permutation(data.sizes["dof"])))
    mean = result.mean("v")
    plane = plane_at(mean)
    assert mean.function_space.mesh is result.domain.mesh
    assert mean.x.array == pytest.approx(4 * plane)
    assert result.mean("u", time=1).x.array == pytest.approx(plane)
    assert result.variance("u").x.array == pytest.approx(4 * plane**2)
    assert result.mean_stderr("u").x.array == pytest.approx(0.2 * plane)
    x = mean.function_space.tabulate_dof_coordinates()[:, 0]
    assert result.probability("high").x.array == pytest.approx(x)


def test_fields_of_another_mesh_are_refused(simulation):
    data = simulation().data
    with pytest.raises(InputError, match="not the nodes"):
        Simulation(data.assign(dof_coordinates=data["dof_coordinates"] + 0.01)).mean()


def test_a_requested_time_finds_the_step_that_it_was_kept_at(simulation):
    mean = simulation().mean(time=0.95)
    assert mean.x.array == pytest.approx(plane_at(mean))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.mean(), "name an unknown: u, v"),
        (lambda r: r.mean("w"), "no unknown 'w'"),
        (lambda r: r.mean("u", time=1.1), "only at 1, 2"),
        (lambda r: r.samples("enrgy"), "Did you mean 'energy'"),
        (lambda r: r.probability("energy"), "no probability field"),
        (lambda r: r.quantile("energy", 95), "from 0 to 1"),
        (lambda r: r.moment("energy", 0), "order"),
        (lambda r: r.histogram("energy", bins=0), "bins"),
        (lambda r: r.extreme("energy", which="top"), "which"),
        (lambda r: r.path(100), "at most 99"),
        (lambda r: r.path(-1), "index"),
    ],
)
def test_bad_requests_are_explained(simulation, ask, message):
    with pytest.raises(InputError, match=message):
        ask(simulation(unknowns=("u", "v")))


def test_censored_samples_count(simulation):
    result = simulation()
    assert result.quantile("exit", 0.5).value == pytest.approx(1.0)
    assert result.quantile("exit", 0.8).interval[1] == np.inf
    assert result.quantile("exit", 0.81).value == np.inf
    assert result.histogram("exit").censored == 20
    with pytest.warns(StudyWarning, match=r"min\(time, T\)"):
        assert result.moment("exit", 1).value == pytest.approx((0.02 * 80 * 81 / 2 + 20 * 2) / 100)
    assert np.isinf(result.samples("exit")).sum() == 20


@pytest.mark.filterwarnings("error")
def test_moments_warn_only_when_dominated(simulation):
    result = simulation()
    assert result.moment("energy", 2).value == pytest.approx(101 * 201 / 6)
    with pytest.warns(StudyWarning, match="few samples dominate"):
        result.moment("energy", 40)


@pytest.mark.usefixtures("known_paths")
def test_extreme_sample_is_replayed_with_labels(simulation):
    result = simulation()
    assert (result.extreme("energy"), result.extreme("exit")) == (0, 0)
    path = result.path(result.extreme("energy", which="min"), times=[0.5])
    assert path.dims == ("unknown", "time", "dof")
    expected = 99 + 0.5 * (1 + path.x + 2 * path.y)
    assert path.sel(unknown="u", time=0.5).values == pytest.approx(expected.values)


def test_summary_is_strict_json_with_the_promised_keys(simulation):
    summary = json.loads(json.dumps(simulation().summary(), allow_nan=False))
    assert [summary[key] for key in ("dim", "cells", "dofs", "samples")] == [2, 18, 16, 100]
    assert (summary["volume"], summary["noise"]["modes"]) == (pytest.approx(1), 3)
    energy, passage = summary["observables"].values()
    assert (energy["mean"], energy["stderr"], energy["refine_first"]) == (50.5, 2.9, "modes")
    assert energy["budget"]["modes"]["error"] is None  # an error of unknown size comes first
    assert (passage["censored"], passage["refine_first"]) == (20, "samples")
    assert passage["quantiles"]["95%"]["value"] is None


def test_table_says_what_needs_care(simulation):
    result = simulation(
        partial=True, samples_requested=400, warnings=["Too coarse."], target_stderr={"energy": 1}
    )
    for phrase in (
        *("PARTIAL", "100 of 400", "50.5 ± ?", "> T", "20 of 100 samples censored", "NOT met"),
        *(
            "regularity 1.5",
            "0.4% of the variance",
            "0.5 in time",
            "direct",
            "Warning: Too coarse.",
        ),
    ):
        assert phrase in str(result)
    assert "partial" in repr(result)
    assert "PARTIAL" not in str(simulation())


def test_deterministic_problem_has_no_noise_and_no_warning(simulation):
    result = simulation(noise=None, samples=1, field=lambda x: 0 * x[0])
    assert result.summary()["noise"] == {"modes": 0, "eigenvalues": []}
    assert result.quantile("energy", 0.5).interval == result.moment("energy", 2).interval == (1, 1)
    assert simulation(samples=1).quantile("energy", 0.5).interval == (-np.inf, np.inf)


def test_notebook_display_keeps_names_as_text(simulation):
    assert "&lt;b&gt;" in simulation(name="<b>")._repr_html_()
