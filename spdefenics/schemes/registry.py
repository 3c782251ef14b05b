"""The schemes by name, and how a user's own is told from any other."""

from typing import Any

from spdefenics.model import values
from spdefenics.model.coefficient import PYTHON_MARK
from spdefenics.model.digest import digest_object
from spdefenics.runtime.errors import InputError
from spdefenics.schemes.crank_nicolson import CrankNicolson
from spdefenics.schemes.euler import Euler
from spdefenics.schemes.exponential import Exponential
from spdefenics.schemes.imex_euler import ImexEuler
from spdefenics.schemes.midpoint import Midpoint
from spdefenics.schemes.milstein import Milstein
from spdefenics.stepping.scheme import Scheme, Traits, traits_of

SCHEMES: dict[str, Scheme] = {
    "euler": Euler(),
    "imex-euler": ImexEuler(),
    "crank-nicolson": CrankNicolson(),
    "milstein": Milstein(),
    "exponential": Exponential(),
    "midpoint": Midpoint(),
}


def traits_by_name(name: Any) -> Traits:
    """Return the traits of the scheme that a setting or a record names; any other has defaults."""
    return traits_of(SCHEMES.get(name) if isinstance(name, str) else None)


def named_scheme(key: str, stated: Any) -> tuple[str, Scheme]:
    """Return the name under which a scheme is recorded, and the scheme."""
    if isinstance(stated, str):
        if stated.startswith(PYTHON_MARK):
            raise InputError(
                f"{key} was a Python object, which a saved result cannot hold. Pass it again, "
                "as scheme=."
            )
        name = values.choice(key, stated, [*SCHEMES, "auto"])
        name = "euler" if name == "auto" else name  # converge makes no choice
        return name, SCHEMES[name]
    if isinstance(stated, type) or not callable(getattr(stated, "bind", None)):
        raise values.wrong(key, stated, "a scheme's name, or an object with a method bind(s, k)")
    return f"{PYTHON_MARK}scheme {type(stated).__name__} {digest_object(stated)}>", stated
