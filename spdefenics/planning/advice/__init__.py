"""The warnings that a run earns, one check a file. A check takes a `Case` and yields `RunWarning`s.

A study reaches them through `planning/review.py`.
"""

from collections.abc import Callable, Iterator

from spdefenics.planning.advice.case import Case, RunWarning
from spdefenics.planning.advice.convection import about_convection
from spdefenics.planning.advice.growth import about_growth
from spdefenics.planning.advice.noise import about_noises
from spdefenics.planning.advice.pilot import about_paths
from spdefenics.planning.advice.sampled import about_data
from spdefenics.planning.advice.statement import about_statement
from spdefenics.planning.advice.varying import about_varying
from spdefenics.planning.advice.walls import about_walls
from spdefenics.planning.advice.waves import about_waves

type Check = Callable[[Case], Iterator[RunWarning]]

OF_PROBLEM: tuple[Check, ...] = (about_statement, about_walls, about_noises)
OF_DATA: tuple[Check, ...] = (about_data,)
OF_STEPS: tuple[Check, ...] = (
    about_convection,
    about_growth,
    about_varying,
    about_waves,
    about_paths,
)
CHECKS = (*OF_PROBLEM, *OF_DATA, *OF_STEPS)
