import os
import subprocess
import sys

import pytest

from spdefenics.model.digest import digest_object

SOURCE = """
import dataclasses, functools, threading
import numpy as np
from scipy import sparse

GAIN = 2.0

@functools.cache
def helper(x):
    return x + 10

def scaled(factor):
    return lambda x: factor * x

class Base:
    limit = 30
    @property
    def twice(self):
        return 40
    @staticmethod
    def fixed():
        return 50

@dataclasses.dataclass
class Own(Base):
    level: float = 0.25
    def __post_init__(self):
        self.weights, self.me, self.lock = np.array([1.0, 60.0]), self, threading.Lock()
        self.scale, self.names = scaled(70), {"left", "right", "top"}
        self.matrix, self.bound = sparse.eye_array(3) * 80, functools.partial(helper, 90)
    def bind(self, block, shift=0.5):
        return lambda t: GAIN * np.sin(helper(t)) if t in {"a", "b", "c"} else super().limit

own = Own()
"""


def digest_of(source, **namespace):
    exec(source, namespace)
    return digest_object(namespace["own"])


@pytest.mark.parametrize(
    "old", ["2.0", "10", "30", "40", "50", "60", "70", "80", "90", "0.25", "0.5", "top", "np.sin"]
)
def test_every_change_counts(old):
    new = {"np.sin": "np.sinh", "top": "up"}.get(old, old + "1")
    assert digest_of(SOURCE.replace(old, new)) != digest_of(SOURCE)


def test_where_it_was_typed_does_not_count(tmp_path):
    script = tmp_path / "script.py"
    ending = "from spdefenics.model.digest import digest_object\nprint(digest_object(own))"
    script.write_text(f"# moved down\n\n{SOURCE}\n{ending}")
    printed = subprocess.check_output(
        [sys.executable, script], env=os.environ | {"PYTHONHASHSEED": "7"}, text=True
    )
    assert printed.strip() == digest_of(SOURCE) == digest_of(SOURCE, __name__="__main__")
