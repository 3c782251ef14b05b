"""What every term offers. A term knows no scheme and holds no array."""

from typing import Literal, Protocol

import ufl

from spdefenics.fem.symbols import Symbols

type Role = Literal["mass", "stiffness", "transport", "drift", "noise", "iterated noise"]

LINEAR: tuple[Role, ...] = ("mass", "stiffness", "transport")


class Term(Protocol):
    """One summand of  mass(du) + [stiffness(u) + transport(u)] dt = drift dt + noise.

    The `LINEAR` roles become matrices. They act on `symbols.w`, of any unknown, and so may couple
    several. The others read `symbols.u`.
    """

    @property
    def role(self) -> Role: ...

    @property
    def unknown(self) -> str:
        """The unknown in whose equation it stands."""

    @property
    def key(self) -> str:
        """Where the user stated it, for messages."""

    def form(self, s: Symbols) -> ufl.Form:
        """Return the term, tested with `s.v`."""
