"""A gap in a series matters only where the run reads it."""

import random

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdefenics as spde

LINE = spde.Domain.interval(2)
SEALED = {"default": {"flux": 0}}


@pytest.fixture
def problem(tmp_path):
    def problem(text, T, f="q(t)", **options):
        (file := tmp_path / "q.csv").write_text(text)
        return spde.Problem(LINE, f=f, T=T, boundary=SEALED, data={"q": {"file": file, **options}})

    return problem


def ramp(gap, at=4, count=8):
    return "t,q\n" + "".join(f"{t},{gap if t == at else t}\n" for t in range(count))


@pytest.mark.parametrize(
    ("gap", "words"),
    [
        ("", "its value is missing"),
        *((text, f"'{text}' is no number") for text in ("n/a", "NaN", "#DIV/0!")),
        *(
            (code, f"the value {code} marks a gap")
            for code in (-9999, -99.9, -999.25, -32768, 9999)
        ),
    ],
)
def test_a_gap_is_an_error_only_where_it_is_read(problem, gap, words):
    assert not problem(ramp(gap), 3).warnings
    assert not problem(ramp(gap), 2, start=5).warnings
    with pytest.raises(spde.InputError, match=f'line 6: {words}, .* gaps = "skip"'):
        problem(ramp(gap), 3.01)
    assert problem(ramp(gap), 7, gaps="skip").data["q"].content(4.0) == 4


def test_a_run_may_end_at_the_last_value_before_a_gap(problem, tmp_path):
    """Three steps of 0.1 pass 0.3 by rounding."""
    stated = problem("t,q\n-1,\n0,0\n0.3,3\n0.4,\n0.5,1", 3 * 0.1)
    result = spde.simulate(
        stated, steps=30, scheme="crank-nicolson", observe={"I": "u"}, out=tmp_path / "out"
    )
    assert result.samples("I")[0] == pytest.approx(0.45) and not result.warnings
    assert spde.load(tmp_path / "out").path(0).values[0, -1] == pytest.approx(0.45)


def test_no_gap_hides_between_the_times_that_are_tried():
    for generator in map(random.Random, range(20)):
        values = np.ones(100_000)
        values[at := generator.randrange(10, 99_000)] = np.nan
        data = {"q": pd.Series(values)}
        scale = generator.choice([1, 24, 0.1])
        spde.Problem(LINE, f=f"q({scale}*t)", T=(at - 1) / scale, data=data)
        with pytest.raises(spde.InputError, match=f"at {at}: its value is missing"):
            spde.Problem(LINE, f=f"q({scale}*t)", T=99_999 / scale, data=data)


def test_a_gap_that_the_argument_passes_over_is_not_read(problem):
    assert not problem(ramp(""), 100, f="q(mod(t, 3))").warnings
    assert not problem(ramp(""), 4, f="q(where(t < 2, t, t + 3))").warnings
    assert not problem(ramp(""), 3.9, interpolation="previous").warnings


def test_a_reading_that_is_not_a_plain_number_is_never_skipped(problem):
    for text in ("<0.1", "(3.5)", "3.5-"):
        with pytest.raises(spde.InputError, match=r"line 6: .* Write it as a plain number"):
            problem(ramp(text), 7, gaps="skip")
        data = {"q": {"values": pd.Series(["1", text, "3"]), "gaps": "skip"}}
        with pytest.raises(spde.InputError, match="Write it as a plain number"):
            spde.Problem(LINE, f="q(t)", data=data)


def test_an_empty_cell_between_spaces_does_not_move_the_next(problem):
    with pytest.raises(spde.InputError, match="line 3: its value is missing"):
        problem("t q wind\n0 1 7\n1   7\n2 1 7\n3 1 7", 2)


def test_codes_can_be_stated_and_are_not_guessed_among_like_values(problem):
    def table(text, **options):
        return problem(text, 1, f=0, **options).data["q"].content

    assert np.isnan(table(ramp(-1), missing=-1).values[4])
    assert np.isnan(table(ramp(-9999), missing=[-1, -2]).values[4])
    assert table(ramp(-9999), missing=[])(4.0) == -9999
    assert table("t,q\n0,-80\n1,-99.9\n2,-20")(1.0) == -99.9
    assert table("t,q\n0,9000\n1,9999\n2,8000")(1.0) == 9999


def test_an_event_between_readings_is_no_gap_but_a_flagged_reading_is(problem):
    text = "t,q,event\n-0.1,,On\n0,1,\n0.25,,Logged\n1,2,\n2,3,\n3,,Failed\n4,5,\n5,6,"
    assert problem(text, 2).data["q"].content.ticks[0].tolist() == [0, 1, 2, 3, 4, 5]
    with pytest.raises(spde.InputError, match="line 7: its value is missing"):
        problem(text, 4)


def test_missing_rows_draw_a_warning_where_they_are_read():
    def warnings(values, T, **options):
        return spde.Problem(LINE, f="q(t)", T=T, data={"q": {"values": values, **options}}).warnings

    holed = pd.Series(1.0, np.delete(np.arange(60), [7, 8, 40, 41, 42]))
    for values in (holed, xr.DataArray(holed, dims="time")):
        (warning,) = warnings(values, 20)
        assert "between t = 6 and 9" in warning
        assert not warnings(values, 6) and not warnings(values, 20, start=9)
        assert not warnings(values, 20, interpolation="linear")
    months = pd.Series(1.0, pd.date_range("2020", periods=30, freq="MS"))
    assert not warnings(months, 800, unit="day")
