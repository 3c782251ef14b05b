"""`sweep`: a grid of parameter values, on common random numbers."""
