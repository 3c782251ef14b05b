"""`run.keep_final`: carry a finished simulation on to a later T.

Runs that differ only in T share an identity and a folder, and each names its jobs by its steps. A
finished block is saved as if it were still in progress, which is how a longer run then finds it.
A saved block that is missing or does not fit is computed from t = 0, to the same numbers.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spdefenics.planning.setup import Setup
from spdefenics.results.record import Record
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import on_root
from spdefenics.sampling.checkpoint import Block, Checkpoint, sample_files
from spdefenics.sampling.tally import Ranges, disjoint, joined

# By array of a block's state: the layout's list of steps that it follows, and along which axis.
_BY_STEP = {
    "fields": ("field_steps", 2),
    "path": ("field_steps", 1),
    "events": ("field_steps", 1),
    "series": ("series_steps", 1),
}


def require_continuation(earlier: Record, setup: Setup, out: Location | None) -> None:
    """Refuse a run that only seems to carry on the `earlier` one in `out`."""
    T, steps = earlier["T"], earlier["settings"]["steps"]
    end, kept = setup.problem.T, setup.kept_steps
    same_step = abs(setup.grid.steps * T / (steps * end) - 1) < 1e-12

    def refusal(why: str, remedy: str) -> InputError:
        return InputError(
            f"{out} holds a different study: a run to T = {T:.12g} in {steps} steps, {why}. "
            f"{remedy}. Otherwise choose another folder with --out, or discard that work with "
            "--overwrite (in Python, out= and overwrite=True)."
        )

    if not earlier["settings"]["keep_final"]:
        if end > T:
            why = "which did not keep its final states"
            raise refusal(why, "To go on, a run needs run.keep_final = true from the start")
        return
    if end < T * (1 - 1e-12):
        raise refusal("which cannot be taken back to an earlier time", "Raise equation.T")
    if not same_step:
        needed = end / T * steps
        remedy = f"Set run.steps = {round(needed)}"
        if abs(needed - round(needed)) > 1e-12 * needed:
            remedy = f"Make equation.T a multiple of {T / steps:.12g}"
        raise refusal("which can be carried on only with the same step", remedy)
    held = earlier["layout"]["field_steps"]
    if lacking := [n for n in kept if n <= steps and n not in held]:
        why = f"which kept no fields at t = {lacking[0] * T / steps:.12g}"
        raise refusal(why, "Take that time out of run.times")
    if steps == setup.grid.steps and kept != held:
        raise refusal("which kept fields at other times", "Give the same run.times")


class Carrying(Checkpoint):
    """A job's checkpoint, in which the last states of shorter runs count as blocks in progress."""

    def __init__(self, folder: Path, job: str, identity: str, layout: Mapping[str, Any]) -> None:
        super().__init__(folder, job, identity)
        self._layout, self._steps = layout, layout["field_steps"][-1]
        self._sources: dict[Block, int] = {}  # the steps of the run that left each block

    def blocks(self, done: Ranges) -> list[Block]:
        begun = super().blocks(done)
        self._sources = on_root(lambda: self._earlier(done, begun))
        return sorted([*begun, *self._sources])

    def load_block(self, block: Block, share: str | None = None) -> dict[str, Any] | None:
        if block not in self._sources:
            return super().load_block(block)
        saved = self._finals(self._sources[block]).load_block(block)
        if saved is None:
            return None
        for name, (key, axis) in _BY_STEP.items():
            old, new = saved[key].tolist(), self._layout[key]
            if not {n for n in new if n <= saved["step"]} <= set(old):
                return None
            # Slots that are still to come are filled before they are read.
            saved[name] = saved[name].take(np.searchsorted(old, new), axis, mode="clip")
        return saved

    def keep(self, block: Block, arrays: Mapping[str, Any]) -> None:
        """Save a finished block's state."""
        steps = {key: self._layout[key] for key, _ in _BY_STEP.values()}
        self._finals(self._steps).save_block(block, {"step": self._steps, **steps, **arrays})

    def forget_shorter_runs(self) -> None:
        """Remove their files, once this run has a result."""
        for path in sample_files(self.folder):
            if not path.name.split(".")[0].endswith(f"_{self._steps}"):
                path.unlink(missing_ok=True)

    def _finals(self, steps: int) -> Checkpoint:
        return Checkpoint(self.folder, f"final_{steps}", self._identity)

    def _earlier(self, done: Ranges, begun: list[Block]) -> dict[Block, int]:
        """Return the blocks that shorter runs left of the other samples, with their steps."""
        finals = [
            (int(path.name.split(".")[0].removeprefix("final_")), Block.of_file(path))
            for path in sample_files(self.folder, "final_*.block.*")
        ]
        shorter = {
            (steps, block): block.range
            for steps, block in sorted(finals, reverse=True)
            if steps < self._steps
        }
        taken = joined(done, *(block.range for block in begun))
        return {block: steps for steps, block in disjoint(shorter, taken)}
