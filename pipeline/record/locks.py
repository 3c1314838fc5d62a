"""Locks on files, which end with their process however that ends."""

import contextlib
import errno
import fcntl
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from pipeline.console import warn
from pipeline.errors import RunError

LEASE_SECONDS = 30.0  # Without `flock`, a holder that is silent for this long has died.


class Busy(RunError):
    """Another process holds the lock."""


@contextlib.contextmanager
def held(path: Path, seconds: float = 600) -> Iterator[None]:
    """Takes the lock, or raises `Busy` after waiting that long for a holder that is alive."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = _lock(path)
    try:
        lock.acquire(seconds + 1.5 * getattr(lock, "lease_duration", 0), poll_interval=0.1)
    except Timeout:
        raise Busy(f"{path} is held by {holder(path)}, for over {seconds:g} s.") from None
    try:
        with contextlib.suppress(OSError):
            _note(path).write_text(f"process {os.getpid()} on {os.uname().nodename}")
        yield
    finally:
        with contextlib.suppress(OSError):
            _note(path).unlink()
        lock.release()


def holder(path: Path) -> str:
    with contextlib.suppress(OSError):
        return _note(path).read_text() or "another process"
    return "another process"


def is_held(path: Path) -> bool:
    try:
        with (lock := _lock(path)).acquire(0):
            return False
    except Timeout:
        with contextlib.suppress(FileNotFoundError):
            age = time.time() - Path(lock.lock_file).stat().st_mtime
            return not isinstance(lock, SoftFileLease) or age < 2 * LEASE_SECONDS
    except OSError:
        pass
    return False


def has_flock(folder: Path) -> bool:
    """Lustre without its `flock` option has none, nor has NFS without its lock daemon."""
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(tempfile.NamedTemporaryFile(prefix=".lock-", dir=folder))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


def _lock(path: Path) -> BaseFileLock:
    if has_flock(path.parent):
        return FileLock(path)
    return SoftFileLease(
        f"{path}.lease",
        lease_duration=LEASE_SECONDS,
        on_compromise=lambda _: warn(f"The lock {path} was lost while this process was held up."),
    )


def _note(path: Path) -> Path:
    return path.with_name(f"{path.name}.holder")
