"""Plan, scan, solve, refine: for a new model, or for more rows on top of an old one."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace

import numpy as np

from sspch_dist import progress
from sspch_dist.cluster import memory, refining, tasks
from sspch_dist.cluster.matching import matched
from sspch_dist.cluster.passes import planning
from sspch_dist.cluster.passes.pools import Pools
from sspch_dist.cluster.passes.scan import ScanJob, scan
from sspch_dist.cluster.process import threads_for_matrices
from sspch_dist.cluster.runner import Runner
from sspch_dist.core.features.plan import Plan
from sspch_dist.core.ledger import Overlap
from sspch_dist.core.model import Evidence, Model, model_id
from sspch_dist.core.refine.network import Network, Refinement
from sspch_dist.core.sample import Sampler
from sspch_dist.core.settings import PLAN_FIELDS, Settings
from sspch_dist.core.solve import likeness
from sspch_dist.core.solve.learning import check_labels, learn
from sspch_dist.errors import SspchError, notice
from sspch_dist.storage import filesystem
from sspch_dist.storage.checkpoint import Checkpoint, Saver, load_checkpoint
from sspch_dist.storage.corpus import Corpus
from sspch_dist.storage.labels import LabelCoding, ordered_classes, positions_in


class OtherJob(SspchError):
    """A checkpoint that belongs to other data or settings."""


@dataclass(frozen=True)
class Scanned:
    """A job whose scan is over."""

    corpus: Corpus
    runner: Runner
    state: Checkpoint
    saver: Saver
    evidence: Evidence  # of this corpus alone


def train(corpus: Corpus, settings: Settings, checkpoint: str | None = None) -> Model:
    scanned = plan_and_scan(corpus, settings, checkpoint)
    return _solve_and_refine(scanned, settings, scanned.evidence, [scanned.evidence.statistics.signature()], None)


def plan_and_scan(corpus: Corpus, settings: Settings, checkpoint: str | None = None) -> Scanned:
    corpus, coding = _labelled(corpus, settings)
    check_labels(settings, coding.n_labelled, len(coding.classes))
    return _gather(corpus, settings, None, checkpoint)


def update(model: Model, corpus: Corpus, settings: Settings, checkpoint: str | None = None) -> Model:
    if model.evidence is None:
        raise SspchError(
            "This model was saved or loaded without its statistics, so it cannot take more rows. Use the full model."
        )
    for name in (*PLAN_FIELDS, "random_state"):
        if getattr(settings, name) != getattr(model.settings, name):
            raise SspchError(f"{name} cannot change in an update, as the saved statistics depend on it. Train afresh.")
    corpus = matched(model, corpus)
    corpus, coding = _labelled(corpus, settings)
    classes = ordered_classes((*model.classes, *coding.classes), "The updated model")
    corpus = replace(corpus, coding=coding.among(classes), view_names=model.view_names, column_names=model.column_names)
    scanned = _gather(corpus, settings, model, checkpoint)

    signature = scanned.evidence.statistics.signature()
    if not signature[0]:
        raise SspchError("No row of this batch has either view, so there is nothing to add. Check its source.")
    for number, earlier in enumerate(model.batches, start=1):
        if _same_rows(earlier, signature):
            raise SspchError(
                f"These {int(signature[0]):,} rows are already in the model (batch {number} of {len(model.batches)}), "
                "and would count twice. Give rows that it has not seen."
            )
    _check_overlap(model.evidence.ledger.overlap(scanned.evidence.ledger))
    positions = positions_in(classes, model.classes)
    evidence = model.evidence.with_classes(positions, len(classes))
    evidence.absorb(scanned.evidence, _sampler(model.plan, settings))
    network = model.refinement.network
    if network is not None and network.classifier is not None:
        network = replace(network, classifier=network.classifier.with_classes(positions, len(classes)))
    updated = _solve_and_refine(scanned, settings, evidence, [*model.batches, signature], network)
    return replace(updated, encoders=model.encoders)


def _check_overlap(overlap: Overlap) -> None:
    about = "" if overlap.exact else "about "
    if overlap.same_item:
        raise SspchError(
            f"This batch overlaps an earlier one: {about}{overlap.same_item:,} of its items are already in the model, "
            "with the same ids and features, and would count twice. Leave them out, or train afresh on all the rows."
        )
    if overlap.same_id:
        notice(
            f"The ids of {about}{overlap.same_id:,} items are already in the model, with other features. They are "
            "added as new items; if they are revisions, which would count twice, train afresh instead."
        )


def _same_rows(earlier: np.ndarray, signature: np.ndarray) -> bool:
    """Equal up to float32 rounding. Two random batches of n rows differ by about 1 / √n, which is far more."""
    return earlier[0] == signature[0] and bool(np.abs(earlier - signature)[1:].sum() <= 2e-6 * signature[1:].sum())


def _labelled(corpus: Corpus, settings: Settings) -> tuple[Corpus, LabelCoding]:
    if not corpus.n_rows:
        raise SspchError("The views have no rows. Check their source.")
    corpus = planning.with_coding(corpus) if settings.uses_labels else corpus
    if corpus.coding is not None and corpus.coding.n_labelled and settings.uses_labels:
        return corpus, corpus.coding
    nothing = LabelCoding((), 0)
    return replace(corpus, labels=None, coding=nothing), nothing


def _sampler(plan: Plan, settings: Settings, populations: tuple[float, ...] = (0, 0, 0)) -> Sampler:
    # Not the plan's seed: validation rows that were also the landmarks would flatter narrow kernels.
    return Sampler(plan.sample_size, settings.random_state + 1, populations)


def _gather(corpus: Corpus, settings: Settings, base: Model | None, checkpoint: str | None) -> Scanned:
    memory.check_driver(corpus, settings)
    job = _job(corpus, settings, base) if checkpoint else None
    state = _resumed(checkpoint, job, corpus.n_rows) if checkpoint else None
    runner = Runner.for_corpus(corpus)
    layout = memory.layout("scan", corpus, runner, memory.scan_footprint(corpus, settings), settings.block_rows)
    if state is None:
        plan, n_pairs = (base.plan, 0.0) if base else planning.plan_for(corpus, settings, runner, layout.block_rows)
        # The number of pairs may be an estimate; halving it errs towards keeping enough of them.
        populations = (corpus.n_rows, n_pairs / 2, corpus.coding.n_labelled if corpus.coding else 0)
        state = Checkpoint(job, plan, populations, layout.span_rows, layout.block_rows)
        Saver(checkpoint).save(state)
    state.block_rows = min(state.block_rows, layout.block_rows)
    first_row = base.evidence.n_rows if base and base.evidence else 0
    sampler = _sampler(state.plan, settings, state.populations)
    scan_job = ScanJob(state.plan.maps, sampler, first_row, unit_labels=settings.method == "scm-orth")
    saver = Saver(checkpoint)
    return Scanned(corpus, runner, state, saver, scan(corpus, runner, scan_job, state, saver))


def _job(corpus: Corpus, settings: Settings, base: Model | None) -> object:
    if (data := corpus.identity()) is None:
        raise SspchError(
            "A checkpoint needs data in a store or in files, to tell that it is unchanged. Use Dataset.save."
        )
    # The block size may change: lowering it is the remedy for killed workers.
    return json.loads(
        json.dumps({"data": data, "settings": asdict(settings.with_(block_rows=None)), "base": base and base.id})
    )


def _resumed(checkpoint: str, job: object, n_rows: int) -> Checkpoint | None:
    if not filesystem.exists(checkpoint):
        return None
    state = load_checkpoint(checkpoint)
    if state.job != job:
        raise OtherJob(
            f"{checkpoint} is from an unfinished job with other data or settings. Run that job again to finish it, "
            "or start afresh: delete that file, or pass --overwrite."
        )
    done = f"{state.done} of {len(tasks.split(n_rows, state.span_rows))} spans were already scanned"
    if state.refining is not None:
        trainer = state.refining.trainer
        done += f", and {trainer.done:,} of {trainer.recipe.steps:,} steps of refinement taken"
    notice(f"Resuming: {done}.")
    return state


def _check_pairing(scanned: Scanned, settings: Settings) -> None:
    sample = scanned.evidence.sample
    if likeness.pairs_look_random(sample, settings.random_state):
        doubt = " With so few pairs, a weak likeness may not show." * int(sample.paired.sum() < likeness.ENOUGH_PAIRS)
        notice(
            "The pairs are no more alike than random rows, so the views may be in different orders. "
            f"Check that row i of each is the same item, or join them on ids (--id-column).{doubt}"
        )


def _solve_and_refine(
    scanned: Scanned, settings: Settings, evidence: Evidence, batches: list[np.ndarray], earlier: Network | None
) -> Model:
    """`evidence` is of every batch, and `earlier` the network that an update goes on from."""
    corpus, state, counts = scanned.corpus, scanned.state, evidence.statistics.counts()
    if state.refining is None:
        columns = max(evidence.sample.labels.shape[1], *(view.n_features for view in state.plan.maps))
        with progress.stage("solve"), threads_for_matrices(columns):
            _check_pairing(scanned, settings)
            learned = learn(evidence.statistics, evidence.sample, state.plan.maps, settings)
    else:
        learned = state.refining.learned
    if refusal := refining.reason_against(settings, counts["pairs"], earlier):
        refinement = Refinement(refusal)
    else:
        pools = Pools(corpus, scanned.runner, settings, state.plan, state.block_rows, scanned.evidence, evidence)
        refinement = refining.refine(pools, learned, earlier, state, scanned.saver)
    classes = corpus.coding.classes if corpus.coding else ()
    identity = model_id(state.plan, learned, refinement.network)
    return Model(
        settings,
        corpus.view_names,
        classes,
        counts,
        state.plan,
        learned,
        identity,
        evidence,
        batches,
        refinement,
        corpus.column_names,
        corpus.encoders,
    )
