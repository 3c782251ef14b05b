"""Mesh files: one reader for each format, each of which gives `Elements`."""
