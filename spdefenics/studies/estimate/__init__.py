"""An expectation to a tolerance."""
