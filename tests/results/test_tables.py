import csv
import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdefenics.results.tables import Measured, Tabular

quick = settings(derandomize=True, deadline=None, max_examples=100)


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (1.23456, 0.0999, "1.23 ± 0.10"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (1.2342e-7, 2.1e-9, "(1.234 ± 0.021)e-07"),
        (123456.0, 2345.0, "(1.235 ± 0.023)e+05"),
        (0.25, 0.0, "0.25 ± 0"),
        (0.25, math.nan, "0.25 ± ?"),
        (math.nan, math.nan, "–"),
    ],
)
def test_numbers_are_shown_to_the_errors_second_digit(value, stderr, text):
    assert str(Measured(value, stderr)) == text


@quick
@given(st.floats(-1e3, 1e3), st.floats(1e-6, 1e3), st.integers(-200, 200))
def test_shown_numbers_read_back_within_a_twentieth_of_the_error(value, stderr, power):
    value, stderr = value * 10.0**power, stderr * 10.0**power
    shown = re.fullmatch(r"\(?(\S+) ± ([\d.]+)\)?(e\S+)?", str(Measured(value, stderr)))
    read = [float(shown[group] + (shown[3] or "")) for group in (1, 2)]
    assert read == pytest.approx([value, stderr], rel=0, abs=0.051 * stderr)


def test_wide_letters_keep_columns_aligned():
    assert Tabular(["name", "n"], [["能量", 1000], ["e", 2]]).text().splitlines() == [
        "name      n",
        "────  ─────",
        "能量  1,000",
        "e         2",
    ]


@quick
@given(st.text())
def test_any_name_stays_on_its_line_and_in_its_column(name):
    table = Tabular(["name", "n"], [[name + "\x1b[2J\n&", 1]])
    assert table.text().count("\n") == 2
    assert "\x1b" not in table.text()
    assert len(re.findall(r"(?<!\\)&", table.latex())) == 2


def test_latex_escapes_names_and_typesets_numbers():
    row = [r"[\alpha_1] 5% $", Measured(1.5e-7, 2e-8), 1000]
    assert Tabular(["a", "b", "c"], [row]).latex().splitlines()[4] == (
        r"{[}\textbackslash{}alpha\_1{]} 5\% \$ & $(1.50 \pm 0.20) \times 10^{-7}$ & $1\,000$ \\"
    )


def test_csv_keeps_numbers_exact_and_formulas_as_text(tmp_path):
    names = ["=1+1", "-u", " @x", "+1", "a;=2", 'a,"b"', "é"]
    Tabular(names, [[-1 / 3] * 7]).write_csv(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        header, row = csv.reader(file)
    assert header == ["'=1+1", "'-u", "' @x", "'+1", "a;'=2", 'a,"b"', "é"]
    assert float(row[0]) == -1 / 3
