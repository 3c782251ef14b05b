import pytest

from spdefenics.observers.kinds import parse_observables
from spdefenics.planning import advice
from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup


@pytest.fixture
def warnings_of():
    """Return what some checks say of a problem. Those of the data compile no step."""

    def of(problem, checks=advice.CHECKS, observe=None, **run):
        setup = Setup(problem, {"scheme": "euler"} | run)
        _, resolution = setup.finest(Needs(samples=8))
        return setup.review.check(resolution, parse_observables(problem, observe), checks)

    return of
