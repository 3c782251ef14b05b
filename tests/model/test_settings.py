import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings, parse_settings
from spdefenics.runtime.errors import InputError

PROBLEM = Problem(Domain.interval(2), T=0.3)


def test_values_are_read_as_people_write_them():
    assert parse_settings(
        PROBLEM,
        Steps="2^10",
        samples=1e3,
        seed=str(2**60 + 1),
        refine=np.int64(1),
        scheme="imex-euler",
        taming="True",
        block_width=None,
        times=np.array([0.1 + 0.2, 0, 0.3]),
        petsc_options={"-ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_monitor": None, "ksp_view": False},
    ) == Settings(
        steps=1024,
        samples=1000,
        seed=2**60 + 1,
        refine=1,
        scheme="imex-euler",
        taming=True,
        times=(0, 0.3),
        petsc_options={
            "ksp_type": "cg",
            "ksp_rtol": "1e-09",
            "ksp_monitor": None,
            "ksp_view": "false",
        },
    )


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("steps", 0, "1 or more"),
        ("steps", 2.5, "whole number"),
        ("steps", True, "a number"),
        ("steps", "1,000", "commas"),
        ("samples", 1e300, "at most"),
        ("sample", 1, "'samples'"),
        ("seed", -1, "0 or more"),
        ("degree", 3, "at most 2"),
        ("supg", 1, "true or false"),
        ("block_width", 12, "8, 16"),
        ("memory_gb", 0, "above 0"),
        ("times", [0.1, 0.31], "T = 0.3"),
        ("times", [], "at least one"),
        ("petsc_options", "-ksp_type cg", "a table"),
    ],
)
def test_refusals(key, value, message):
    with pytest.raises(InputError, match=rf"^run\.{key}: .*{message}"):
        parse_settings(PROBLEM, **{"steps": 1, key: value})


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_in_quotes_is_the_same_number(value):
    assert values.number("key", f" {value!r} ".replace("-", "−").upper()) == value
