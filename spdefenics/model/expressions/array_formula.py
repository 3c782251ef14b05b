"""Text that is only ever evaluated on arrays, as a noise's kernel or spectrum is."""

from collections.abc import Iterable, Mapping
from typing import Any

import basix.ufl

from spdefenics.model.digest import digest_ufl
from spdefenics.model.expressions.formula import Translator
from spdefenics.model.expressions.reader import Names, read_scalar
from spdefenics.model.expressions.safeguards import in_floats, keeping_nan
from spdefenics.model.placeholders import Placeholders


class ArrayFormula:
    """A scalar expression in some `variables`. `digest` is the same for every spelling of it."""

    def __init__(
        self, key: str, text: str, parameters: Mapping[str, float], variables: Iterable[str]
    ) -> None:
        line = basix.ufl.element("Lagrange", "interval", 1, shape=(1,))  # a symbol needs some mesh
        symbols = Placeholders(line, variables, {}, {}).u
        expression = in_floats(read_scalar(key, text, Names(parameters, symbols)))
        self.digest, self._formula = digest_ufl(expression), Translator()(keeping_nan(expression))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Return its values, given the variables' by name."""
        return self._formula.at(values)
