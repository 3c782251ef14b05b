"""Which data jump, by a test such as x < 1 or t > 2."""

from spdefenics.model.problem import Problem


def switches(problem: Problem) -> set[str]:
    """Return which of "t", "x" and "u" some coefficient of a step holds a test of."""
    starts = {id(piece.u0) for each in problem.equations.values() for piece in each.pieces}
    stated = (each for equation in problem.equations.values() for each in equation.coefficients)
    return {name for each in stated if id(each) not in starts for name in each.tested}
