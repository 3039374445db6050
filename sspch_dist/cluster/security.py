"""TLS connections that outlive one another's end.

With a recent OpenSSL, Python leaves a broken pipe among the thread's errors, where it fails the next read of a sound
connection. Dask has all its connections on one thread, so a peer that hangs up or dies can cut off the others. The
recipes in deploy/ name this module as a preload.
"""

from __future__ import annotations

import ssl
from contextlib import suppress

from distributed.security import Security

from sspch_dist.typing import JsonObject


class _TidySocket(ssl.SSLSocket):
    def close(self) -> None:
        super().close()
        with suppress(ssl.SSLError):  # Python has no call that empties OpenSSL's errors, but this refusal does
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("")


def dask_setup(_server: object = None) -> None:
    """From now on, this process's TLS sockets take their errors with them when they close."""
    ssl.SSLContext.sslsocket_class = _TidySocket


class SteadySecurity(Security):
    """For a cluster that is made in Python: each of its processes asks for these arguments before it opens a socket."""

    def get_connection_args(self, role: str) -> JsonObject:
        dask_setup()
        return super().get_connection_args(role)
