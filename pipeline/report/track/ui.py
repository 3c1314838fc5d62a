"""MLflow's own pages, served on loopback for a folder of runs."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pipeline.console import console, errors, redact, warn
from pipeline.engine import warden
from pipeline.errors import InputError, RunError
from pipeline.record.folder import SWEEP_FILE, RunFolder, find_runs
from pipeline.report import track
from pipeline.report.table import Table
from pipeline.report.track import sqlite, view
from pipeline.report.track.mirror import Mirror

START_SECONDS = 600


def sync(root: Path, uri: str) -> tuple[Mirror, list[str]]:
    """Copies every run folder at or below `root`, and gives the ids of their MLflow runs."""
    runs = find_runs(root)
    if not runs:
        raise InputError(f"There are no run folders in {root}.")
    try:
        mirror = Mirror(uri)
        ids = [mirror.sync(run.path) for run in runs]
    except InputError:
        raise
    except Exception as error:
        raise RunError(redact(f"Cannot copy the runs into {uri}: {error!s:.300}")) from None
    return mirror, ids


def log_comparison(runs: list[RunFolder], table: Table) -> None:
    """Logs the table where the first run is tracked. The table was printed, so a failure warns."""
    if uri := track.destination(runs[0].path, runs[0].job().tracking.uri):
        try:
            name = Mirror(uri).compare(runs, table)
        except Exception as error:
            warn(f"Cannot log the table in {uri}: {error!s:.300}")
        else:
            errors.print(redact(f"Logged as '{name}' in {uri}"))


def default_uri(root: Path) -> str:
    root = root.absolute()
    beside = (root / "run.json").exists() or (root / SWEEP_FILE).exists()
    local = track.database(track.home(root) if beside else root)
    return os.environ.get("MLFLOW_TRACKING_URI") or local


def serve(root: Path, port: int) -> None:
    """Brings MLflow up to date, prints a link to the runs and, unless it is a server, serves it."""
    uri = default_uri(root)
    remote = uri.startswith("http")
    if not remote:
        _check_free(port)
    mirror, ids = sync(root, uri)
    site = redact(uri).rstrip("/") if remote else f"http://127.0.0.1:{port}"
    links = "\n".join(f"{site}/{page}" for page in view.pages(mirror.client, ids))
    if remote:
        console.print(links)
    else:
        _run_server(sqlite.opened(uri), port, f"{links}\nPress Ctrl-C to stop.")


def _run_server(uri: str, port: int, greeting: str) -> None:
    """The server's log is shown only if it stops: it holds tracebacks that do no harm."""
    command = ["-P", "-m", "mlflow", "server", "--host=127.0.0.1", f"--port={port}", "--workers=1"]
    settings = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    command += ["--no-serve-artifacts", f"--default-artifact-root={Path('mlruns').absolute()}"]
    with (
        tempfile.TemporaryDirectory() as empty,  # The server imports from its working folder.
        tempfile.TemporaryFile("w+") as log,
        warden.watching() as mark,
    ):
        server = subprocess.Popen(
            [sys.executable, *command],
            cwd=empty,
            env=os.environ | track.OFFLINE | settings | mark,
            stdout=subprocess.DEVNULL,
            stderr=log,
        )
        deadline = time.monotonic() + START_SECONDS
        while server.poll() is None and not _answers(port) and time.monotonic() < deadline:
            time.sleep(0.2)
        if _answers(port):
            console.print(greeting)
            if not server.wait():
                return
        log.seek(0)
        raise RunError(redact(f"The MLflow server does not answer:\n{log.read()[-2000:]}"))


def _check_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        raise InputError(f"--port: cannot use {port} ({error}). Choose another.") from None


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
