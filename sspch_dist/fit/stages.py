"""A fit from end to end: plan, scan, align, match, solve, label, refine. The judge sees each optional stage."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sspch_dist.checks import examining
from sspch_dist.cluster import memory
from sspch_dist.cluster.runners import runner_for_corpus
from sspch_dist.core import progress
from sspch_dist.fit import update
from sspch_dist.fit.align import ALIGNMENT, Aligner
from sspch_dist.fit.checkpoint import Checkpoint, Saver, job_identity, resumed
from sspch_dist.fit.clouds import Aligned
from sspch_dist.fit.job import Job, LooseRows, TrainingData
from sspch_dist.fit.label import guess_labels
from sspch_dist.fit.plan import plan_for
from sspch_dist.fit.refine import check_memory, refine
from sspch_dist.fit.scan import ScanJob, scan_corpus
from sspch_dist.fit.solve import Solved, solve
from sspch_dist.fit.windows import Windows
from sspch_dist.link.rounds import find_links
from sspch_dist.link.working_store import WorkingStore, working_store
from sspch_dist.method import tuning
from sspch_dist.method.inspection import Inspection
from sspch_dist.method.judge import Judge
from sspch_dist.method.learned_links import LearnedLinks
from sspch_dist.method.learning import check_learnable
from sspch_dist.method.model import MatchReport, Model, ScanSummary, model_id
from sspch_dist.method.network.trained import Refinement
from sspch_dist.method.settings import Settings
from sspch_dist.storage.files.locations import refuse_overlap
from sspch_dist.storage.rows.corpus import Corpus


def train(corpus: Corpus, settings: Settings, checkpoint: str | None = None, base: Model | None = None) -> Model:
    """A new model; or, with `base`, that model with these rows added."""
    data = TrainingData.of(corpus, settings, base)
    job = plan(data, settings, checkpoint, base)
    with working_store(checkpoint) as store:
        return _trained(job, store)


def _trained(job: Job, store: WorkingStore) -> Model:
    settings, base = job.settings, job.base
    batch = scan(job)
    summary = batch if base is None else update.joined(base, batch, job.corpus, job.sampler)
    check_learnable(summary.statistics, settings, job.state.plan.is_shared)
    judge = Judge(summary.sample, settings, (job.state.refining or job.state).decisions)
    loose = LooseRows(job, batch)
    aligner = Aligner(job, judge, summary, loose)
    if judge.decision_on(ALIGNMENT) is None and aligner.clouds is not None:
        job.state.start_again(aligner.plan(aligner.clouds), judge.decisions)
        summary = batch = scan(job, notes_findings=False)
    links, report = find_links(Windows(job, judge, batch, summary), loose, aligner.clouds, store)
    solved = solve(job, judge, summary, links)
    if links is not None and solved.links is None:
        report = replace(report, pairs=0, reason=f"{report.pairs:,} links were found, but held-out rows did worse")
    if links is None:
        aligner.note_too_few_pairs()
    progress.log(f"match: {report.pairs:,} links; {report.reason}")
    windows = Windows(job, judge, batch, solved.taught, solved.links)
    guessed, guessing_reason = guess_labels(windows, loose, solved.learned, solved.summary.sample)
    aligned = aligner.final() if windows.n_pairs < tuning.FEW_PAIRS else None
    del loose, aligner  # refinement needs the memory
    windows = windows if guessed is None else windows.with_guesses(guessed)
    refinement = refine(windows, solved.learned, aligned.network if aligned else None)
    refinement = replace(refinement, guessed=windows.n_guessed, guessing_reason=guessing_reason)
    progress.log(f"refine: {refinement.steps:,} steps; {refinement.reason}")
    return _model(job, judge, batch, solved, refinement, report, _learned_links(job, solved, aligned))


def plan(data: TrainingData, settings: Settings, checkpoint: str | None = None, base: Model | None = None) -> Job:
    """Fix the block size and the features; or take them from the checkpoint, or from `base`."""
    size = data.size
    progress.log(f"data: {size.n_rows:,} rows, {data.n_labelled:,} of them labelled, in {size.n_classes:,} classes")
    memory.check_driver(size, settings)
    if checkpoint:
        refuse_overlap(checkpoint, data.corpus.inputs)
    identity = job_identity(data.corpus.identity(), settings, base) if checkpoint else None
    state = resumed(checkpoint, identity, size.n_rows) if checkpoint else None
    runner = runner_for_corpus(data.corpus)
    layout = memory.layout("scan", size, runner, memory.scan_footprint(size, settings), settings.block_rows)
    is_new = state is None
    if state is None:
        features, n_pairs, decisions = (
            (base.plan, 0.0, []) if base else plan_for(data, settings, runner, layout.block_rows)
        )
        # The number of pairs may be an estimate; halving it errs towards keeping enough of them.
        populations = (size.n_rows, n_pairs / 2, data.n_labelled)
        state = Checkpoint(identity, features, populations, layout.span_rows, layout.block_rows, decisions)
    state.block_rows = min(state.block_rows, layout.block_rows)
    job = Job(data, settings, base, runner, state, Saver(checkpoint))
    check_memory(job, size.n_rows if base else 2 * state.populations[1], data.n_labelled)
    if is_new:
        Saver(checkpoint).save(state)
    return job


def scan(job: Job, notes_findings: bool = True) -> ScanSummary:
    """The one pass: the sums and the sample of the job's own rows."""
    usual = [view.usual for view in job.maps]
    inspector = examining.inspector_for(job.size, 2 * job.state.populations[1] or job.size.n_rows / 2, usual)
    shared = ScanJob(job.maps, job.sampler, job.first_row, job.settings.method == "scm-orth", inspector)
    batch = scan_corpus(job.corpus, job.runner, shared, job.state, job.saver)
    inspection, batch.inspection = batch.inspection, Inspection()
    if notes_findings:
        n_pairs = batch.statistics.counts()["pairs"]
        examining.note_findings(job.corpus, inspection, n_pairs, job.runner, has_outliers=True)
    return batch


def _model(
    job: Job,
    judge: Judge,
    batch: ScanSummary,
    solved: Solved,
    refinement: Refinement,
    matching: MatchReport,
    learned_links: LearnedLinks,
) -> Model:
    corpus, base, learned = job.corpus, job.base, solved.learned
    return Model(
        settings=job.settings,
        view_names=corpus.view_names,
        classes=corpus.classes,
        counts=update.counts(base, batch) if base else batch.statistics.counts(),
        plan=job.state.plan,
        learned=replace(learned, held_out_fit=None),
        id=model_id(job.state.plan, learned, refinement.network),
        summary=solved.summary,
        batches=[*(base.batches if base else ()), batch.statistics.signature()],
        n_batches=base.n_batches + 1 if base else 1,
        refinement=refinement,
        matching=matching,
        decisions=tuple(judge.decisions),
        learned_links=learned_links,
        column_names=corpus.column_names,
        encoders=base.encoders if base else corpus.encoders,
        class_values=update.class_values(base, corpus.class_values) if base else corpus.class_values,
    )


def _learned_links(job: Job, solved: Solved, aligned: Aligned | None) -> LearnedLinks:
    """Nothing says that a stand-in is right, unless it was also found as a link."""
    learned = job.base.learned_links if job.base else LearnedLinks()
    if solved.links is not None:
        learned = solved.links.added_to(learned)
    if aligned is not None:
        learned = learned.with_links(aligned.stand_ins, np.zeros(len(aligned.stand_ins), np.float32))
    return learned
