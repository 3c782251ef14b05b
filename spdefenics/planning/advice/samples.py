"""Error bars that are too sure: a heavy tail, or an event that the samples hardly saw."""

from collections.abc import Iterator

from spdefenics.blocks.block import Array
from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.observable import Observable
from spdefenics.sampling import reliability
from spdefenics.sampling.reliability import Flaw


def flaw_of(
    observable: Observable, samples: Array, count: int | None = None, carriers: float | None = None
) -> Flaw | None:
    """Say why a random problem's observable has no sound standard error, as `reliability.flaw`."""
    found = reliability.flaw(samples, count=count, whole=carriers)
    return None if found in ("never seen", "rare event") and _may_be_pinned(observable) else found


def about_samples(name: str, flaw: Flaw, count: int) -> str:
    """Return the warning for an observable with a flaw."""
    if flaw == "never seen":
        return (
            f"observe.{name}: all {count:,} samples gave the same value, so it has no error bar. "
            "If it waits for a rare event, that may still have a chance of up to "
            f"{reliability.chance_of_the_unseen(count):.2g}. Raise run.samples."
        )
    if flaw == "rare event":
        return (
            f"observe.{name}: its mean rests on a rare event, which {count:,} samples saw too "
            "seldom for a standard error. Raise run.samples until ten or more see it."
        )
    return (
        f"observe.{name}: its tail is too heavy for {count:,} samples. A few dominate, so the true "
        "mean may lie many standard errors away. Raise run.samples a hundredfold, or use its "
        "quantiles or its logarithm."
    )


def about_errors(errors: Array, count: int) -> Iterator[str]:
    """Yield a warning if a level's strong error rests on a few of its samples.

    Levels share their large samples, so rates bear a heavier tail than means do: hence the root.
    """
    if reliability.flaw(errors**0.5, count=count) in ("heavy tail", "rare event"):
        yield (
            f"A few of the {count:,} paths dominate the errors, so these may lie many standard "
            "errors from the true ones, and the rates too. Raise run.samples, or shorten T."
        )


def _may_be_pinned(observable: Observable) -> bool:
    """Say whether data can fix it, as Dirichlet values or u0 fix the least value of an unknown."""
    table = observable.table()
    stated = [each for each in table.values() if isinstance(each, Coefficient)]
    if "max" in table or "min" in table:
        return all(each.uses == {str(each.identity)} for each in stated)
    return "at" in table or any(each.uses <= {"x", "t", "data"} for each in stated)
