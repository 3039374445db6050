"""Telling whether a checkpoint is this job's, and taking it up."""

from __future__ import annotations

import json
from dataclasses import asdict

from sspch_dist.core.model import Model
from sspch_dist.core.settings import Settings
from sspch_dist.errors import SspchError, notice
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.rows.spans import split
from sspch_dist.storage.stores.checkpoint import Checkpoint, load_checkpoint


class OtherJob(SspchError):
    """A checkpoint that belongs to other data or settings."""


def job_identity(data: object, settings: Settings, base: Model | None) -> object:
    """As it comes back from JSON. `data` is the corpus's own identity."""
    if data is None:
        raise SspchError(
            "A checkpoint needs data in a store or in files, to tell that it is unchanged. Use Dataset.save."
        )
    # The block size may change: lowering it is the remedy for killed workers.
    identity = {"data": data, "settings": asdict(settings.with_(block_rows=None)), "base": base and base.id}
    return json.loads(json.dumps(identity))


def resumed(checkpoint: str, identity: object, n_rows: int) -> Checkpoint | None:
    if not filesystem.exists(checkpoint):
        return None
    state = load_checkpoint(checkpoint)
    if state.job != identity:
        raise OtherJob(
            f"{checkpoint} is from an unfinished job with other data or settings. Run that job again to finish it, "
            "or delete that file to start afresh."
        )
    done = f"{state.done} of {len(split(n_rows, state.span_rows))} spans were already scanned"
    if state.found is not None and len(state.found.links):
        done += f", {len(state.found.links):,} links found"
    if state.refining is not None:
        trainer = state.refining.trainer
        done += f", and {trainer.done / trainer.recipe.last_step:.0%} of refinement done"
    notice(f"Resuming: {done}.")
    return state
