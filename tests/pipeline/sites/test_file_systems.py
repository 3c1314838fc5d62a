"""Shared file systems with no locks or a node's own, and with a memory for absent files."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import zarr
from sqlalchemy import create_engine, make_url
from zarr.storage import LocalStore, MemoryStore

from pipeline.errors import InputError
from pipeline.launch import checks
from pipeline.record import locks
from pipeline.record.folder import RunFolder
from pipeline.record.shards import BadShard, Column, Shards
from pipeline.report.track import sqlite

ON_ANOTHER_NODE = """
import errno, fcntl, pathlib, socket, sys
def refuse(*_):
    raise OSError(errno.ENOSYS, "no locks")
fcntl.fcntl, socket.gethostname = refuse, lambda: "elsewhere"
from pipeline.record import locks
locks.LEASE_SECONDS = 1.5
with locks.held(pathlib.Path("run/.lock")):
    print(flush=True)
    sys.stdin.read()
"""
KILLED_WRITER = """
import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1], uri=True)
database.executescript("PRAGMA cache_size = 1; CREATE TABLE t (x, filling)")
with database:
    database.executemany("INSERT INTO t VALUES (1, ?)", [[bytes(3000)]] * 50)
database.execute("UPDATE t SET x = 2")
os._exit(1)
"""
COLUMNS = {"x": Column("path coordinate", (4, 2), "float32")}


def refuse_locks(monkeypatch, code=errno.ENOSYS):
    monkeypatch.setattr(fcntl, "fcntl", mock.Mock(side_effect=OSError(code, os.strerror(code))))


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_each_way_of_refusing_a_lock_leads_to_a_lease(code, monkeypatch):
    refuse_locks(monkeypatch, code)
    with locks.held(Path("lock")):
        assert Path("lock.lease").exists() and locks.is_held(Path("lock"))


def test_without_file_locks_a_lock_holds_and_does_not_outlive_its_process(monkeypatch):
    refuse_locks(monkeypatch)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.5)
    folder, pipes = RunFolder("run"), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", ON_ANOTHER_NODE], **pipes) as other:
        other.stdout.readline()
        assert folder.is_busy()
        with pytest.raises(InputError, match=f"in use by process {other.pid}"), folder.locked():
            pass
        other.kill()
    with folder.locked():
        assert folder.is_busy()
    assert not folder.is_busy()
    assert "no file locks; leases work" in checks.locking(folder.path)


def test_without_file_locks_a_database_outlives_a_writer_that_is_killed(tmp_path, monkeypatch):
    """tests/cluster has whole runs and MLflow's server on such a file system."""
    refuse_locks(monkeypatch)
    uri = sqlite.address(file := tmp_path / "50% of it's.db")
    name = f"{make_url(uri).database}?vfs=unix-dotfile"
    subprocess.run([sys.executable, "-c", KILLED_WRITER, name])
    assert Path(f"{file}-journal").exists()
    sqlite.opened(f"sqlite:///{file}")
    assert Path(f"{file}.lock").is_dir()  # For all that is known yet, the writer is alive.
    os.utime(f"{file}.lock", (0, 0))
    with create_engine(sqlite.opened(f"sqlite:///{file}")).connect() as database:
        assert database.exec_driver_sql("SELECT DISTINCT x FROM t").all() == [(1,)]


def test_locks_do_not_rest_on_flock_which_gpfs_keeps_within_a_node(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with RunFolder("run").locked():
        with pytest.raises(InputError, match="in use"), RunFolder("run").locked():
            pass
        with Path("run/.lock").open("a") as file, pytest.raises(BlockingIOError):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert not RunFolder("run").is_busy()


def test_doctor_finds_a_lock_that_keeps_nobody_out(monkeypatch):
    assert checks.locking(Path("runs").absolute()) == "file locks work"
    monkeypatch.setattr(fcntl, "fcntl", lambda *_: None)
    with pytest.raises(RuntimeError, match="two runs could use one folder"):
        checks.locking(Path("runs").absolute())


def test_a_shard_that_was_looked_for_too_early_is_found_once_it_is_there(monkeypatch):
    """An NFS client remembers that a name was absent until it next opens the folder above."""
    absent, get, open_ = set(), LocalStore.get, os.open

    async def remembering(self, key, *arguments, **keywords):
        path = self.root / key
        absent.update([p for p in (path, *path.parents) if not p.exists()][-1:])
        hidden = absent & {path, *path.parents}
        return None if hidden else await get(self, key, *arguments, **keywords)

    def forgetting(path, *arguments, **keywords):
        absent.difference_update([name for name in absent if name.parent == Path(path)])
        return open_(path, *arguments, **keywords)

    writer = Shards.create(place := str(Path("store").absolute()), {}, COLUMNS)
    writer.grow(1)
    monkeypatch.setattr(LocalStore, "get", remembering)
    monkeypatch.setattr(os, "open", forgetting)
    with pytest.raises(BadShard):
        (reader := Shards(place)).get(0, "x")
    writer.put(0, {"x": np.ones((4, 2))})
    assert np.isnan(zarr.open_array(f"{place}/x")[:]).all()
    assert reader.get(0, "x").sum() == 8


def test_chunks_in_a_folder_are_those_that_zarr_writes():
    values, memory = np.arange(8.0).reshape(2, 4).T, {}
    for place in ("store", MemoryStore(memory)):
        (store := Shards.create(place, {}, COLUMNS)).grow(2)
        store.put(1, {"x": values})
    files = {str(f.relative_to("store")): f for f in Path("store").rglob("*") if f.is_file()}
    assert {k: f.read_bytes() for k, f in files.items()} == {
        key: buffer.to_bytes() for key, buffer in memory.items()
    }
