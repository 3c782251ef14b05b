"""The one time loop, and what a scheme is given to build a step from."""
