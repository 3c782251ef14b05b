"""Growth from a negative c or robin. Too long an implicit step hides it, and seems stable."""

from collections.abc import Iterator

import numpy as np

from spdefenics.fem.formula import Input
from spdefenics.planning.advice.case import Case, Doubt

NOTABLE_GROWTH = 0.5  # in a step


def about_growth(case: Case) -> Iterator[Doubt]:
    """Doubt steps that are longer than the time in which the operator can make u grow."""
    for key, rate in growth_rates(case).items():
        if case.k * rate > NOTABLE_GROWTH:
            yield Doubt(
                f"{key}: being negative, it can make the solution grow like exp({rate:.3g} t), and "
                f"a step of {case.k:.3g} cannot follow that growth. Take more steps.",
                "steps",
            )


@np.errstate(all="ignore")
def growth_rates(case: Case) -> dict[str, float]:
    """Return, by key, about the fastest growth that the operator's reactions allow."""
    mesh, rates = case.mesh, {}
    for each in mesh.of_role("stiffness", "transport"):
        own = dict.fromkeys(map(Input, (mesh.symbols.v, mesh.symbols.w[each.unknown])), 1.0)
        evolves = case.problem.equations[each.unknown].evolves
        if not (evolves and own.keys() <= each.formula.inputs):
            continue
        sites = each.sites
        gain = np.maximum(-np.nan_to_num(mesh.value(each, given=own, sites=sites)), 0)
        if sites.on_boundary and gain.any():
            # A layer at the wall grows like robin²/a, and a body that is thinner grows as a whole.
            a = mesh.diffusivity(each.unknown, sites, sites.normals)
            layer = np.where(a > 0, gain**2 / a, 0)
            gain = layer + gain @ sites.volumes / mesh.space.domain.volume
        if gain.any():
            rates[each.key] = max(rates.get(each.key, 0.0), float(gain.max()))
    return rates
