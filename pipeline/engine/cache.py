"""JAX's persistent cache, which spares a later run most of its compiling."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import stat
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from pipeline.console import warn

MAX_BYTES = 2**30
TRIM_SECONDS = 600  # Between looks at every entry, which each worker would otherwise repeat.
VARIABLE = "JAX_COMPILATION_CACHE_DIR"  # The user's own choice. Set to nothing, there is no cache.


def use() -> None:
    """Turns the cache on for a process of ours that has not yet imported JAX."""
    choose()
    replace_bad_entries()


def choose() -> None:
    """Names the folder, without importing JAX. It holds code, so others must not write to it."""
    with contextlib.suppress(OSError, RuntimeError):  # A home can be absent or read-only.
        if is_ours := VARIABLE not in os.environ:
            (path := folder()).parent.mkdir(0o700, parents=True, exist_ok=True)
            path.mkdir(0o700, exist_ok=True)
        elif os.environ[VARIABLE] and "://" not in os.environ[VARIABLE]:
            path = Path(os.environ[VARIABLE])
        else:
            return
        if exposed := _exposed(path.resolve(), is_ours):
            warn(f"Compiled code is not kept in {path}, since others can write to {exposed}.")
            os.environ[VARIABLE] = ""
        elif is_ours and os.access(path, os.W_OK):
            os.environ[VARIABLE] = str(path)
            os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
            _trim(path)


@functools.cache
def replace_bad_entries() -> None:
    """JAX compiles anew when an entry is torn, but never writes over it, nor remakes its folder."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    with contextlib.suppress(ImportError, AttributeError):  # Another JAX may lack these names.
        kind = import_module("jax._src.lru_cache").LRUCache
        put = kind.put

        def replace(self: Any, key: str, value: bytes) -> None:
            if "://" not in (place := str(self.path)):
                Path(place).mkdir(0o700, parents=True, exist_ok=True)
                Path(place, f"{key}-cache").unlink(missing_ok=True)
            put(self, key, value)

        kind.put = replace


def folder() -> Path:
    """One for each kind of processor, since nodes that share a home can lack each other's."""
    cpu = platform.machine()
    with contextlib.suppress(OSError):
        cpu += "".join(
            re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[:1]
        )
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home / "adjoint-bridges" / hashlib.sha256(cpu.encode()).hexdigest()[:12]


def _exposed(path: Path, is_ours: bool) -> Path | None:
    """The folder through which others could change it. One that a user names may be a group's."""
    if is_ours and (path.stat().st_uid != os.getuid() or path.stat().st_mode & stat.S_IWGRP):
        return path
    for each in filter(Path.exists, (path, *path.parents)):
        mode = each.stat().st_mode
        if mode & stat.S_IWOTH and (each == path or not mode & stat.S_ISVTX):
            return each
    return None


def _trim(path: Path) -> None:
    """Removes the oldest entries past the limit. Others may be removing them too."""
    mark = path / ".trimmed"
    if mark.exists() and time.time() - mark.stat().st_mtime < TRIM_SECONDS:
        return
    mark.touch()
    entries, kept = {}, 0
    for file in path.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):
            entries[file] = file.stat()
    for file in sorted(entries, key=lambda file: -entries[file].st_mtime):
        if (kept := kept + entries[file].st_size) > MAX_BYTES:
            file.unlink(missing_ok=True)
