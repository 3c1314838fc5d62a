"""MLflow, as a view of run folders.

A separate process copies a run's folder into MLflow while the run goes on, so no state of the
tracking server can fail or stall a run. This module does not import MLflow.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from pipeline.console import warn
from pipeline.record.folder import sweep_of

OFFLINE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
LOCAL_SECONDS, SERVER_SECONDS = 120, 20  # The longest that a finished run waits for its last copy.
_IN_A_JOB = ("SLURM_JOB_ID", "RAY_JOB_CONFIG_JSON_ENV_VAR")


def database(root: Path) -> str:
    """The default store for the run and sweep folders in `root`."""
    return f"sqlite:///{root / 'mlflow.db'}"


def home(folder: Path) -> Path:
    """The folder that holds a run or sweep folder's default database."""
    return (sweep_of(folder) or folder).parent


def destination(folder: Path, uri: str | None) -> str | None:
    """Where a run or sweep folder is tracked, if anywhere.

    Inside a Slurm or Ray job only a server will do: SQLite cannot be shared between nodes.
    """
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or database(home(folder))
    unshareable = uri.startswith("sqlite") and any(name in os.environ for name in _IN_A_JOB)
    return None if uri == "none" or unshareable else uri


@contextlib.contextmanager
def following(folder: Path, uri: str | None) -> Iterator[None]:
    """Keeps MLflow up to date with a run or sweep folder, until the block ends."""
    target = destination(folder, uri)
    if target is None:
        yield
        return
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "pipeline.report.track", str(folder), str(os.getpid())],
        env=os.environ | {"MLFLOW_TRACKING_URI": target},  # A password stays off the command line.
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        start_new_session=True,  # Ctrl-C is for the run; this ends when its input closes.
    ) as follower:
        try:
            yield
        finally:
            try:
                patience = LOCAL_SECONDS if target.startswith("sqlite") else SERVER_SECONDS
                cause = follower.communicate(timeout=patience)[0].strip() or "interrupted"
            except subprocess.TimeoutExpired:
                cause = "no answer"
            finally:
                follower.kill()
            if follower.poll() != 0:
                warn(
                    f"MLflow at {target} is not up to date ({cause}). The run folder has "
                    "everything: copy it later with `bridges sync`."
                )
