"""The warnings about what a user has stated, one check a file. A check takes a `Case`.

A study reaches them through `planning/review.py`.
"""

from collections.abc import Callable, Iterator

from spdefenics.planning.advice.case import Case
from spdefenics.planning.advice.convection import about_convection
from spdefenics.planning.advice.noise import about_noises
from spdefenics.planning.advice.statement import about_statement
from spdefenics.planning.advice.walls import about_walls

type Check = Callable[[Case], Iterator[str]]

CHECKS: tuple[Check, ...] = (about_statement, about_walls, about_noises, about_convection)
