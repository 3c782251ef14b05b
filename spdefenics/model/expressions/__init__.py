"""Expressions: from what a user writes, as text or as a function, to UFL."""
