"""An MLflow client that stays quiet, gives up quickly, and never leaves half a database."""

import logging
import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.engine import network
from pipeline.errors import RunError
from pipeline.record import locks
from pipeline.report.track import OFFLINE

if TYPE_CHECKING:
    from mlflow import MlflowClient

_CLIENTS = {
    "s3": ("boto3", "boto3"),
    "gs": ("google.cloud.storage", "google-cloud-storage"),
    "wasbs": ("azure.storage.blob", "azure-storage-blob azure-identity"),
    "sftp": ("paramiko", "paramiko"),
}


def connect(uri: str) -> "MlflowClient":
    os.environ.update(OFFLINE | network.unproxied())
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    from mlflow import MlflowClient

    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)
    if file := sqlite_file(uri):
        with locks.held(file.with_name(f".{file.name}.lock")):
            if not file.exists():
                _create(file)
    return MlflowClient(uri)


def check_artifacts(location: str) -> None:
    """A server that does not pass artifacts on leaves the client to reach their store."""
    module, package = _CLIENTS.get(location.partition("://")[0], ("os", ""))
    try:
        import_module(module)
    except ImportError:
        raise RunError(f"Artifacts in {location} need `pip install {package}`.") from None


def sqlite_file(uri: str) -> Path | None:
    local = uri.startswith("sqlite:///")
    return Path(uri.removeprefix("sqlite:///")).absolute() if local else None


def _create(file: Path) -> None:
    """MLflow builds its tables in many steps, and a database stopped between them is unusable."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    draft = file.with_name(f".{file.name}.tmp")
    with tempfile.TemporaryDirectory() as scratch:
        built = Path(scratch) / "mlflow.db"
        SqlAlchemyStore(f"sqlite:///{built}", (file.parent / "mlartifacts").as_uri())
        with closing(sqlite3.connect(built)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        shutil.copyfile(built, draft)
    draft.replace(file)
