"""Ray's Jobs API. The token comes from the environment, as Ray's own client reads it."""

import contextlib
import logging
import shlex
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pipeline.console import redact
from pipeline.engine import cluster, network
from pipeline.errors import InputError, RunError
from pipeline.record.folder import SWEEP_FILE
from pipeline.studies import grid

_SHIPPED = ("run.json", "job.yaml", "inputs")


def check_url(url: str) -> None:
    if redact(url) != url:
        raise InputError("--ray: must hold no password. Give the token in RAY_AUTH_TOKEN_PATH.")
    if not url.startswith(("http://", "https://")):
        raise InputError(f"--ray: must be the URL of the Jobs API, as http://head:8265, not {url}.")


def entrypoint(root: Path, paths: Sequence[Path], remote: str | None) -> str:
    """The command that carries out the shipped copies of `paths`, at or below `root`, in turn."""

    def command(path: Path) -> list[str]:
        verb, inner = "sweep" if grid.is_sweep(path) else "run", path.relative_to(root)
        out = Path(remote or root) / inner
        return ["bridges", verb, f"./{inner}", f"--out={out}", "--ray-address=auto"]

    return " && ".join(shlex.join(command(path)) for path in paths)


def submit(url: str, root: Path, paths: Sequence[Path], remote: str | None) -> str:
    """Ships the jobs with their model and data files, and gives the id of the Ray job."""
    from ray.util.state import list_nodes

    runs = [run for path in paths for run in grid.runs_of(path)]
    sources = [path / SWEEP_FILE for path in paths]
    sources += [run.path / name for run in runs for name in _SHIPPED]
    with _client(url, InputError) as client, tempfile.TemporaryDirectory() as parcel:
        alive = list_nodes(url, filters=[("state", "=", "ALIVE")], limit=10_000)
        nodes = {node.node_id: node.resources_total for node in alive}
        for run in runs:
            cluster.divide(cluster.wanted(run.job(), nodes), nodes)
        for source in sources:
            target = parcel / source.relative_to(root)
            target.parent.mkdir(parents=True, exist_ok=True)
            if source.exists():
                (shutil.copytree if source.is_dir() else shutil.copyfile)(source, target)
        return client.submit_job(
            entrypoint=entrypoint(root, paths, remote), runtime_env={"working_dir": parcel}
        )


def state(url: str, id: str) -> tuple[str, bool]:
    """The job's state in words, and whether it is yet to end."""
    with _client(url, RunError) as client:
        job = next((job for job in client.list_jobs() if job.submission_id == id), None)
    if job is None:
        return "no longer known to Ray", False
    words = job.status.value.lower()
    if words == "failed" and job.message:
        words += f" ({redact(job.message.strip().splitlines()[-1])})"
    return words, not job.status.is_terminal()


def cancel(url: str, id: str) -> None:
    with _client(url, RunError) as client:
        client.stop_job(id)


@contextlib.contextmanager
def _client(url: str, failure: type[Exception]) -> Iterator[Any]:
    from ray.exceptions import RayError
    from ray.job_submission import JobSubmissionClient
    from ray.util.state.exception import RayStateApiException

    logging.disable(logging.INFO)
    try:
        network.check_reachable(url)
        # Ray lets these variables overrule the address that it is given.
        own = {"RAY_ADDRESS": url, "RAY_API_SERVER_ADDRESS": url}
        with cluster.environment(own | network.unproxied()):
            yield JobSubmissionClient(url)
    except (OSError, RuntimeError, RayError, RayStateApiException) as error:
        raise failure(f"Cannot use Ray at {url}: {error}") from None
    finally:
        logging.disable(logging.NOTSET)
