"""Locks on files, which end with their process however that ends."""

import contextlib
import errno
import fcntl
import os
import struct
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import SoftFileLease, Timeout

from pipeline.console import warn
from pipeline.errors import RunError

LEASE_SECONDS = 30.0  # Without file locks, a holder that is silent for this long has died.
_POLL_SECONDS = 0.1


class Busy(RunError):
    """Another process holds the lock."""


@contextlib.contextmanager
def held(path: Path, seconds: float = 600) -> Iterator[None]:
    """Takes the lock, or raises `Busy` after waiting that long for a holder that is alive."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            if are_supported(path.parent):
                stack.enter_context(_locked(path, seconds))
            else:
                wait = seconds + 1.5 * LEASE_SECONDS
                stack.enter_context(_lease(path).acquire(wait, poll_interval=_POLL_SECONDS))
        except Timeout:
            raise Busy(f"{path} is held by {holder(path)}, for over {seconds:g} s.") from None
        try:
            with contextlib.suppress(OSError):
                _note(path).write_text(f"process {os.getpid()} on {os.uname().nodename}")
            yield
        finally:
            with contextlib.suppress(OSError):
                _note(path).unlink()


def holder(path: Path) -> str:
    with contextlib.suppress(OSError):
        return _note(path).read_text() or "another process"
    return "another process"


def is_held(path: Path) -> bool:
    supported = are_supported(path.parent)
    try:
        with _locked(path, 0) if supported else _lease(path).acquire(0):
            return False
    except Timeout:
        return supported or not is_stale(Path(_lease(path).lock_file))
    except OSError:
        return False


def is_stale(mark: Path) -> bool:
    """Whether a file or folder that stands for a lock is gone, or was left by a killed process."""
    try:
        return time.time() - mark.stat().st_mtime > 2 * LEASE_SECONDS
    except FileNotFoundError:
        return True


def are_supported(folder: Path) -> bool:
    """Lustre without its `flock` option has none, nor has NFS without its lock daemon."""
    try:
        with tempfile.NamedTemporaryFile(prefix=".lock-", dir=folder) as file:
            _set(file.fileno(), True)
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
    return True


@contextlib.contextmanager
def _locked(path: Path, seconds: float) -> Iterator[None]:
    deadline = time.monotonic() + seconds
    file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    try:
        while not _set(file, True):
            if time.monotonic() >= deadline:
                raise Timeout(str(path))
            time.sleep(_POLL_SECONDS)
        try:
            yield
        finally:
            _set(file, False)  # A forked child may have the file open too.
    finally:
        os.close(file)


def _set(file: int, locked: bool) -> bool:
    """Whether it was granted. On GPFS `flock` holds within a node, and only `fcntl` between them.

    Like `flock`, Linux's `F_OFD_SETLK` belongs to the open file, and so keeps other threads out.
    """
    try:
        if sys.platform == "linux":
            whole = struct.pack("hhqqi0q", fcntl.F_WRLCK if locked else fcntl.F_UNLCK, 0, 0, 0, 0)
            fcntl.fcntl(file, fcntl.F_OFD_SETLK, whole)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _lease(path: Path) -> SoftFileLease:
    return SoftFileLease(
        f"{path}.lease",
        lease_duration=LEASE_SECONDS,
        on_compromise=lambda _: warn(f"The lock {path} was lost while this process was held up."),
    )


def _note(path: Path) -> Path:
    return path.with_name(f"{path.name}.holder")
