"""Copies a folder into MLflow every few seconds, and once more when standard input closes."""

import os
import select
import sys
from pathlib import Path

from pipeline.console import redact
from pipeline.track.mirror import Mirror

INTERVAL = 5


def follow(folder: Path) -> int:
    while True:
        last = bool(select.select([sys.stdin], [], [], 0)[0])
        try:
            Mirror(os.environ["MLFLOW_TRACKING_URI"]).sync(folder)
        except Exception as error:
            if last:
                print(redact(f"{type(error).__name__}: {error}")[:200].splitlines()[0])
                return 1
        if last:
            return 0
        select.select([sys.stdin], [], [], INTERVAL)


if __name__ == "__main__":
    os.nice(10)
    code = follow(Path(sys.argv[1]))
    sys.stdout.flush()
    os._exit(code)  # The run is waiting, and MLflow takes a second to unload.
