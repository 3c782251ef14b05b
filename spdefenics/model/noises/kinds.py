"""The kinds of noise by name, and reading one from its table."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.noise import Noise, is_infinite, option_names
from spdefenics.model.noises.kernel import KernelNoise
from spdefenics.model.noises.matern import MaternNoise
from spdefenics.model.noises.simple import PoissonNoise, ScalarNoise
from spdefenics.model.noises.spectral import SpectralNoise
from spdefenics.runtime.errors import InputError

KINDS: dict[str, type[Noise]] = {
    kind.kind: kind for kind in (SpectralNoise, MaternNoise, KernelNoise, ScalarNoise, PoissonNoise)
}


def read_noise(
    key: str,
    value: Any,
    domain: Domain,
    parameters: Mapping[str, float],
    *,
    allow_vector: bool = False,
) -> Noise:
    """Return a noise, or a problem file's table for one, checked and placed under `key`."""
    if not isinstance(value, Noise):
        if not isinstance(value, Mapping):
            raise values.wrong(key, value, "a noise such as SpectralNoise(r=1.5), or its table")
        value = _from_table(key, value, parameters)
    if value.vector and not allow_vector:
        raise InputError(
            f"{key}.vector: this noise must be a scalar. Leave vector out; only a term of "
            "equation.pde, such as div(dW), takes a vector."
        )
    return value.placed(key, domain, parameters)


def _from_table(key: str, table: Mapping[str, Any], parameters: Mapping[str, float]) -> Noise:
    owners = {name: kind for kind in KINDS.values() for name in option_names(kind)}
    options = values.table(key, table, ["kind", *owners])
    written = options.pop("kind", "spectral")
    if isinstance(written, str):
        written = written.lower().replace("é", "e")
        if "white" in written:
            raise InputError(f"{key}.kind: white noise is spectral. Write r = 0 in place of kind.")
    kind = KINDS[values.choice(f"{key}.kind", written, KINDS)]
    for name, value in options.items():
        if name not in option_names(kind):
            raise InputError(
                f"{key}.{name}: {kind.kind} noise has no {name}. Leave it out, or set "
                f'kind = "{owners[name].kind}".'
            )
        if name in kind.numeric and not is_infinite(value):
            where = f"{key}.{name}"
            read = [values.number(where, x, parameters) for x in values.items(where, value)]
            options[name] = read if values.is_list(value) else read[0]
    for option in dataclasses.fields(kind):
        if option.init and option.default is dataclasses.MISSING and option.name not in options:
            raise InputError(f"{key}.{option.name}: it is missing, and {kind.kind} noise needs it.")
    try:
        return kind(**options)
    except InputError as error:
        raise InputError(key + str(error).removeprefix("noise")) from None
