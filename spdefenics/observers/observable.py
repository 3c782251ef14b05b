"""What every kind of observable says about itself. A kind is one subclass, in a file of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import ufl

from spdefenics.blocks.block import Array
from spdefenics.fem.symbols import Symbols
from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.entry import Entry
from spdefenics.observers.totals import Conclusion, Totals

if TYPE_CHECKING:
    from spdefenics.observers.probe import Probe

type Jump = Literal["passage", "test"] | None
type Measure = Callable[[float], Any]


class Observable(ABC):
    """Something to measure along each path.

    Attributes:
        options: By each key that names this kind in [observe], the options that go with it.
        shape: What a sample gives: a number, whether an event holds at each node, or a curve.
            A curve's numbers come from its keepsake alone.
        is_passage: Whether it is the time of an event, and so inf until that happens.
        is_event: Whether it is 1 or 0, so that its mean is a probability.
        can_be_shared: Whether it is right where ranks share the mesh, and each has some nodes.
    """

    options: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    shape: ClassVar[Literal["number", "map", "curve"]] = "number"
    is_passage: ClassVar[bool] = False
    is_event: ClassVar[bool] = False
    can_be_shared: ClassVar[bool] = False

    @classmethod
    def read(cls, entry: Entry) -> "Observable":
        """Return the observable that an entry with one of the keys of `options` states."""
        raise NotImplementedError

    @abstractmethod
    def table(self) -> dict[str, Any]:
        """Return the entry that states it. An option that is None is left out."""

    @abstractmethod
    def bind(self, probe: "Probe") -> Measure:
        """Return the function of t that measures the probe's block: [sample], or [dof, sample]."""

    @classmethod
    def conclude(cls, totals: Totals) -> Conclusion:
        """Return what follows from all samples, if `bind` gave the probe a keepsake."""
        raise NotImplementedError

    def weak_order(self, beta: float, degree: int) -> float:
        """Return the order in h of its mean's bias, when k shrinks like h².

        β ≤ 2 is the solution's regularity, which is also the strong order. The default is the least
        that any built-in kind has.
        """
        return min(beta, 1.0)

    @property
    def expands(self) -> bool:
        """Whether its mean's bias is a series in h and k, so that it can be extrapolated."""
        return False

    @property
    def jumps(self) -> Jump:
        """By what, if anything, a slight change in a path can change it a lot."""
        return None

    @property
    def latches(self) -> bool:
        """Whether a single moment, such as t = 0, can decide its value for good."""
        return False

    @property
    def uses(self) -> frozenset[str] | None:
        """What it reads, as in `Coefficient.uses`, or None if that is not known."""
        stated = [each.uses for each in self.table().values() if isinstance(each, Coefficient)]
        return frozenset[str]().union(*stated) if stated else None

    @property
    def is_local(self) -> bool:
        """Whether it reads one name alone, in a place where Dirichlet data or u0 may fix it."""
        return False

    def settled(self, own: Array, others: Mapping[str, Array]) -> Any:
        """Say for which samples its value is final, so that it counts even if they fail later."""
        return False

    def cost(self, dofs: float) -> float:
        """Return how many numbers it holds for each sample of a block, beyond a few."""
        return 0

    def integrands(self, symbols: Symbols) -> list[tuple[str, Any, ufl.Measure]]:
        """Return the key, integrand and measure of all that it integrates by quadrature."""
        return []

    def describe(self) -> Any:
        """Return it as it was stated, fit for JSON."""
        return {
            key: value.stated if isinstance(value, Coefficient) else value
            for key, value in self.table().items()
            if value is not None
        }
