"""moto's S3 on loopback, in a thread, behind a switch that can fail any request."""

import contextlib
import io
import logging
import os
import threading
import time
from unittest import mock

from multi_host import s3_environment
from werkzeug.http import parse_range_header

BUSY, EXPIRED, DENIED = ("503 Busy", "ServiceUnavailable"), ("400 Bad", "ExpiredToken"), ("403 No", "AccessDenied")
LOST_ANSWER = ("500 Error", "InternalError")  # the request is carried out all the same
LATE_ANSWER = ("500 Late", "InternalError")  # likewise, and other writers have time to build on it
CONFLICT = ("409 Conflict", "ConditionalRequestConflict")
LATE_LANDING = ("409 Late", "ConditionalRequestConflict")  # as if for a repeat: the request is carried out afterwards
DELAY = 0.3  # seconds


def _backend():
    from moto.core import DEFAULT_ACCOUNT_ID
    from moto.s3.models import s3_backends

    return s3_backends[DEFAULT_ACCOUNT_ID]["aws"]


def put_directly(path, contents):
    """Far quicker than a request."""
    _backend().put_object(*path.split("/", 1), contents)


def bytes_asked(request, size):
    """By a GET of an object of this size."""
    ranges = parse_range_header(request.get("HTTP_RANGE"))
    start, stop = (ranges and ranges.range_for_length(size)) or (0, size)
    return stop - start


class FaultyS3:
    """`fault(request)` may return one of the errors above, for a WSGI request."""

    def __init__(self):
        from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app

        self.fault, self.fs, self._late = lambda _request: None, None, []
        self._moto, self._one_at_a_time = DomainDispatcherApplication(create_backend_app), threading.Lock()

    def holds(self, path):
        return _backend().get_object(*path.split("/", 1)) is not None

    def calm(self):
        """No more faults, and no request is still on its way."""
        self.fault = lambda _request: None
        while self._late:
            self._late.pop().join()

    def _carry_out(self, request, start=lambda *_: None):
        with self._one_at_a_time:  # S3's requests are atomic, and moto's are not
            return b"".join(self._moto(request, start))

    def __call__(self, request, start):
        length = int(request.get("CONTENT_LENGTH") or 0)
        body = request["wsgi.input"].read(length)
        request["wsgi.input"] = io.BytesIO(body)
        error = self.fault(request) if len(body) == length else BUSY  # S3 stores nothing of a sender that died
        if error is None:
            return [self._carry_out(request, start)]
        if error in (LOST_ANSWER, LATE_ANSWER):
            self._carry_out(request)
            time.sleep(DELAY * (error == LATE_ANSWER))
        if error == LATE_LANDING:
            self._late.append(threading.Timer(DELAY / 10, self._carry_out, [dict(request)]))
            self._late[-1].start()
        answer = f"<Error><Code>{error[1]}</Code><Message>{error[1]}</Message></Error>".encode()
        answer = b"" if request["REQUEST_METHOD"] == "HEAD" else answer
        start(error[0], [("Content-Type", "application/xml"), ("Content-Length", str(len(answer)))])
        return [answer]


@contextlib.contextmanager
def faulty_s3():
    """With an empty `bucket`, and this process's environment pointing at it."""
    import s3fs
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    s3 = FaultyS3()
    server = make_server("127.0.0.1", 0, s3, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    # botocore's own retries would hide ours.
    with mock.patch.dict(os.environ, s3_environment("127.0.0.1", server.server_port), AWS_MAX_ATTEMPTS="1"):
        s3fs.S3FileSystem.clear_instance_cache()
        s3.fs = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)
        s3.fs.mkdir("bucket")
        try:
            yield s3
        finally:
            server.shutdown()
            _backend().reset()
            s3fs.S3FileSystem.clear_instance_cache()
