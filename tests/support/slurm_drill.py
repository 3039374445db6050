"""deploy/slurm on a real one-node SLURM, with a walltime of one minute, so that workers are replaced in mid-job.

It needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. The daemons get namespaces of their
own, for the network and for processes, so nothing can reach them and none outlives the drill.
"""

import contextlib
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from multi_host import DEPLOY, ip, started, wait_until

ADDRESS = "10.78.0.1"
ROWS = 6_000_000  # training must outlast the first workers
CONFIGURATION = """
ClusterName=drill
SlurmctldHost={host}({address})
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
SlurmdParameters=config_overrides
NodeName={host} NodeAddr={address} CPUs=6 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES
"""


def output(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout.strip()


@contextlib.contextmanager
def slurm(folder):
    ip("link set lo up")
    ip("link add eth0 up type bridge")
    ip(f"address add {ADDRESS}/24 dev eth0")
    ip("route add default dev eth0")  # Dask takes its address from the default route
    folder.chmod(0o755)
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    (folder / "munge.key").chmod(0o600)
    host = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, address=ADDRESS, folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            started(["munged", "-Ff", f"--socket={folder}/munge.socket", *files], folder / "munged.log")
        )
        wait_until((folder / "munge.socket").exists, "munge")
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(started([daemon, "-D"], folder / f"{daemon}.log"))
        wait_until(lambda: output("sinfo", "-h", "-o", "%T") == "idle", "an idle node")
        yield


def drill(folder):
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ.update(TLS=str(folder / "tls"), DATA=str(folder), JOBS="2", CORES="1", MINUTES="1")
    (folder / "deploy").symlink_to(DEPLOY)  # the jobs write their logs where they are submitted
    os.chdir(folder)
    with slurm(folder):
        subprocess.run([DEPLOY / "make-certificates.sh", "tls"], check=True)
        subprocess.run(["sspch", "synth", "corpus.zarr", "--rows", str(ROWS), "--columns", "20,30"], check=True)
        began = time.monotonic()
        ended = subprocess.run(["sbatch", "--wait", "--output", "driver.log", "deploy/slurm/train.sbatch"])
        assert ended.returncode == 0, (folder / "driver.log").read_text()
        print(f"The job finished in {time.monotonic() - began:.0f} s.")
        wait_until(lambda: not output("squeue", "-h"), "the workers' jobs to end")
    jobs = [line for line in (folder / "jobs.txt").read_text().splitlines() if "Name=dask-worker" in line]
    retired = sum("JobState=COMPLETED" in job for job in jobs)
    assert retired >= 2 and len(jobs) > retired and not any("JobState=TIMEOUT" in job for job in jobs), jobs
    print(f"It used {len(jobs)} workers' jobs, two at a time; {retired} retired, and none was killed at its walltime.")
    subprocess.run(["sspch", "train", "corpus.zarr", "-o", "local.sspch", "--bits", "64", "--workers", "0"], check=True)
    assert (folder / "local.sspch").read_bytes() == (folder / "model.sspch").read_bytes()
    print("The model equals a local run's.")


if __name__ == "__main__":
    if sys.argv[1:] != ["--inside"]:
        private = ["unshare", "--net", "--pid", "--mount-proc", "--kill-child"]
        sys.exit(subprocess.run([*private, sys.executable, __file__, "--inside"]).returncode)
    with tempfile.TemporaryDirectory() as scratch:
        drill(Path(scratch))
