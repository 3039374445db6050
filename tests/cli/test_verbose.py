"""The log tells what a job did."""

import logging
import re

import pytest
from helpers import SMALL_FLAGS, corpus, set_constants, small

from sspch_dist.cli import app
from sspch_dist.core import progress


def messages(outcome):
    return re.findall(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d (.*)", outcome.err, re.MULTILINE)


def test_verbose_logs_the_stages_in_order_and_leaves_the_result_alone(store, trained, sspch):
    logged = sspch("train", store, "-o", "model", *SMALL_FLAGS, "--json", "--verbose")
    ended = [line.split(":")[0] for line in messages(logged) if re.search(r": done in \d+\.\d\d s$", line)]
    assert [name for name in ended if name in ("sample", "plan", "scan", "solve")] == [
        "sample",
        "plan",
        "scan",
        "solve",
    ]
    assert ended[-1].endswith(" train")
    assert f"data: {len(trained[2]):,} rows" in logged.err and "thread(s) of this process" in logged.err
    assert logged.json["choices"]["refine_reason"] in logged.err
    quiet = sspch("train", store, "-o", "model", *SMALL_FLAGS, "--json", "--overwrite")
    assert quiet.json == logged.json and not messages(quiet)


def test_without_the_flag_no_stage_is_printed_whatever_the_loggers_level(store, sspch, caplog):
    caplog.set_level(logging.INFO, "sspch_dist")
    assert sspch("info", store).err == "" and caplog.messages


def test_the_log_shows_that_a_job_failed(sspch):
    outcome = sspch("info", "nothing", "-v")
    outcome.refused("nothing")
    assert "info: stopped after" in messages(outcome)[-1]


def test_every_command_takes_the_flag(sspch):
    for command in app.registered_commands:
        assert "verbose" in sspch(command.callback.__name__, "--help").out


def test_python_logs_through_logging_and_is_silent_by_default(caplog):
    small(refine=False).fit(*corpus())
    assert not caplog.records
    with caplog.at_level(logging.INFO, "sspch_dist"):
        small(refine=False).fit(*corpus())
    assert "scan: started" in caplog.messages and "refine: 0 steps; turned off" in caplog.messages


def test_a_long_stage_logs_how_far_it_is(caplog, monkeypatch):
    set_constants(monkeypatch, LOG_SECONDS=0)
    with caplog.at_level(logging.INFO, "sspch_dist"), pytest.raises(KeyError), progress.stage("work", 4) as advance:
        advance(1), advance(2)
        raise KeyError
    steps = [re.sub(r" [\d.]+ s$", "", message) for message in caplog.messages]
    assert steps == ["work: started", "work: 1 of 4 after", "work: 3 of 4 after", "work: stopped after"]
