"""Run a command against SLURM workers, through dask-jobqueue. The scheduler runs here, under mutual TLS."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster

from sspch_dist.cluster.security import SteadySecurity

# Shares of the walltime. The rest is for starting, and for handing over results.
LIFETIME, STAGGER = 0.75, 0.07


def security(tls: Path) -> SteadySecurity:
    files = {
        f"tls_{role}_{kind}": str(tls / f"{role}.{suffix}")
        for role in ("scheduler", "worker", "client")
        for kind, suffix in (("cert", "pem"), ("key", "key"))
    }
    return SteadySecurity(require_encryption=True, tls_ca_file=str(tls / "ca.pem"), **files)


def job_options(tls: Path, minutes: int, cores: int, queue: str | None) -> dict:
    """Workers retire before the walltime, where SLURM would kill them in mid-task."""
    seconds = 60 * minutes
    retirement = ["--lifetime", f"{LIFETIME * seconds:.0f}s", "--lifetime-stagger", f"{STAGGER * seconds:.0f}s"]
    preload = ["--preload", SteadySecurity.__module__]  # a job is given the certificates, but not their class
    return {
        "queue": queue,
        "cores": cores,
        "processes": 1,  # Dask never replaces a job of several worker processes
        "memory": f"{2 * cores}GiB",
        "walltime": f"{minutes // 60:02}:{minutes % 60:02}:00",
        "protocol": "tls://",
        "security": security(tls),
        "worker_extra_args": [*retirement, *preload, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    }


def parser() -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--tls", type=Path, required=True, help="certificates, on the shared file system")
    arguments.add_argument("--jobs", type=int, default=4, help="SLURM jobs to keep running")
    arguments.add_argument("--cores", type=int, default=8, help="per job: its worker's threads, with 2 GiB each")
    arguments.add_argument("--minutes", type=int, default=60, help="each job's walltime")
    arguments.add_argument("--queue")
    arguments.add_argument("command", nargs="+", help="after --, as in: -- sspch train corpus.zarr -o model.sspch")
    return arguments


def main() -> int:
    given = parser().parse_args()
    tls, local_only = given.tls.absolute(), {"dashboard_address": "127.0.0.1:0"}
    with SLURMCluster(
        **job_options(tls, given.minutes, given.cores, given.queue), scheduler_options=local_only
    ) as cluster:
        cluster.adapt(minimum_jobs=given.jobs, maximum_jobs=given.jobs)  # replaces jobs that have retired
        settings = {
            "DASK_SCHEDULER_ADDRESS": cluster.scheduler_address,
            "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": str(tls / "ca.pem"),
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT": str(tls / "client.pem"),
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY": str(tls / "client.key"),
            "DASK_SSPCH__WORKER_TIMEOUT": "2h",  # jobs may wait in the queue
        }
        return subprocess.run(given.command, env=os.environ | settings).returncode


if __name__ == "__main__":
    sys.exit(main())
