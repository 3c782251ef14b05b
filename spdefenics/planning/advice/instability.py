"""Steps that amplify disturbances."""

from collections.abc import Iterator

from spdefenics.blocks.block import Array
from spdefenics.stepping.level import Level
from spdefenics.stepping.stability import amplification


def about_stability(level: Level, state: Array) -> Iterator[str]:
    """Yield a warning if the steps are unstable at `state[unknown, dof]`, or far too long."""
    if not -1 <= (factor := amplification(level, state)) <= 2:
        yield (
            f"The steps are too long: the last multiplies a disturbance by {factor:.3g}, so the "
            "numbers are not to be trusted. Take more steps. A linear decay in f or in a flux is "
            "stable with any step if it is stated as c or as robin."
        )
