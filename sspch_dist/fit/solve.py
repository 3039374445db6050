"""The solve stage: the closed form, with the links that were found if the judge keeps them."""

from __future__ import annotations

from dataclasses import dataclass

from sspch_dist.cluster.process import threads_for_matrices
from sspch_dist.core import progress
from sspch_dist.core.blocks import Block
from sspch_dist.fit.job import Job
from sspch_dist.fit.scan import ScanJob, scan_pairs
from sspch_dist.link.found_pairs import FoundPairs
from sspch_dist.method.judge import Judge
from sspch_dist.method.learning import Learned, learn
from sspch_dist.method.model import ScanSummary
from sspch_dist.method.validation import Validation

LINKS = "found links"


@dataclass(frozen=True)
class Solved:
    links: FoundPairs | None  # if they are kept
    summary: ScanSummary  # of all the model's rows, and of those links
    taught: ScanSummary  # what the method learns from, of that
    learned: Learned


def solve(job: Job, judge: Judge, summary: ScanSummary, links: FoundPairs | None) -> Solved:
    earlier = judge.decision_on(LINKS)
    links = None if earlier and not earlier.kept else links
    linked = summary if links is None else _with_pairs(job, summary, links)
    if job.state.refining is not None:
        return Solved(links, linked, _taught(job, linked), job.state.refining.learned)
    columns = max(len(job.corpus.classes), *(view.n_features for view in job.maps))
    with progress.stage("solve"), threads_for_matrices(columns):
        validation = _validation(job, judge, linked, links)
        if links is not None and validation is not None:
            plain = _validation(job, judge, summary, None)
            assert plain is not None
            # The decoys have vouched for the links, and a few held-out pairs may all be found without them.
            if not judge.keeps(LINKS, plain.scores(plain.usual), validation.scores(validation.usual), is_presumed=True):
                links, linked, validation = None, summary, plain
        taught = _taught(job, linked)
        return Solved(
            links, linked, taught, learn(taught.statistics, taught.sample, job.maps, job.settings, validation)
        )


def _validation(job: Job, judge: Judge, summary: ScanSummary, links: FoundPairs | None) -> Validation | None:
    if job.settings.method != "default" or not judge.folds:
        return None
    near = links.among(Block.join([fold.block for fold in judge.folds])) if links and judge.by_class else None
    return Validation(judge, summary.statistics.tempered(job.state.plan.takes_idle_rows), job.maps, job.settings, near)


def _with_pairs(job: Job, summary: ScanSummary, links: FoundPairs) -> ScanSummary:
    shared = ScanJob(job.maps, job.sampler, job.first_row, unit_labels=False)
    return summary.with_pairs(scan_pairs(links, shared, len(job.corpus.classes), job.state.block_rows), job.sampler)


def _taught(job: Job, summary: ScanSummary) -> ScanSummary:
    return summary.tempered(job.state.plan.takes_idle_rows) if job.settings.method == "default" else summary
