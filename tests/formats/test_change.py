"""What a later release may change without losing a stored run: settings, and formats."""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import pytest

import spdefenics as spde
from spdefenics.model.settings import SETTINGS, Settings, setting
from spdefenics.results import schema
from spdefenics.sampling import checkpoint

FILES = Path(__file__).with_name("version_1")
VERSION_1 = {"steps", "seed", "refine", "scheme", "degree", "taming", "supg", "petsc_options"}


def test_a_new_setting_enters_the_identity_only_when_it_is_on():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Later(Settings):
        fancy: bool = setting(None, False)
        threads: int = setting(None, 1, in_identity="never")

    today = Settings(steps=4, samples=3, block_width=8, memory_gb=1, times=(0.5,)).identity()
    assert today.keys() == VERSION_1
    assert Later(steps=4, threads=2).identity() == today
    assert Later(steps=4, fancy=True).identity() == today | {"fancy": True}


@pytest.mark.parametrize("study", [spde.simulate, spde.converge, spde.estimate])
def test_every_study_takes_the_shared_settings_and_no_others(study):
    shared = {name for name, field in SETTINGS.items() if field.metadata["every_study"]}
    assert shared <= inspect.signature(study).parameters.keys()
    with pytest.raises(TypeError, match=r"'sampels'. Did you mean 'samples'"):
        study(None, steps=1, sampels=3)
    with pytest.raises(TypeError, match="missing a required"):
        study(None)


def test_an_old_result_passes_through_each_migration_in_turn(tmp_path):
    out = shutil.copytree(FILES / "finished" / "simulate", tmp_path / "out")
    before, content = spde.load(out).data, (out / "result.nc").read_bytes()
    steps = [
        lambda data, path: data.rename(mean="average"),
        lambda data, path: data.assign(mean=data["average"] + 1),
    ]
    schema.FORMAT.migrations.extend(steps)
    try:
        after = spde.load(out)
        assert after.data["mean"].equals(before["mean"] + 1)
        assert (out / "result.nc").read_bytes() == content
        after.save(tmp_path / "new")
        assert spde.load(tmp_path / "new").data["mean"].equals(before["mean"] + 1)
    finally:
        del schema.FORMAT.migrations[-2:]
    with pytest.raises(spde.InputError, match="newer than this release"):
        spde.load(tmp_path / "new")


def test_an_old_checkpoint_is_migrated():
    def migrate(arrays, path):
        if "record" not in arrays:
            return arrays | {"values.observables": -arrays["values.observables"]}
        record = json.loads(arrays["record"].tobytes()) | {"warnings": [path.name]}
        return arrays | {"record": memoryview(json.dumps(record).encode())}

    before = spde.load(FILES / "unfinished" / "simulate")
    checkpoint.FORMAT.migrations.append(migrate)
    try:
        after = spde.load(FILES / "unfinished" / "simulate")
    finally:
        checkpoint.FORMAT.migrations.pop()
    assert after.warnings == ("study.npz",)
    assert after.samples("energy").tolist() == (-before.samples("energy")).tolist()
