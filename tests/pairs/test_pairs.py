"""Every pair of features works, and rightly, or is refused by name.

A new feature is a line in `features.py`, and one in `design.py` if it does not go with another.
Then `python -m tests.pairs.reference` records the numbers of the cases that it brings.
"""

import itertools
import json
import re

import numpy as np
import pytest

import spdefenics as spde
from tests.pairs import design, reference
from tests.pairs.examination import SAME, examine, started
from tests.pairs.features import CHOICES, NOISES, NOT_PLAIN, Case, with_needs

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

CHOSEN = "chosen+dirichlet+line+multiplicative+reaction+replay+resumed+spectral"
CASES = design.covering(frozenset(label.split("+")) for label in (*reference.NUMBERS, CHOSEN))
QUICK = [CASES[index] for index in (36, 38, 40, 46, len(reference.NUMBERS))]

# How a message names a feature, if not by its name here.
WORDS = dict.fromkeys(NOISES, "noise") | {
    "white": r"noise\.(V\.)?r\b|r > |fills the domain|or a noise",
    "jumps": "poisson|Gaussian|fills the domain|or a noise",
    "no noise": "has none|no time derivative",
    "multiplicative": "variance",
    "vector noise": r"vector|noise\.V",
    "boundary noise": "boundary",
    "bounds": r"equation\.lower|bounds",
    "steady": "line with dt|no time derivative",
    "own scheme": "OwnEuler",
    "line": "",
    "triangles": "triangle|2D",
    "quads": "2D",
    "tetrahedra": "tetrahedron|3D",
    "regions": "region",
    "surface": "triangle|2D|closed|outside of the mesh",
}


def label(features):
    return "+".join(sorted(features))


@pytest.mark.parametrize("features", design.REFUSED, ids=label)
def test_a_refusal_names_each_feature(features, tmp_path):
    case = Case(with_needs(features))
    with pytest.raises(spde.InputError) as refusal:
        started(case, case.choice(CHOICES[0]), tmp_path)
    for feature in features:
        assert re.search(WORDS.get(feature, feature), str(refusal.value)), feature


@pytest.mark.parametrize(
    "features",
    [pytest.param(each, marks=() if each in QUICK else pytest.mark.slow) for each in CASES],
    ids=label,
)
def test_features_work_together(features, tmp_path, mpirun):
    (alone := tmp_path / "alone").mkdir()
    found = examine(Case(features), alone)
    if features.isdisjoint(NOT_PLAIN):
        assert_same(found, reference.NUMBERS[label(features)])
    if "mpi" in features:
        done = mpirun(2, "-m", "tests.pairs.examination", *features)
        assert done.returncode == 0, done.stderr
        assert_same(json.loads((tmp_path / "fingerprint.json").read_text()), found)


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, **SAME, err_msg=name)


def test_no_pair_is_left_out():
    covered = set().union(*map(design.pairs_in, CASES))
    for pair in design.pairs_in(design.FEATURES) - covered:
        features = with_needs(pair)
        is_either_or = any(len(features.intersection(each)) > 1 for each in CHOICES)
        features |= {"no noise"} if "steady" in pair else set()  # it takes none
        reasons = itertools.chain(design.REFUSED, design.MEANINGLESS)
        assert is_either_or or any(each <= features for each in reasons), pair
