"""Copies a folder into MLflow every few seconds, and once more when standard input closes."""

import gc
import os
import select
import sys
import threading
import time
from pathlib import Path

from pipeline.console import redact

INTERVAL = 5
PATIENCE = 4  # Seconds for one request, and so what a server that hangs costs a run at its end.


def follow(folder: Path) -> int:
    from pipeline.report.track.mirror import Mirror

    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", str(PATIENCE))
    while True:
        last, began = _has_ended(), time.monotonic()
        try:
            Mirror(os.environ["MLFLOW_TRACKING_URI"]).sync(folder)
        except Exception as error:
            if last or (_has_ended() and time.monotonic() - began >= PATIENCE):
                print(redact(f"{type(error).__name__}: {error}")[:200].splitlines()[0])
                return 1
        if last:
            return 0
        _has_ended(INTERVAL)


def _has_ended(wait: float = 0) -> bool:
    return bool(select.select([sys.stdin], [], [], wait)[0])


def _end_with(parent: int) -> None:
    """A run that was killed leaves no process behind, even one that waits for a server."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with, args=[int(sys.argv[2])], daemon=True).start()
    os.nice(10)
    gc.set_threshold(50_000)
    code = follow(Path(sys.argv[1]))
    sys.stdout.flush()
    os._exit(code)  # The run is waiting, and MLflow takes a second to unload.
