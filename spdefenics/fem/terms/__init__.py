"""The terms of an equation in UFL, one kind a file: the only statement of its mathematics."""
