"""Noise: its kinds (start at `kind.py`), their fields on a mesh, and their increments in time."""
