"""Random inputs as they are stated: numbers and fields that are drawn once for each sample."""

from collections.abc import Collection, Mapping
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.expressions.reader import new_name
from spdefenics.model.noise import Noise
from spdefenics.model.noises.kinds import KINDS, read_noise
from spdefenics.model.noises.law import Law
from spdefenics.runtime.errors import InputError

INITIAL = "xi"  # the name of the field that `initial_noise` states


def read_random(
    stated: Any,
    initial_noise: Any,
    domain: Domain,
    parameters: Mapping[str, float],
    taken: Collection[str],
) -> dict[str, Noise]:
    """Return the random inputs by name. `taken` are the names that mean something else."""
    inputs = {}
    if initial_noise is not None:
        inputs[INITIAL] = read_noise("initial_noise", initial_noise, domain, parameters)
    for name, value in values.table("random", {} if stated is None else stated).items():
        key = f"random.{name}"
        if not isinstance(value, Mapping | Noise) and not _is_law(value):
            raise values.wrong(
                key,
                value,
                'a table under [random.NAME], such as {kind = "uniform", low = 0, high = 1}, a '
                "noise, or a frozen scipy.stats law",
            )
        if name != INITIAL or INITIAL in inputs:
            name = new_name(key, name, [*taken, *parameters, *inputs])
        if _is_law(value) or _names_a_law(value):
            inputs[name] = Law.read(key, value, parameters)
        else:
            inputs[name] = read_noise(key, value, domain, parameters)
    return inputs


def check_used(random: Mapping[str, Noise], used: Collection[str]) -> None:
    """Refuse an initial noise that nothing uses, and xi with no covariance."""
    if INITIAL in random and random[INITIAL].key == "initial_noise" and INITIAL not in used:
        raise InputError(
            'initial_noise: equation.u0 does not use it. Call it xi there, as in u0 = "0.1*xi".'
        )


def _is_law(value: Any) -> bool:
    return hasattr(value, "ppf") or hasattr(value, "icdf")


def _names_a_law(value: Any) -> bool:
    if not isinstance(value, Mapping):
        return False
    table = {str(key).lower(): option for key, option in value.items()}
    if "kind" not in table:
        return not table.keys().isdisjoint({"low", "high", "mean", "std"})
    return not values.find(str(table["kind"]).replace("é", "e"), KINDS)
