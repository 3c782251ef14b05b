"""Each plain case's numbers, which a change of the code's structure must leave as they are.

`python -m tests.pairs.reference` records the cases that have none. The chosen method may be
improved, so its cases are judged by their balance and their twins alone.
"""

import json
import tempfile
from pathlib import Path

from tests.pairs import design
from tests.pairs.examination import examine
from tests.pairs.features import NOT_PLAIN, Case

FILE = Path(__file__).with_suffix(".json")
NUMBERS = json.loads(FILE.read_text())


def record():
    for features in design.covering(frozenset(label.split("+")) for label in NUMBERS):
        label = "+".join(sorted(features))
        if label not in NUMBERS and features.isdisjoint(NOT_PLAIN):
            with tempfile.TemporaryDirectory() as folder:
                found = examine(Case(features), Path(folder))
            NUMBERS[label] = {
                name: [float(f"{x:.12g}") for x in row] for name, row in found.items()
            }
    lines = (f"  {json.dumps(label)}: {json.dumps(found)}" for label, found in NUMBERS.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
