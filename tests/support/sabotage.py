"""Making this process fail as a writer might: a kill at some step, errors of the disk, a read-only folder."""

import ctypes
import errno
import itertools
import os
import random
import signal
import sys

from sspch_dist.storage.files import filesystem

FILE_EVENTS = {"open", "os.rename", "os.link", "os.mkdir", "os.remove", "os.rmdir"}
CAPABILITIES_VERSION, DAC_OVERRIDE = 0x20080522, 1 << 1  # from linux/capability.h


class Saboteur:
    """It stays for the life of the process, and acts on what lies under `root`."""

    def __init__(self, root):
        self._root, call = root, filesystem._call
        self.arm(None, 0, 0)
        if "://" in root:
            filesystem._call = lambda *arguments: self._step() or call(*arguments)
        else:
            sys.addaudithook(self._on_disk)

    def arm(self, fatal_step, error_rate, seed):
        self._fatal_step, self._error_rate = fatal_step, error_rate
        self._steps, self._rng = itertools.count(), random.Random(seed)

    def _step(self):
        if next(self._steps) == self._fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    def _on_disk(self, event, arguments):
        if event in FILE_EVENTS and str(arguments[0]).startswith(self._root):
            self._step()
            if self._rng.random() < self._error_rate / 4:
                raise OSError(errno.EIO, "Input/output error")


def heed_permissions(heed=True):
    """Root ignores them, unless this thread sets that right aside."""
    if os.geteuid() == 0:
        libc, header, sets = ctypes.CDLL(None), (ctypes.c_uint32 * 2)(CAPABILITIES_VERSION, 0), (ctypes.c_uint32 * 6)()
        assert libc.capget(header, sets) == 0
        sets[0] = sets[1] & ~DAC_OVERRIDE if heed else sets[1]  # the effective rights, from the permitted ones
        assert libc.capset(header, sets) == 0
