"""Commands and problem files."""
