import io

import numpy as np
import pytest

from spdefenics import ComputationError, StudyWarning
from spdefenics.runtime import files

ARRAYS = {"numbers": np.arange(12.0).reshape(3, 4), "name": np.array("é"), "step": np.array(3)}


def test_a_failed_write_leaves_the_earlier_file_and_no_draft(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("earlier")
    with pytest.raises(ComputationError, match=r"kept\.txt: No space"), files.atomic(path) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


def test_no_cut_and_no_changed_byte_gives_other_arrays(tmp_path):
    path = tmp_path / "arrays.npz"
    files.write_arrays(path, ARRAYS)
    np.testing.assert_equal(files.read_arrays(path), ARRAYS)
    whole = path.read_bytes()
    for position in range(len(whole)):
        changed = whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :]
        if (found := files.read_arrays(io.BytesIO(changed))) is not None:
            np.testing.assert_equal(found, ARRAYS)
        assert files.read_arrays(io.BytesIO(whole[:position])) is None


def test_a_pickle_is_neither_written_nor_read(tmp_path):
    path, objects = tmp_path / "arrays.npz", np.array([{}])
    with pytest.raises(ValueError, match="allow_pickle"):
        files.write_arrays(path, {"objects": objects})
    np.savez(path, objects=objects, array_count=1)
    assert files.read_arrays(path) is None


def test_the_cache_follows_its_variables_or_falls_back(monkeypatch, tmp_path):
    monkeypatch.delenv("SPDEFENICS_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert files.cache_folder("bases") == tmp_path / "spdefenics" / "bases"
    monkeypatch.setenv("SPDEFENICS_CACHE", str(tmp_path / "own"))
    assert files.cache_folder("bases") == tmp_path / "own" / "bases"
    (tmp_path / "file").touch()
    monkeypatch.setenv("SPDEFENICS_CACHE", str(tmp_path / "file"))
    with pytest.warns(StudyWarning, match="Set SPDEFENICS_CACHE"):
        assert files.cache_folder("bases").is_dir()
