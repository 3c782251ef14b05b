"""What a later release may change without losing a stored run: settings, and formats."""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import pytest

import spdefenics as spde
from spdefenics.model.settings import SETTINGS, Settings, setting
from spdefenics.runtime.files import read_arrays, write_arrays

FILES = Path(__file__).with_name("version_1")


def test_a_run_stored_before_a_setting_existed_has_its_default():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Later(Settings):
        fancy: bool = setting(None, False)
        threads: int = setting(None, 1, decisive=False)

    stored = Settings(steps=4, samples=3, block_width=8, memory_gb=1, times=(0.5,)).describe()
    assert Later(**stored).identity() == Later(steps=4, threads=2).identity()
    assert Later(**stored).identity() != Later(steps=4, fancy=True).identity()


@pytest.mark.parametrize("study", [spde.simulate, spde.converge, spde.estimate])
def test_every_study_takes_the_shared_settings_and_no_others(study):
    shared = {name for name, field in SETTINGS.items() if field.metadata["every_study"]}
    assert shared <= inspect.signature(study).parameters.keys()
    with pytest.raises(TypeError, match=r"'sampels'. Did you mean 'samples'"):
        study(None, steps=1, sampels=3)
    with pytest.raises(TypeError, match="missing a required"):
        study()


def test_a_newer_checkpoint_is_refused_and_left_alone(tmp_path):
    out = shutil.copytree(FILES / "unfinished" / "simulate", tmp_path / "out")
    (tally,) = out.glob("checkpoint/*.tally.*")
    write_arrays(tally, read_arrays(tally) | {"format_version": 2})
    with pytest.raises(spde.InputError, match="newer than this release"):
        spde.load(out)
    assert tally.exists()


@pytest.mark.parametrize("study", ["simulate", "converge", "estimate"])
def test_an_old_result_gains_todays_keys_in_memory_only(study, tmp_path):
    out = shutil.copytree(FILES / "finished" / study, tmp_path / "out")
    content, result = (out / "result.nc").read_bytes(), spde.load(out)
    record = json.loads(result.data.attrs["record"])
    assert record["settings"].keys() == SETTINGS.keys() and record["revision"] == 0
    assert (out / "result.nc").read_bytes() == content
    result.save(tmp_path / "new")
    assert spde.load(tmp_path / "new").data.identical(result.data)
