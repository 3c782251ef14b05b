"""Warnings that a run earns, one check a file."""

from spdefenics.planning.advice.coefficients import about_coefficients
from spdefenics.planning.advice.instability import about_stability
from spdefenics.planning.advice.noise import about_noise, require_meaning
from spdefenics.planning.advice.overshoot import about_start
from spdefenics.planning.advice.regions import about_statement
from spdefenics.planning.advice.samples import about_samples, flaw_of
from spdefenics.planning.advice.unseen import about_profiles

__all__ = [
    "about_coefficients",
    "about_noise",
    "about_profiles",
    "about_samples",
    "about_stability",
    "about_start",
    "about_statement",
    "flaw_of",
    "require_meaning",
]

NOTABLE_ERROR = 0.02
