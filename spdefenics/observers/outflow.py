"""`{ outflow = "left" }`."""

from typing import ClassVar

from spdefenics.blocks.block import Array
from spdefenics.model import values
from spdefenics.model.groups import Subset, group_name
from spdefenics.observers.observable import Entry, Measure, Observable
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.ledger import Wall, follow_losses, steady_loss


class Outflow(Observable):
    """The rate at which an unknown's line loses through some boundaries, by diffusion and flow.

    For a line with dt it is the mean over the last step, and 0 at the start. If `cumulative`, it
    is all that has left so far.
    """

    options: ClassVar = {"outflow": ("of", "cumulative")}

    def __init__(self, entry: Entry) -> None:
        self.key, self.unknown, domain = entry.key, entry.unknown(), entry.problem.domain
        self.cumulative = entry.flag("cumulative")
        if self.cumulative and self.unknown in entry.problem.static_unknowns:
            raise InputError(
                f"{self.key}.cumulative: the line of {self.unknown} has no dt, and so only a rate. "
                "Take a time_average of that."
            )
        is_taken = values.find("all", [*domain.boundary_names, *domain.interface_names])
        groups = {
            None  # the whole boundary
            if values.find(str(name), ["all"]) and not is_taken
            else group_name(entry.where, domain, "boundary", name, inner=True)
            for name in values.items(entry.where, entry.value)
        }
        self.wall = Wall(tuple(Subset("boundary", name, ()) for name in sorted(groups, key=str)))
        names = [name or "all" for name in sorted(groups, key=str)]
        self.stated = {"outflow": names, "of": self.unknown, "cumulative": self.cumulative or None}

    def bind(self, probe: Probe) -> Measure:
        s, wall = probe.level.system, self.wall
        if self.unknown in s.problem.static_unknowns:
            return steady_loss(s, self.unknown, wall)
        if not probe.level.is_accountable:
            raise InputError(
                f"{self.key}: outflow follows the scheme's s.load and s.solver, and run.scheme has "
                "other operations too. If none of those moves values from one state to another, "
                "give it accountable = True."
            )
        lost, before = probe.state(1 + len(s.scratches)), probe.state()
        follow_losses(s, self.unknown, wall, lost)

        def rate(t: float) -> Array:
            change, before[:] = lost[0] - before, lost[0]
            return before if self.cumulative else change / probe.k

        return rate

    def weak_order(self, beta: float, degree: int) -> float:
        """By the balance it equals a volume integral, so it has the order of one."""
        return min(2 * beta, 2.0)
