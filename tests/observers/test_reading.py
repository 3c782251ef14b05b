import json

import pytest

import spdefenics as spde
from spdefenics.domain.domain import Domain
from spdefenics.model.canonical import canonical
from spdefenics.model.problem import Problem
from spdefenics.observers.kinds import describe_observables, parse_observables
from spdefenics.observers.observable import Threshold
from spdefenics.runtime.errors import InputError

PROBLEM = Problem(Domain.square(2), unknowns=["u", "v"], parameters={"limit": 0.5})


def test_each_kind():
    parsed = parse_observables(
        PROBLEM,
        {
            "flip": {"first_passage": "peak", "below": "-limit"},
            "Energy": lambda v: v**2,
            "outflow": {"integral": "grad(u)[0]", "boundary": 2},
            "corner": {"at": [1, "limit"], "of": "v"},
            "Peak": {"min": "u + v", "running": True},
            "risk": {"probability": "u", "above": 2},
        },
    )
    assert list(parsed) == ["flip", "Energy", "outflow", "corner", "Peak", "risk"]
    assert (parsed["flip"].watched, parsed["flip"].threshold) == ("Peak", Threshold(-0.5, -1))
    assert parsed["Energy"].integrand.reads.unknowns == {"v"}
    assert (parsed["outflow"].boundary, parsed["outflow"].region) == ("right", None)
    assert (parsed["corner"].point, parsed["corner"].unknown) == ((1, 0.5), "v")
    assert (parsed["Peak"].sign, parsed["Peak"].running) == (-1, True)
    assert parsed["risk"].threshold == Threshold(2, 1)
    described = describe_observables(parsed)
    assert json.loads(json.dumps(described)) == described
    assert described["outflow"] == {"integral": "grad(u)[0]", "boundary": "right"}


def test_descriptions_follow_meaning():
    def describe(entry):
        described = describe_observables(parse_observables(PROBLEM, {"e": entry}))
        return canonical(PROBLEM.describe(), PROBLEM.unknowns, PROBLEM.domain, described)

    assert describe("u**2") == describe({"Integral": "U^2"}) != describe("v**2")
    assert describe({"max": "u"}) != describe({"min": "u"})


@pytest.mark.parametrize(("name", "shape"), [("v", "map"), ("x", "map"), ("E", "number")])
def test_a_probability_is_of_the_problems_own_names_first(name, shape):
    parsed = parse_observables(PROBLEM, {name: "u", "p": {"probability": name, "above": 1}})
    assert parsed["p"].shape == shape


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({}, ": give exactly one"),
        ({"max": "u", "min": "u"}, ": .*max and min"),
        ({"integrl": "u"}, r"\.integrl: .*'integral'"),
        ({"integral": "u", "running": True}, r"\.running: .*does not go"),
        ({"integral": "u", "boundary": "top", "region": 1}, ": .*region and boundary"),
        ({"integral": "u", "boundary": "tpo"}, r"\.boundary: .*'top'"),
        ({"at": [0.5, 0.5]}, r"\.of: say which"),
        ({"at": [0.5], "of": "u"}, r"\.at: .*2D"),
        ({"at": [0.5, 1.1], "of": "u"}, r"\.at: .*outside"),
        ({"max": "grad(u)[0]"}, r"\.max: .*grad"),
        ({"probability": "u"}, ": .*above, below"),
        ({"first_passage": "e", "above": 1}, r"\.first_passage: .*an integral"),
        ({"first_passage": "other", "above": 1}, r"\.first_passage: .*not known"),
        ({"time_average": "e"}, r"\.time_average: .*does not depend on this one"),
        ({"probability": "e2", "above": 1}, r"\.probability: .*as a field or as an observable"),
        ({"spectrum": "u", "after": 1}, r"\.after: .*no time"),
        ({"correlation": "u", "after": -1}, r"\.after: .*from 0"),
        ({"spectrum": "u", "modes": 1000}, r"\.modes: .*at most 512"),
        ("w", ": .*not known"),
    ],
)
def test_refusals(entry, message):
    with pytest.raises(InputError, match=rf"^observe\.e{message}"):
        parse_observables(PROBLEM, {"e": entry})


def test_an_expression_at_the_nodes_of_a_single_cell():
    problem = spde.Problem(spde.Domain.interval(1), u0=3, boundary={"default": {"flux": 0}})
    result = spde.simulate(
        problem, steps=1, observe={kind: {kind: "2*u"} for kind in ("max", "min")}
    )
    assert [result.samples(kind)[0] for kind in ("max", "min")] == pytest.approx([6, 6])
