"""How much memory this process may use: the machine's, or a container's or a scheduler's limit."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil


def memory_limit(root: Path = Path("/")) -> int:
    """Return the bytes that all the ranks on this node may use together."""
    limits = [psutil.virtual_memory().total]
    for path in _limit_files(root):
        with suppress(OSError, ValueError):  # a group with no limit has no file, or says "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield where each control group above this process states its limit, in cgroup v1 or v2."""
    groups, lines = root / "sys/fs/cgroup", []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        # In a container the path is the host's, and the top of the tree is the container's group.
        group = PurePosixPath(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            if not controllers:
                yield groups / ancestor / "memory.max"
            elif "memory" in controllers.split(","):
                yield groups / "memory" / ancestor / "memory.limit_in_bytes"
