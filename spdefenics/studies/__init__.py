"""The studies: simulate, converge, estimate and check."""
