import pytest

from spdefenics.observers.kinds import parse_observables
from spdefenics.planning import advice
from spdefenics.planning.plan import make_plan
from spdefenics.studies.setup import Setup


@pytest.fixture
def doubts():
    """Return what some checks say of a problem. Those of the data compile no step."""

    def of(problem, checks=advice.CHECKS, observe=None, **run):
        setup = Setup.checked("simulate", problem, run)
        plan = make_plan(problem, setup.settings, 4e9, refines=[0], modes=setup.modes, samples=8)
        resolution = setup.resolve(0, setup.settings.steps, plan)
        return setup.doubts(resolution, parse_observables(problem, observe), checks)

    return of
