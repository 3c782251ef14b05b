"""Errors and rates against a reference on the same paths."""
