import pytest

from spdefenics.observers.kinds import parse_observables
from spdefenics.planning import advice
from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup


@pytest.fixture
def warnings_of():
    """Return what some checks say of a problem."""

    def of(problem, checks=advice.CHECKS, observe=None, **run):
        setup = Setup(problem, {"scheme": "euler"} | run)
        _, resolution = setup.finest(Needs(samples=8))
        case = setup.review.case(resolution, parse_observables(problem, observe))
        return [warning for about in checks for warning in about(case)]

    return of
