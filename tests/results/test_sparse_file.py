import io

import numpy as np

from spdefenics.results.bulk import SparseFile


def test_it_reads_as_a_plain_file_does():
    rng, files = np.random.default_rng(0), (SparseFile(), io.BytesIO())
    for written, size, read in rng.integers(1, 200_000, (30, 3)).tolist():
        content, found = rng.bytes(size), []
        for file in files:
            file.seek(3 * written)
            file.write(content)
            file.seek(3 * read)
            found.append((file.read(size), file.tell(), file.seek(0, io.SEEK_END)))
        assert found[0] == found[1]


def test_a_hole_may_be_larger_than_the_memory():
    file = SparseFile()
    file.seek(2**50)
    file.write(b"end")
    file.seek(-5, io.SEEK_END)
    assert file.read(9) == b"\0\0end"
