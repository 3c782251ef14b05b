"""Linear solvers for whole blocks."""
