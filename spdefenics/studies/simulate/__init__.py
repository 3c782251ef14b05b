"""Monte Carlo statistics at one resolution."""
