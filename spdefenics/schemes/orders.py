"""A scheme's orders in the step k, which depend on the noise."""

from typing import Any, NamedTuple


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


def orders_of(scheme: Any, noise: Roughness) -> Orders:
    """Return a scheme's orders. One that states none is taken to have Euler's."""
    return Orders(*getattr(scheme, "orders", first_order)(noise))
