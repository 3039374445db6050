"""A drill of deploy/hosts: mutual TLS, data on S3 only, and a worker that is cut off in mid-scan.

With --namespaces (as root) the scheduler and each worker is a host of its own, in a network namespace, and the
worker's cable is pulled. Without it all run on loopback, and the worker is frozen instead.
"""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from places import ROOT

DEPLOY = ROOT / "deploy"
HOSTS = ("driver", "scheduler", "worker1", "worker2")
SECRET = "dummy-secret-0123456789"
ROWS, FLAGS = 2**16, ("--bits", "32", "--landmarks", "200", "--anchors", "64", "--block-rows", "1024")
FLAGS += ("--refine", "--refine-budget", "0.03")  # a few steps, on rows that the workers read


def s3_environment(address, port):
    """Dummy credentials and an explicit endpoint; nothing may look for real ones."""
    return {
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": f"http://{address}:{port}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)


def hear_ctrl_c():
    """For a child process: a shell's background job, and so a test run in one, ignores SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def listening(address, port):
    with socket.socket() as probe:
        return probe.connect_ex((address, port)) == 0


@contextlib.contextmanager
def started(command, log, **options):
    with open(log, "w") as file:
        process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file, start_new_session=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextlib.contextmanager
def s3_server(address, port, log):
    with started([sys.executable, "-m", "moto.server", "-H", address, "-p", port], log):
        wait_until(lambda: listening(address, port), "the S3 server")
        yield


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


@contextlib.contextmanager
def namespaces(prefix):
    """Four hosts on a bridge that lives in the driver's namespace; the machine's own network is not touched."""
    hub = f"{prefix}-driver"
    with contextlib.ExitStack() as stack:
        for host in HOSTS:
            ip(f"netns add {prefix}-{host}")
            stack.callback(ip, f"netns delete {prefix}-{host}")
            ip(f"-n {prefix}-{host} link set lo up")
        ip(f"-n {hub} link add switch up type bridge")
        ip(f"-n {hub} address add 10.77.0.1/24 dev switch")
        for number, host in enumerate(HOSTS[1:], start=2):
            ip(f"-n {hub} link add {host} up master switch type veth peer name eth0 netns {prefix}-{host}")
            ip(f"-n {prefix}-{host} address add 10.77.0.{number}/24 dev eth0")
            ip(f"-n {prefix}-{host} link set eth0 up")
        yield


def drill(folder, prefix):
    address = {host: f"10.77.0.{i}" if prefix else "127.0.0.1" for i, host in enumerate(HOSTS, start=1)}
    s3_port, port, tls = free_port(), free_port(), folder / "tls"
    os.environ.update(s3_environment(address["driver"], s3_port), TLS=str(tls), WORKERS="1", MEMORY="1GiB")
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ["DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL"] = os.environ["DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"] = (
        "8s"
    )

    import fsspec
    import numpy as np
    from distributed import Client, Security

    from sspch_dist import Codes

    def on(host, *command):
        inside = ["ip", "netns", "exec", f"{prefix}-{host}"] if prefix else []
        return started([*inside, *command], folder / f"{host}.log", cwd=folder)

    def sspch(*arguments, check=True):
        return subprocess.run(["sspch", *map(str, arguments)], check=check, capture_output=True, text=True, cwd=folder)

    subprocess.run([DEPLOY / "make-certificates.sh", tls], check=True)
    scheduler = f"tls://{address['scheduler']}:{port}"
    with contextlib.ExitStack() as stack:
        stack.enter_context(s3_server(address["driver"], s3_port, folder / "s3.log"))
        stack.enter_context(on("scheduler", DEPLOY / "hosts/scheduler.sh", address["scheduler"], port))
        # A worker gives up after the short timeout above, which a busy machine's scheduler can take to start.
        wait_until(lambda: listening(address["scheduler"], port), "the scheduler")
        workers = [
            stack.enter_context(on(host, DEPLOY / "hosts/worker.sh", scheduler, address[host])) for host in HOSTS[2:]
        ]
        s3 = fsspec.filesystem("s3")
        s3.mkdir("drill")
        for store in ("s3://drill/corpus.zarr", "corpus.zarr"):
            sspch("synth", store, "--rows", ROWS, "--columns", "20,30")
        sspch("train", "corpus.zarr", "-o", "model.sspch", *FLAGS, "--workers", 0)
        sspch("encode", "model.sspch", "corpus.zarr", "--view", "text", "-o", "text.zarr", "--workers", 0)
        subprocess.run(["rm", "-r", folder / "corpus.zarr"], check=True)

        keys = {"tls_client_cert": str(tls / "client.pem"), "tls_client_key": str(tls / "client.key")}
        client = stack.enter_context(
            Client(scheduler, security=Security(tls_ca_file=str(tls / "ca.pem"), **keys), timeout=30)
        )
        client.wait_for_workers(2, timeout=60)
        check_refusals(sspch, scheduler, tls, address["scheduler"], port)

        def scanning():
            """Both workers are on a span, and some spans are behind them."""
            spans = [
                [int(key.rsplit("-", 1)[1]) for key in keys if key.startswith("scan-")]
                for keys in client.processing().values()
            ]
            assert job.poll() is None, (folder / "driver.log").read_text()
            return all(spans) and min(map(min, spans)) >= 2

        job = stack.enter_context(on("driver", DEPLOY / "hosts/job.sh", scheduler, "s3://drill", *FLAGS))
        wait_until(scanning, "the scan")
        ip("link set worker2 down") if prefix else os.killpg(workers[1].pid, signal.SIGSTOP)
        cut_at = time.monotonic()
        assert job.wait(timeout=240) == 0, (folder / "driver.log").read_text()
        assert len(client.nthreads()) == 1
        print(f"A worker was cut off in mid-scan; train and encode finished {time.monotonic() - cut_at:.0f} s later.")

        remote, local = Codes.open("s3://drill/text.zarr"), Codes.open(folder / "text.zarr")
        assert remote.model_id == local.model_id and np.array_equal(remote.read()[0], local.read()[0])
        print(f"The model and all {len(remote):,} codes equal the local run's.")
        s3.invalidate_cache()
        written = [*s3.cat(s3.find("drill")).values(), *(log.read_bytes() for log in folder.glob("*.log"))]
        assert not any(SECRET.encode() in contents for contents in written)
        print(f"The secret key is in none of {len(written)} objects and logs.")


def check_refusals(sspch, scheduler, tls, host, port):
    import ssl

    refusal = sspch(
        "train",
        "s3://drill/corpus.zarr",
        "-o",
        "no.sspch",
        "--scheduler",
        scheduler,
        "--tls-ca-file",
        tls / "ca.pem",
        check=False,
    )
    assert refusal.returncode and "--tls-cert" in refusal.stderr and "Traceback" not in refusal.stderr, refusal.stderr
    # The scheduler itself must refuse, not only our client. It speaks first to a client that it accepts.
    context = ssl.create_default_context(cafile=tls / "ca.pem")
    context.check_hostname = False

    def greeted():
        with (
            contextlib.suppress(ssl.SSLError, ConnectionError),
            context.wrap_socket(socket.create_connection((host, port), 20)) as link,
        ):
            return bool(link.recv(1))
        return False

    assert not greeted()
    context.load_cert_chain(tls / "client.pem", tls / "client.key")
    assert greeted()
    print("A client without a certificate was refused.")


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if sys.argv[1:] == ["--namespaces"]:
        with namespaces(name := f"sspch{os.getpid()}"):
            sys.exit(
                subprocess.run(["ip", "netns", "exec", f"{name}-driver", sys.executable, __file__, name]).returncode
            )
    with tempfile.TemporaryDirectory() as scratch:
        try:
            drill(Path(scratch), sys.argv[1] if sys.argv[1:] else None)
        except Exception:
            for log in Path(scratch).glob("*.log"):
                print(f"The end of {log.name}:\n{log.read_text()[-3000:]}")
            raise
