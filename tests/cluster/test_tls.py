"""The end of one TLS connection leaves the others alone. Only a Python with a recent OpenSSL can fail these."""

import contextlib
import os
import socket
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from distributed.comm import get_address_host_port
from multi_host import DEPLOY, free_port, listening, started, wait_until

from sspch_dist.cluster.connection import local_cluster, remote_cluster
from sspch_dist.cluster.security import SteadySecurity


@pytest.fixture(autouse=True)
def plain_sockets(monkeypatch):
    monkeypatch.setattr(ssl.SSLContext, "sslsocket_class", ssl.SSLSocket)


def connect(context, address):
    return context.wrap_socket(socket.create_connection(address, 20))


def hang_up(link):
    """As Dask does: without TLS's farewell."""
    link.shutdown(socket.SHUT_RDWR)
    link.close()


@pytest.mark.parametrize("use", [lambda link: link.recv(1), lambda link: link.send(b"x")], ids=["read", "write"])
def test_a_broken_connection_does_not_fail_the_next_read_of_a_sound_one(use):
    security = SteadySecurity.temporary()
    calling = security.get_connection_args("client")["ssl_context"]
    serving = security.get_listen_args("scheduler")["ssl_context"]
    with (
        contextlib.ExitStack() as stack,
        socket.create_server(("127.0.0.1", 0)) as server,
        ThreadPoolExecutor() as pool,
    ):

        def both_ends():
            far = pool.submit(connect, calling, server.getsockname())
            near = serving.wrap_socket(server.accept()[0], server_side=True)
            return stack.enter_context(near), stack.enter_context(far.result())

        (broken, gone), (sound, _) = both_ends(), both_ends()
        hang_up(gone)
        with contextlib.suppress(OSError), broken:
            while use(broken):
                pass
        sound.setblocking(False)
        with pytest.raises(ssl.SSLWantReadError):
            sound.recv(1)


@contextlib.contextmanager
def hosts_recipe(folder):
    tls, port = folder / "tls", free_port()
    subprocess.run([DEPLOY / "make-certificates.sh", tls], check=True)
    address = f"tls://127.0.0.1:{port}"
    files = {"tls_ca_file": "ca.pem", "tls_client_cert": "client.pem", "tls_client_key": "client.key"}
    with started([DEPLOY / "hosts/scheduler.sh", "127.0.0.1", port], folder / "scheduler.log"):
        wait_until(lambda: listening("127.0.0.1", port), "the scheduler")
        with (
            started([DEPLOY / "hosts/worker.sh", address, "127.0.0.1"], folder / "worker.log"),
            remote_cluster(address, {option: str(tls / name) for option, name in files.items()}) as client,
        ):
            client.wait_for_workers(1, timeout=60)
            yield client


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [lambda _: local_cluster(1), hosts_recipe], ids=["local", "hosts"])
def test_a_cluster_keeps_its_worker_and_client_when_other_peers_hang_up(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("TLS", str(tmp_path / "tls"))
    monkeypatch.setenv("WORKERS", "1")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    with cluster(tmp_path) as client:
        workers = client.nthreads()
        for number, address in enumerate([client.scheduler.address, *workers] * 3):
            link = connect(client.connection_args["ssl_context"], get_address_host_port(address))
            time.sleep(0.1)  # the pipe breaks only if the greeting has come and is left unread
            hang_up(link)
            time.sleep(0.1)
            assert client.submit(abs, -number).result(timeout=20) == number
        assert client.nthreads() == workers
