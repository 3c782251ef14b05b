"""What a scheme is, and what it may declare about itself."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from spdefenics.blocks.block import Operation
from spdefenics.model.settings import Settings


class Scheme(Protocol):
    """A way to step in time. It knows no mesh, no term and no random number.

    It may have any of the `Traits` as an attribute.
    """

    def bind(self, s: Any, k: float) -> list[Operation]:
        """Return the operations that take the `System` s one step of size k further."""


class Roughness(NamedTuple):
    """`regularity` is the least β* of the noises: infinite for smooth or truncated ones.

    It is `multiplicative` if a factor depends on an unknown. `present` says that there is noise.
    """

    regularity: float
    multiplicative: bool
    present: bool = True


class Orders(NamedTuple):
    """The error of a path falls like k^strong, and that of a smooth mean like k^weak."""

    strong: float
    weak: float


def first_order(noise: Roughness) -> Orders:
    """Return the orders of Euler's scheme."""
    strong = min(noise.regularity / 2, 0.5 if noise.multiplicative else 1.0)
    return Orders(strong, min(noise.regularity, 1.0))


class Traits(NamedTuple):
    """All that other code knows of a scheme. The defaults are safe for any.

    Attributes:
        orders: Returns the strong and the weak order in k, for a noise.
        memoryless: No scratch state outlives a step, so checkpoints hold none.
        ends_with_full_solve: A step ends by solving with the whole operator, so linear lines
            without dt hold after it.
        accountable: Outflow can follow it, although it has operations that `System` did not bind.
        damps: Diffusion takes a backward Euler step, which drains short waves.
        explicit_transport: b and c are explicit, which limits the step.
        keeps_variances: A linear equation's stationary covariance is exact at any step.
        can_be_bounded: It takes g at the old state when its increments are matched to bounds.
        guarded: Unless a run is plain, the guard checks its steps, so that none is too long.
        corrects_drift: The drift has the order 2, as a limited flow needs.
        matrices: How many copies of a varying operator a step holds.
    """

    orders: Callable[[Roughness], tuple[float, float]] = first_order
    memoryless: bool = False
    ends_with_full_solve: bool = False
    accountable: bool = False
    damps: bool = False
    explicit_transport: bool = False
    keeps_variances: bool = False
    can_be_bounded: bool = False
    guarded: bool = False
    corrects_drift: bool = False
    matrices: int = 1


def traits_of(scheme: object) -> Traits:
    """Return what a scheme declares, with the defaults for the rest."""
    declared = (name for name in Traits._fields if hasattr(scheme, name))
    return Traits(**{name: getattr(scheme, name) for name in declared})


def is_guarded(settings: Settings, scheme: object) -> bool:
    """Say whether samples take the robust step where they need it. Stated taming is obeyed."""
    return traits_of(scheme).guarded and not (settings.plain or settings.taming)


def orders_of(scheme: object, noise: Roughness) -> Orders:
    """Return a scheme's orders for a noise."""
    return Orders(*traits_of(scheme).orders(noise))
