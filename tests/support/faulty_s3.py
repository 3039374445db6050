"""moto's S3 on loopback, in a thread, behind a switch that can fail any request."""

import contextlib
import io
import logging
import os
import threading
from unittest import mock

from multi_host import s3_environment

BUSY, EXPIRED, DENIED = ("503 Busy", "ServiceUnavailable"), ("400 Bad", "ExpiredToken"), ("403 No", "AccessDenied")
LOST_ANSWER = ("500 Error", "InternalError")  # the request is carried out all the same


def _backend():
    from moto.core import DEFAULT_ACCOUNT_ID
    from moto.s3.models import s3_backends

    return s3_backends[DEFAULT_ACCOUNT_ID]["aws"]


class FaultyS3:
    """`fault(request)` may return one of the errors above, for a WSGI request."""

    def __init__(self):
        from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app

        self.fault, self.fs = lambda _request: None, None
        self._moto, self._one_at_a_time = DomainDispatcherApplication(create_backend_app), threading.Lock()

    def holds(self, path):
        return _backend().get_object(*path.split("/", 1)) is not None

    def __call__(self, request, start):
        length = int(request.get("CONTENT_LENGTH") or 0)
        body = request["wsgi.input"].read(length)
        request["wsgi.input"] = io.BytesIO(body)
        error = self.fault(request) if len(body) == length else BUSY  # S3 stores nothing of a sender that died
        if error in (None, LOST_ANSWER):
            with self._one_at_a_time:  # S3's requests are atomic, and moto's are not
                answer = b"".join(self._moto(request, start if error is None else lambda *_: None))
            if error is None:
                return [answer]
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
