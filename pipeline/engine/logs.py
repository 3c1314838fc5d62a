"""The logs of Ray and of its workers, which a run that fails keeps in its folder."""

import contextlib
import os
import re
from importlib import import_module
from pathlib import Path

from pipeline.console import redact

MAX_BYTES = 2**18  # Of the end of each.
_KEPT = "start.log", "raylet.*", "gcs_server.*", "*agent*.log", "*agent*.err", "worker-*"
_GRAVE = re.compile(r" [CF] \d+ \d+\]|Fatal|FATAL|Error\b|\berror:|^F\d{4} |\*\*\* SIG")
_PREAMBLE = r"^\[[^]]*\]|An unexpected system state.*(?=Check failed)"


def node_name() -> str:
    return os.environ.get("SLURMD_NODENAME", os.uname().nodename)


def of_this_node() -> Path:
    """Where the Ray that this process belongs to writes them."""
    import ray

    with contextlib.suppress(ImportError, AttributeError):  # Private, but it needs no live head.
        return Path(import_module("ray._private.worker").global_worker.node.get_logs_dir_path())
    own = ray.get_runtime_context().get_node_id()
    (socket,) = (node["RayletSocketName"] for node in ray.nodes() if node["NodeID"] == own)
    return Path(socket).parents[1] / "logs"


def tails(folder: Path, job: str = "") -> dict[str, str]:
    """The ends of the logs in `folder`. With `job`, the workers of other Ray jobs are left out."""
    found = {}
    for file in (file for pattern in _KEPT for file in folder.glob(pattern)):
        if job and file.name.startswith("worker-") and f"-{job}-" not in file.name:
            continue
        with contextlib.suppress(OSError), file.open("rb") as stream:
            stream.seek(max(file.stat().st_size - MAX_BYTES, 0))
            if text := stream.read().decode(errors="replace"):
                found[file.name] = redact(text)
    return found


def local_tails(scratch: Path) -> dict[str, str]:
    """Those of the last Ray node that was started in `scratch`."""
    return tails(scratch) | tails(scratch / "session_latest" / "logs")


def write(folder: Path, node: str, texts: dict[str, str]) -> None:
    with contextlib.suppress(OSError):  # The disk may be what failed.
        for name, text in texts.items():
            (folder / node).mkdir(parents=True, exist_ok=True)
            (folder / node / name).write_text(text)


def direct(scratch: Path, folder: Path) -> None:
    """Says where the logs in `scratch` are to be kept."""
    (scratch / "keep").unlink(missing_ok=True)
    (scratch / "keep").symlink_to(folder)


def keep_local(scratch: Path) -> None:
    if (link := scratch / "keep").is_symlink() and link.readlink().parent.exists():
        write(link.readlink(), node_name(), local_tails(scratch))


def cause(texts: dict[str, str]) -> str:
    """The last grave line of the first of these logs to have one, error streams first."""
    for name in sorted(texts, key=lambda name: not name.endswith(".err")):
        if grave := [line for line in texts[name].splitlines() if _GRAVE.search(line)]:
            return f"{name}: {re.sub(_PREAMBLE, '', grave[-1]).strip()[:400]}"
    return ""
