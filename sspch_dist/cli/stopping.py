"""Ctrl-C, and a batch system's SIGTERM, end a command promptly."""

from __future__ import annotations

import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

GRACE_SECONDS = 1.2
INTERRUPTED = 130


@contextmanager
def prompt_stops() -> Iterator[None]:
    """The command gets a moment to tidy up. Then it is cut short, which every output is written to survive.

    Python raises KeyboardInterrupt only between calls, and waits for all threads at exit; a slow read or a large
    factorisation would hold up either. The wake-up socket hears of a signal at once.
    """
    signal.signal(signal.SIGTERM, _interrupt)
    hears_ctrl_c = signal.getsignal(signal.SIGINT) is signal.default_int_handler  # a background job ignores it
    if hears_ctrl_c:
        signal.signal(signal.SIGINT, _interrupt)
    heard, told = socket.socketpair()
    told.setblocking(False)
    earlier = signal.set_wakeup_fd(told.fileno())
    threading.Thread(target=_watch, args=(heard,), name="sspch-stop", daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        told.close()
        if hears_ctrl_c:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _interrupt(_number: int, _frame: object) -> None:
    """This may land anywhere in a library, whose half-built objects and closed connections would then complain."""
    logging.disable(logging.CRITICAL)
    sys.unraisablehook = lambda _failure: None
    threading.excepthook = lambda _failure: None
    raise KeyboardInterrupt


def _watch(heard: socket.socket) -> None:
    with heard:
        while received := heard.recv(1):
            if received[0] in (signal.SIGINT, signal.SIGTERM):
                time.sleep(GRACE_SECONDS)
                os._exit(INTERRUPTED)
