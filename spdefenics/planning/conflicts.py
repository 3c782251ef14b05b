"""Which features do not go together. A run is checked against this table once, before any work."""

from collections.abc import Iterable, Iterator, Mapping
from enum import Enum, auto

from spdefenics.planning.advice.noise import needs_trace
from spdefenics.planning.plan import smoothing
from spdefenics.planning.setup import Setup
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import WORLD
from spdefenics.runtime.team import cannot_share
from spdefenics.schemes.registry import SCHEMES, traits_by_name


class Feature(Enum):
    """What a run may have. A study declares the first five, and `_features` finds the rest."""

    NEEDS_EVERY_SAMPLE = auto()
    NEEDS_WHOLE_MESH = auto()
    NEEDS_A_LIMIT = auto()  # of ever finer meshes
    COPIES_PATHS = auto()
    NEEDS_PLAIN_SCHEME = auto()

    CENSORING = auto()
    SHARED_MESH = auto()
    KEEP_FINAL = auto()
    CONSISTENT_MASS = auto()
    UNBOUNDED_SCHEME = auto()
    OWN_SCHEME = auto()
    MEASURES = auto()
    BOUNDS = auto()
    STRATONOVICH = auto()
    NO_NOISE_IN_TIME = auto()
    MULTIPLICATIVE_JUMPS = auto()
    INFINITE_TRACE = auto()
    TOO_ROUGH = auto()
    WHOLE_MESH_NOISE = auto()
    WHOLE_MESH_OBSERVABLE = auto()


type Words = Mapping[str, object]  # what a message says of a feature

_NOT_ON_A_SHARED_MESH = {
    Feature.BOUNDS: "{bounds}",
    Feature.OWN_SCHEME: "a scheme of your own",
    Feature.CENSORING: 'run.failures = "censor"',
    Feature.KEEP_FINAL: "run.keep_final",
    Feature.WHOLE_MESH_NOISE: '{noise.key}.kind = "{noise.kind}"',
    Feature.WHOLE_MESH_OBSERVABLE: "observe.{observable} ({kind})",
}
CONFLICTS = {
    (Feature.NEEDS_EVERY_SAMPLE, Feature.CENSORING): (
        'run.failures: only simulate can "censor"; {study} needs every sample. Set it to "stop".'
    ),
    (Feature.NEEDS_WHOLE_MESH, Feature.SHARED_MESH): (
        "run.ranks_per_sample: only simulate and sample can share a mesh between ranks. Leave it "
        "out for {study}."
    ),
    (Feature.NEEDS_PLAIN_SCHEME, Feature.MEASURES): (
        "run.plain: {study} measures a scheme's plain recursion. Leave this setting out."
    ),
    (Feature.BOUNDS, Feature.UNBOUNDED_SCHEME): (
        "{key}: {scheme} cannot keep {bounds}. Use crank-nicolson, or leave the bounds out."
    ),
    (Feature.BOUNDS, Feature.CONSISTENT_MASS): (
        "{key}: equation.lower and equation.upper need a diagonal mass matrix, so lumping and no "
        "SUPG. Leave this setting out."
    ),
    (Feature.STRATONOVICH, Feature.MULTIPLICATIVE_JUMPS): (
        "equation.calculus: stratonovich has no meaning for {noise.kind} noise whose factor "
        "depends on the unknowns. Use ito, where a jump takes the factor from just before it."
    ),
    (Feature.STRATONOVICH, Feature.INFINITE_TRACE): (
        "equation.calculus: stratonovich needs trace-class noise, {noise.key}.r > {least:g} in "
        "{dim}D. Raise r, fix a number of {noise.key}.modes, or use ito."
    ),
    (Feature.NEEDS_A_LIMIT, Feature.TOO_ROUGH): (
        "{noise.key}.r: in {dim}D noise this rough has no limit to estimate. {remedy}, or fix a "
        "number of {noise.key}.modes."
    ),
    (Feature.COPIES_PATHS, Feature.NO_NOISE_IN_TIME): (
        "{study}: copies of a path part only through noise, and this problem has none that acts "
        "over time. Use simulate, whose first_passage gives the probability too."
    ),
    **{
        (Feature.SHARED_MESH, feature): str(cannot_share(words))
        for feature, words in _NOT_ON_A_SHARED_MESH.items()
    },
}


def refuse_conflicts(
    setup: Setup, study: str, declared: Iterable[Feature], words: Words | None = None
) -> None:
    """Refuse the first pair of features that do not go together.

    The study has `declared` some of them, and gives the `words` for their messages.
    """
    features = dict.fromkeys(declared, words or {}) | dict(reversed(list(_features(setup))))
    for (one, other), message in CONFLICTS.items():
        if one in features and other in features:
            common = {"study": study, "dim": setup.problem.domain.dim}
            raise InputError(message.format_map({**common, **features[one], **features[other]}))
    if WORLD.size % (team := setup.settings.ranks_per_sample):
        ranks = "1 rank" if WORLD.size == 1 else f"{WORLD.size} ranks"
        raise InputError(
            f"run.ranks_per_sample: it is {team}, which does not divide the {ranks} of this run. "
            f"Start it with mpirun -n {team}, or a multiple of that."
        )


def keeps_bounds(scheme: str) -> bool:
    """Say whether the scheme of a name can keep stated bounds."""
    return scheme == "euler" or traits_by_name(scheme).can_be_bounded


def scheme_words(key: str, name: str, scheme: object) -> Words:
    """Return how a message names a scheme that is stated under `key`, and recorded as `name`."""
    return {"key": key, "scheme": name if name in SCHEMES else type(scheme).__name__}


def _features(setup: Setup) -> Iterator[tuple[Feature, Words]]:
    problem, settings, dim = setup.problem, setup.settings, setup.problem.domain.dim
    plain = {
        Feature.CENSORING: settings.failures == "censor",
        Feature.SHARED_MESH: settings.ranks_per_sample > 1,
        Feature.KEEP_FINAL: settings.keep_final,
        Feature.OWN_SCHEME: settings.scheme not in SCHEMES,
        Feature.MEASURES: not settings.plain,
        Feature.STRATONOVICH: problem.calculus == "stratonovich",
        Feature.NO_NOISE_IN_TIME: not problem.drivers,
    }
    yield from ((feature, {}) for feature, is_on in plain.items() if is_on)
    if not keeps_bounds(settings.scheme):
        yield (
            Feature.UNBOUNDED_SCHEME,
            scheme_words("run.scheme", settings.scheme, setup.scheme),
        )
    if settings.supg or not settings.lumped:
        yield Feature.CONSISTENT_MASS, {"key": "run.supg" if settings.supg else "run.lumped"}
    for bounds in problem.stepped_bounds.values():
        yield Feature.BOUNDS, {"bounds": bounds.key(0)}

    for name, noise in setup.resolver.noises.items():
        is_cut, beta = isinstance(noise.modes, int), noise.regularity(dim, smoothing(problem, name))
        if needs_trace(problem, noise) and not noise.gaussian:
            yield Feature.MULTIPLICATIVE_JUMPS, {"noise": noise}
        if needs_trace(problem, noise) and not is_cut:
            yield Feature.INFINITE_TRACE, {"noise": noise, "least": dim / 2}
        if name in problem.drivers and not is_cut and beta is not None and beta <= 0:
            yield Feature.TOO_ROUGH, {"noise": noise, "remedy": noise.remedy_for_roughness(-beta)}
        if not noise.can_be_shared:
            yield Feature.WHOLE_MESH_NOISE, {"noise": noise}
    for name, observable in setup.observables.items():
        if not observable.can_be_shared:
            kind = next(iter(observable.stated))
            yield Feature.WHOLE_MESH_OBSERVABLE, {"observable": name, "kind": kind}
