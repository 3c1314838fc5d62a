"""An MLflow client that stays quiet, and gives up quickly."""

import logging
import os
from importlib import import_module
from typing import TYPE_CHECKING

from pipeline.engine import network
from pipeline.errors import RunError
from pipeline.report.track import OFFLINE, sqlite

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
    return MlflowClient(sqlite.opened(uri))


def check_artifacts(location: str) -> None:
    """A server that does not pass artifacts on leaves the client to reach their store."""
    module, package = _CLIENTS.get(location.partition("://")[0], ("os", ""))
    try:
        import_module(module)
    except ImportError:
        raise RunError(f"Artifacts in {location} need `pip install {package}`.") from None
