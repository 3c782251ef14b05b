"""Shapes, mesh files and refinement."""
