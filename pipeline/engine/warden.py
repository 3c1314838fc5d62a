"""A process that ends what its parent has started, when the parent is killed.

It knows them by a mark in their environment, which they keep when they are orphaned. It runs as a
script, and imports nothing of ours while it waits.
"""

import contextlib
import os
import secrets
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def watching(scratch: Path | None = None) -> Iterator[dict[str, str]]:
    """Gives the mark. What bears it ends with the block, or within seconds of this process.

    In the second case, the logs in Ray's folder `scratch` are kept and the folder is removed.
    """
    mark = f"BRIDGES_WARD_{secrets.token_hex(8)}"
    command = [sys.executable, "-P", __file__, str(os.getpid()), mark, str(scratch or "")]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
    ) as warden:
        try:
            yield {mark: "1"}
        finally:
            end(mark)
            warden.kill()


def end(mark: str) -> None:
    import psutil

    for _ in range(50):  # One may be starting another.
        found = psutil.process_iter(["environ"])
        marked = [p for p in found if mark in (p.info["environ"] or ()) and p.pid != os.getpid()]
        if not marked:
            return
        for process in marked:
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.05)


if __name__ == "__main__":
    parent, mark, scratch = sys.argv[1:]
    while os.getppid() == int(parent):
        time.sleep(0.5)
    end(mark)
    if scratch:
        from pipeline.engine import logs

        logs.keep_local(Path(scratch))
        shutil.rmtree(scratch, ignore_errors=True)
