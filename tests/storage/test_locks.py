"""On a disk, a writer holds a lock that every other writer sees, or is refused."""

import errno
import fcntl
import os
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from helpers import complete, elsewhere, set_constants
from sabotage import heed_permissions

from sspch_dist import Codes, Index, SspchError
from sspch_dist.storage.files import locks

ROWS = complete(60)[0][0]


def try_to_lock(location):
    with locks.store_locked(str(location)):
        pass


def mount(monkeypatch, folder, kind, options):
    mounts = [("/", "ext4", "rw"), (str(folder), kind, options), (f"{folder}/other", "ext4", "rw")]
    listed = [SimpleNamespace(mountpoint=point, fstype=kind, opts=options) for point, kind, options in mounts]
    monkeypatch.setattr(psutil, "disk_partitions", lambda **_: listed)


def without_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.parametrize("hindrance", ["read-only parent", "no flock", "nolock"])
def test_writers_take_turns(hindrance, trained, tmp_path, monkeypatch):
    hasher, location = trained[0], tmp_path / "srv/codes"
    hasher.encode_to(ROWS[:5], location, 0)
    if hindrance == "read-only parent":
        location.parent.chmod(0o555)
    else:
        without_flock(monkeypatch) if hindrance == "no flock" else mount(monkeypatch, tmp_path, "nfs", "rw,nolock")

    def add(writer):
        heed_permissions(writer > 0)  # as root, one writer may still write beside the store
        index = Index(hasher, location)
        return [index.add(row).item() for row in ROWS[:20]]

    with ThreadPoolExecutor(3) as threads:
        added = np.concatenate(list(threads.map(add, range(3))))
    assert sorted(added) == sorted(Codes.open(location).read()[1])[5:] == list(range(5, 65))


def test_every_command_writes_a_store_in_a_read_only_folder(sspch, trained, tmp_path, monkeypatch):
    trained[0].save("model"), np.savetxt("rows.csv", ROWS, delimiter=",")
    (tmp_path / "srv/codes/lost+found").mkdir(parents=True)  # a new volume, mounted at the store's path
    (tmp_path / "srv").chmod(0o555)
    set_constants(monkeypatch, FOLD_BY=10)
    encode = ("encode", "model", "rows.csv", "--view", 0, "-o", "srv/codes")
    heed_permissions()
    try:
        for flags in ((), ("--overwrite",), ("--append",)):
            sspch(*encode, *flags).succeeded()
        assert len(Codes.open("srv/codes")) == 120
        (tmp_path / "srv/codes").chmod(0o555)
        sspch("remove", "srv/codes", 1).refused("its lock", "Make that folder writable")
    finally:
        heed_permissions(False)
    assert len(Codes.open("srv/codes")) == 120 and os.listdir("srv") == ["codes"]


@pytest.mark.parametrize(
    ("kind", "options", "is_host_only"),
    [
        ("nfs", "rw,vers=3,nolock,local_lock=all", True),
        ("nfs4", "rw,local_lock=flock", True),
        ("nfs4", "rw,local_lock=none", False),
        ("nfs4", "rw,local_lock=posix", False),
        ("lustre", "rw,localflock", True),
        ("lustre", "rw,flock", False),
        ("fuse.sshfs", "rw", True),
        ("fuseblk", "rw", False),
    ],
)
def test_another_hosts_lock_counts_where_flock_cannot_see_it(kind, options, is_host_only, tmp_path, monkeypatch):
    mount(monkeypatch, tmp_path, kind, options)
    (lock := tmp_path / "store" / locks.IN_STORE).parent.mkdir()
    lock.write_text("another-host")
    if is_host_only:
        with pytest.raises(SspchError, match=f"delete {lock}"):
            try_to_lock(lock.parent)
    else:
        try_to_lock(lock.parent)
    assert lock.exists() == is_host_only


def test_this_hosts_killed_job_is_in_nobodys_way(tmp_path, monkeypatch):
    mount(monkeypatch, tmp_path, "nfs", "rw,nolock")
    with locks.store_locked(str(tmp_path / "store")):
        left = (lock := tmp_path / "store" / locks.IN_STORE).read_bytes()
        with pytest.raises(SspchError, match=r"Another job is writing .* now"):
            elsewhere(try_to_lock, lock.parent)
    lock.parent.mkdir(), lock.write_bytes(left)
    try_to_lock(lock.parent)
    assert not lock.exists()
