"""Steps in which Dirichlet data jump or pulse. The wall holds their mean for the whole step."""

from spdefenics.blocks.block import Operation
from spdefenics.stepping.binding import Binding, Branch
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.system import System


def with_held_walls(system: DiscreteSystem, k: float, step: list[Operation]) -> list[Operation]:
    """Return a step, or an inner one, that first moves the wall to such a mean, and in the end
    to the data themselves."""
    walls, cursor, clock = system.dirichlet.means, system.cursor, system.loads.clock
    if not ((means := system.loads.symbols.means) and walls.can_be_held):
        return step
    s, steps = System(system, k), means.steps

    def moved(after: float, in_step: bool) -> Operation:
        def is_due() -> bool:
            walls.in_step = in_step
            edge = steps.around(float(clock) + after).edge
            return edge == (-1 if in_step else 1) and walls.is_missed(cursor.step)

        return Branch(is_due, _move(s, after), ())

    return [moved(0.0, True), *step, moved(k, False)]


def _move(s: System, after: float) -> list[Operation]:
    """Bind a step of no length, which outflow follows as it does any other."""
    if not s.problem.static_unknowns:
        rhs = s.scratch()
        return [s.load(s.mass(s.u), rhs), s.solver(s.mass(), rhs, s.u, after=after)]
    dirichlet, u, clock = s.discrete.dirichlet, s.u, s.discrete.loads.clock

    def overwrite() -> None:
        u.block[dirichlet.fixed] = dirichlet.at(float(clock) + after)

    return [Binding([overwrite], u, u, is_a_note=True)]
