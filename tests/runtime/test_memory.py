"""Limits that a scheduler or a container sets, in trees that imitate theirs."""

import psutil
import pytest

from spdefenics.runtime.memory import memory_limit

V1 = "9:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/other\n0::/system.slice/slurmd.service\n"
V2 = "0::/slurm/job_7/step_0\n"
NONE_IN_V1 = 9223372036854771712


@pytest.mark.parametrize(
    ("own", "files", "limit"),
    [
        (V1, {"memory/slurm/job_7/memory.limit_in_bytes": 2**28}, 2**28),
        (V1, {"memory/memory.limit_in_bytes": 2**27}, 2**27),  # a container sees only its top
        (V1, {"memory/memory.limit_in_bytes": NONE_IN_V1}, None),
        (V1, {"memory/other/memory.limit_in_bytes": 2**20}, None),
        (V2, {"slurm/job_7/memory.max": 2**28, "slurm/job_7/step_0/memory.max": "max"}, 2**28),
        (V2, {"slurm/memory.max": 2**27, "slurm/job_7/memory.max": 2**28}, 2**27),
        ("0::/\n", {"memory.max": 2**28}, 2**28),
        (None, {}, None),
    ],
)
def test_the_least_limit_above_the_process_counts(own, files, limit, tmp_path):
    tree = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (tree | ({"proc/self/cgroup": own} if own else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}".rstrip() + "\n")
    assert memory_limit(tmp_path) == (limit or psutil.virtual_memory().total)
