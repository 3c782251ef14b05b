"""What the tests of coefficients share."""

import spdefenics as spde
from spdefenics.model.scope import bind


def coefficient(domain, role, value, **stated):
    """Return `value` as a problem reads it for one letter."""
    problem = spde.Problem(domain, **{role: value}, **stated)
    return problem.vocabulary.coefficient(f"equation.{role}", value, role)


def bound(stated, domain, t=None, adopt=None, **unknowns):
    """Return a coefficient on a domain's mesh."""
    named = {"t": t, **unknowns}
    return bind(
        stated.expression, domain.mesh, lambda f: named[f.name] if f.name in named else adopt(f), {}
    )
