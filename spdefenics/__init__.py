"""Stochastic PDEs on real domains with FEniCSx."""

__version__ = "1.0.0"
