"""The cache of compiled code, on a disk that crashes, is cleaned and has other users."""

import os
import subprocess
import sys
from unittest import mock

import pytest

from pipeline.engine import cache

COMPILE = """
import shutil
from pipeline.engine import cache
cache.use()
import jax, numpy
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("/cache_hits")))
def is_found():
    jax.clear_caches(), hits.clear()
    assert jax.jit(lambda x: x + 1)(numpy.ones(1)).item() == 2
    return any(hits)
print(is_found(), is_found())
for entry in cache.folder().glob("*-cache"):
    entry.write_bytes(entry.read_bytes()[:100])
print(is_found(), is_found())
shutil.rmtree(cache.folder())
print(is_found(), is_found())
"""


@pytest.fixture(autouse=True)
def home(tmp_path):
    with mock.patch.dict(os.environ, XDG_CACHE_HOME=str(tmp_path / "home")):
        del os.environ[cache.VARIABLE]
        yield


def test_a_torn_entry_and_a_removed_folder_cost_one_compiling_each():
    done = subprocess.run([sys.executable, "-c", COMPILE], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("False True\n" * 3, "")


def test_trimming_keeps_the_newest_and_passes_over_folders_and_what_has_gone(monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    (folder := cache.folder()).mkdir(0o700, parents=True)
    (folder / "autotune").mkdir()
    (folder / "gone-cache").symlink_to("nothing")
    for age, name in enumerate("abc"):
        (file := folder / f"{name}-cache").write_bytes(bytes(10))
        os.utime(file, (100 - age, 100 - age))
    cache.choose()
    assert os.environ[cache.VARIABLE] == str(folder)
    assert sorted(file.name for file in folder.glob("?-cache")) == ["a-cache", "b-cache"]


@pytest.mark.parametrize(
    ("named", "level", "mode", "used"),
    [
        (False, 0, 0o777, False),
        (False, 0, 0o770, False),
        (False, 2, 0o777, False),
        (False, 2, 0o1777, True),
        (True, 0, 0o1777, False),
        (True, 0, 0o770, True),
    ],
)
def test_a_folder_that_others_can_write_to_is_not_used(named, level, mode, used, capsys):
    (folder := cache.folder()).mkdir(0o700, parents=True)
    [folder, *folder.parents][level].chmod(mode)
    os.environ.update({cache.VARIABLE: str(folder)} if named else {})
    cache.choose()
    assert os.environ[cache.VARIABLE] == (str(folder) if used else "")
    assert ("others can write" in " ".join(capsys.readouterr().err.split())) != used
