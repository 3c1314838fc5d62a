"""JAX's persistent cache, which spares a later run most of its compiling."""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from pathlib import Path

MAX_BYTES = 2**30
VARIABLE = "JAX_COMPILATION_CACHE_DIR"  # The user's own choice. Set to nothing, there is no cache.


def use() -> None:
    """Turns the cache on for a process of ours that has not yet imported JAX."""
    # An entry that a crash or a full disk has torn only costs its compiling.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    with contextlib.suppress(OSError, RuntimeError):  # A home can be absent or read-only.
        if VARIABLE not in os.environ:
            os.environ[VARIABLE] = str(_prepared(folder()))
            os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def folder() -> Path:
    """One for each kind of processor, since nodes that share a home can lack each other's."""
    cpu = platform.machine()
    with contextlib.suppress(OSError):
        cpu += "".join(
            re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[:1]
        )
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home / "adjoint-bridges" / hashlib.sha256(cpu.encode()).hexdigest()[:12]


def _prepared(path: Path) -> Path:
    """The folder, private as it holds code, without its oldest entries past the limit."""
    path.mkdir(0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(path)
    kept = 0
    for entry in sorted(os.scandir(path), key=lambda entry: -entry.stat().st_mtime):
        size = entry.stat().st_size
        if (kept := kept + size) > MAX_BYTES:
            Path(entry).unlink(missing_ok=True)
    return path
