"""A grid that varies in time, averaged over each step before it is integrated over the cells."""

from dataclasses import replace

import numpy as np
from ufl import classes

from spdefenics.blocks.block import Array
from spdefenics.fem.lookup import Lookup
from spdefenics.fem.step_means import is_affine
from spdefenics.model.expressions.formula import Formula


def with_mean_grid(formula: Formula, times: Array) -> Formula | None:
    """Return a formula that has, at t = n, the mean over the span `times[n]`, if only a measured
    grid that is a factor of it varies in time. That grid's own slices are then averaged."""
    if formula.head is classes.Product:
        varying, fixed = sorted(formula.operands, key=lambda factor: "t" not in factor.sources)
        mean = None if "t" in fixed.sources else with_mean_grid(varying, times)
        return mean and Formula(classes.Product, (mean, fixed), formula.inputs)
    if not isinstance(formula.head, Lookup):
        return None
    table, (time, *others) = formula.head.table, formula.operands
    if time.sources != {"t"} or not is_affine(time) or any("t" in x.sources for x in others):
        return None
    places, slices = np.ix_(*table.ticks[1:]), []
    for start, end in np.sort(time(lambda _: times)):
        cuts = np.unique(np.clip(np.hstack([start, formula.head.breaks[0], end]), start, end))
        pieces = zip(np.diff(cuts) / (end - start), (cuts[1:] + cuts[:-1]) / 2, strict=True)
        slices.append(sum(share * table(middle, *places) for share, middle in pieces))
    ticks = np.arange(len(times) + 1.0), *table.ticks[1:]
    means = Lookup(replace(table, ticks=ticks, values=np.array([*slices, slices[-1]])))
    (t,) = time.inputs
    return Formula(means, (Formula(t, (), time.inputs), *others), formula.inputs)
