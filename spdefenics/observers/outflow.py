"""`{ outflow = "left" }`."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from spdefenics.blocks.block import Array
from spdefenics.model import values
from spdefenics.model.groups import Part, group_name
from spdefenics.observers.observable import Entry, Measure, Observable
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.ledger import Wall, follow_losses, steady_loss


@dataclass(frozen=True)
class Outflow(Observable):
    """The rate at which an unknown's line loses through some boundaries, by diffusion and flow.

    For a line with dt it is the mean over the last step, and 0 at the start. If `cumulative`, it
    is all that has left so far. A boundary None is the whole.
    """

    key: str
    boundaries: tuple[str | None, ...]
    unknown: str
    cumulative: bool

    options: ClassVar = {"outflow": ("of", "cumulative")}

    @classmethod
    def read(cls, entry: Entry) -> Self:
        problem, unknown = entry.problem, entry.unknown()
        if (cumulative := entry.flag("cumulative")) and unknown in problem.static_unknowns:
            raise InputError(
                f"{entry.key}.cumulative: the line of {unknown} has no dt, and so only a rate. "
                "Take a time_average of that."
            )
        names = [*problem.domain.boundary_names, *problem.domain.interface_names]
        groups = {
            None
            if values.find(str(name), ["all"]) and not values.find("all", names)
            else group_name(entry.where, problem.domain, "boundary", name, inner=True)
            for name in values.items(entry.where, entry.value)
        }
        return cls(entry.key, tuple(sorted(groups, key=str)), unknown, cumulative)

    def table(self) -> dict[str, Any]:
        names = [name or "all" for name in self.boundaries]
        return {"outflow": names, "of": self.unknown, "cumulative": self.cumulative or None}

    def bind(self, probe: Probe) -> Measure:
        s, wall = probe.level.system, Wall(tuple(Part("boundary", n, ()) for n in self.boundaries))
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
