"""Which features do not go together, and a short list of cases that holds every other pair."""

import itertools
import random

from tests.pairs.features import CHOICES, NOISES, OPTIONS, SCHEMES, STUDIES, with_needs

FEATURES = (*itertools.chain(*CHOICES), *OPTIONS)
BEYOND_A_LINE = CHOICES[3][1:]
EXTRA_NOISES = ("vector noise", "shared noise", "boundary noise")
NOT_SIMULATE = [study for study in STUDIES if study not in ("simulate", "check")]

# Each line is a product: one feature from each of its places. All that it holds are refused.
_REFUSED = [
    ("bounds", [name for name in SCHEMES[1:] if name != "crank-nicolson"]),
    ("bounds", ("own scheme", "supg", "jumps", "vector noise", "boundary noise")),
    (("bounds", "lumped"), "degree 2", ("triangles", "tetrahedra", "surface")),
    (("censor", "keep_final"), NOT_SIMULATE),
    ("budget", [study for study in NOT_SIMULATE if study not in ("sweep", "rare")]),
    ("converge", "measures"),
    ("periodic", "surface"),
    ("regions", "pde"),
    ("steady", tuple(NOISES)),
    ("rare", "no noise"),
    ("jumps", ("vector noise", "boundary noise", "stratonovich")),
    ("white", ("boundary noise", "stratonovich")),
    ("boundary noise", ("surface", "dirichlet")),
    ("boundary noise", "periodic", "line"),
    ("milstein", "multiplicative", ("white", "jumps")),
    ("estimate", "white", (*BEYOND_A_LINE, "vector noise")),
]
REFUSED = [
    frozenset(features)
    for line in _REFUSED
    for features in itertools.product(*([each] if isinstance(each, str) else each for each in line))
]
# No one could state these: a noise is wanted, or a step, and there is none.
MEANINGLESS = [{"no noise", each} for each in (*EXTRA_NOISES, "multiplicative")]
# converge makes no choice, and the others say no more than "chosen" or a plain scheme does.
MEANINGLESS += [{"chosen", "converge"}]
MEANINGLESS += [{"measures", each} for each in ("chosen", "auto", "own scheme")]


def is_allowed(features):
    """Say whether some features can stand in one case."""
    return all(len(features.intersection(choice)) < 2 for choice in CHOICES) and not any(
        each <= features for each in (*REFUSED, *MEANINGLESS)
    )


def completions(features):
    """Yield the allowed cases that add only choices to some features, the plainest first."""
    open_ = [choice for choice in CHOICES if not features.intersection(choice)]
    if is_allowed(features) and not open_:
        yield features
    elif is_allowed(features):
        for each in open_[0]:
            yield from completions(features | {each})


def pairs_in(features):
    return set(itertools.combinations(sorted(features), 2))


def possible_pairs():
    return {pair for pair in pairs_in(FEATURES) if any(completions(with_needs(pair)))}


def covering(given=(), seed=0, most=18):
    """Return the `given` cases, and more until every possible pair stands in one.

    Each begins with a pair that is still wanted, and takes whatever feature brings most others, up
    to `most` of them. One that brings none is left out, so that late cases compile nothing new.
    """
    rng, cases = random.Random(seed), list(given)
    wanted = possible_pairs().difference(*map(pairs_in, cases))
    while wanted:
        case = with_needs(rng.choice(sorted(wanted)))
        while len(case) < most:
            gains = {
                each: sum(tuple(sorted((each, other))) in wanted for other in case)
                for each in rng.sample(FEATURES, len(FEATURES))
                if each not in case
            }
            useful = sorted(filter(gains.get, gains), key=gains.get, reverse=True)
            larger = (with_needs(case | {each}) for each in useful)
            if not (grown := next((each for each in larger if any(completions(each))), None)):
                break
            case = grown
        cases.append(next(completions(case)))
        wanted -= pairs_in(cases[-1])
    return cases
