"""Shared file systems without `flock`, and with a memory for files that were absent."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from zarr.storage import LocalStore, MemoryStore

from pipeline.errors import InputError
from pipeline.launch import checks
from pipeline.record import locks
from pipeline.record.folder import RunFolder
from pipeline.record.shards import BadShard, Column, Shards

ON_ANOTHER_NODE = """
import errno, fcntl, pathlib, socket, sys
def flock(*_):
    raise OSError(errno.ENOSYS, "no flock")
fcntl.flock, socket.gethostname = flock, lambda: "elsewhere"
from pipeline.record import locks
locks.LEASE_SECONDS = 1.5
with locks.held(pathlib.Path("run/.lock")):
    print(flush=True)
    sys.stdin.read()
"""
COLUMNS = {"x": Column("path coordinate", (4, 2), "float32")}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_lock_holds_and_does_not_outlive_its_process(code, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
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
    assert "no flock; leases work" in checks.locking(folder.path)


def test_doctor_finds_a_flock_that_keeps_nobody_out(monkeypatch):
    assert checks.locking(Path("runs").absolute()) == "flock works"
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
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
