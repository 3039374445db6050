"""Dask's TLS, with connections that outlive one another's end."""

from __future__ import annotations

import ssl

from distributed.security import Security

from sspch_dist.typing import JsonObject


class SteadySecurity(Security):
    """Dask closes a connection without TLS's farewell, and OpenSSL answers that with an alert to the closed socket.

    The broken pipe then stays among the thread's errors, and fails the next read of a sound connection. A message
    bears its length, so the farewell is not needed.
    """

    def get_connection_args(self, role: str) -> JsonObject:
        return _without_farewell(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> JsonObject:
        return _without_farewell(super().get_listen_args(role))


def _without_farewell(arguments: JsonObject) -> JsonObject:
    if arguments["ssl_context"] is not None:
        arguments["ssl_context"].options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)  # from OpenSSL 3
    return arguments
