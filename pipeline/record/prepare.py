"""Everything that can refuse a job, and the run folder that an accepted one gets."""

import contextlib
import hashlib
import os
import platform
import re
import shutil
import subprocess
import time
import uuid
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline import files
from pipeline.console import warn
from pipeline.errors import InputError
from pipeline.inputs.text import MAX_BYTES
from pipeline.plan import identity, syntax
from pipeline.plan.read import Overrides, Source, locate, parse_overrides, read_job
from pipeline.plan.schema import OBSERVED, Job
from pipeline.record.folder import FORMAT, RunFolder

if TYPE_CHECKING:
    from pipeline.plan.kind import Plan
    from pipeline.plan.model import Given

Out = str | os.PathLike[str] | None
MORE_ROUNDS = ("rounds.count",)  # An adjoint that was cut short is not tried again for these.
_PACKAGES = "adjoint-bridges jax jaxlib flax optax orbax-checkpoint ray zarr mlflow numpy"


def default_folder(source: Source, overrides: Overrides) -> Path:
    """The run folder that `source` is, or `runs/` and a name that tells different jobs apart."""
    name = "job"
    if not isinstance(source, Mapping):
        file = locate(source)
        if file.name == "job.yaml" and RunFolder(file.parent).exists():
            return file.parent
        name = file.stem
    keys = identity.of_run(parse_overrides(overrides))
    return Path("runs") / label(name, {k: v for k, v in keys.items() if k not in identity.GROWS})


def label(name: str, keys: Mapping[str, Any]) -> str:
    """A folder name such as `ou-sde.dim=200`, with a hash where it cannot spell everything."""
    full = "-".join(filter(None, [name, *(f"{k}={v}" for k, v in sorted(keys.items()))]))
    plain = re.sub(r"[^\w.=+-]+", "_", full, flags=re.ASCII)[:100]
    return full if plain == full else f"{plain}-{hashlib.sha256(full.encode()).hexdigest()[:6]}"


def plan(job: Source | Job, sde: "Given | None" = None) -> "Plan":
    job = job if isinstance(job, Job) else read_job(job)
    from pipeline.plan.resolve import resolve  # JAX is imported only for a well-formed job.

    return resolve(job, sde)


def check(
    source: Source, overrides: Overrides, out: Out, sde: "Given | None" = None
) -> tuple["Plan", RunFolder]:
    """The plan and its folder. Nothing is written, and the quickest checks come first."""
    job = read_job(source, overrides)
    folder = RunFolder(out or default_folder(source, overrides))
    _check_usable(folder)
    _check_against_stored(found := plan(job, sde), folder)
    for key, code in found.codes.items():
        if code.given is not None and code is not found.factory:
            raise InputError(f"{key}: a run folder needs this function in a file, as file.py:name.")
    for section in OBSERVED:
        if (given := getattr(job, section)) and given.data:
            cells = [str(cell) for column in given.data.values() for cell in column]
            if len(cells) > syntax.MAX_VALUES // 2 or sum(map(len, cells)) > MAX_BYTES // 2:
                raise InputError(f"{section}: a run folder needs so much data in a file.")
    return found, folder


def preview(source: Source, overrides: Overrides, out: Out) -> tuple["Plan", list[str]]:
    """The plan and its warnings. A folder that was not named, and would be refused, is one."""
    found = plan(read_job(source, overrides))
    folder, warnings = RunFolder(out or default_folder(source, overrides)), list(found.notes)
    try:
        _check_usable(folder)
        _check_against_stored(found, folder)
    except InputError as error:
        if out:
            raise
        return found, [*warnings, f"`bridges run` would stop here: {error}"]
    check_room([(found, folder)])
    return found, warnings


def check_unused(path: Path, kind: str) -> None:
    if any(path.glob("[!.]*")):
        raise InputError(f"{path} holds files and is not a {kind} folder. Choose another --out.")


def check_room(runs: list[tuple["Plan", RunFolder]]) -> None:
    """Refuses runs whose stores, together, do not fit on their disks."""
    stores: dict[str, tuple[int, str]] = {}
    for run, folder in runs:
        stores[folder.store_location(run.job)] = (
            run.storage.bytes * (not run.needless),
            "data.paths",
        )
        if run.job.rounds and run.rounds:
            stores[folder.store_location(run.job, "lessons")] = run.rounds.bytes, "rounds.paths"
    taken: dict[int, int] = {}
    for location, (size, key) in stores.items():
        if "://" in location:
            continue
        stored = sum(f.stat().st_size for f in Path(location).rglob("*") if f.is_file())
        if size <= stored:
            continue
        files.check_writable(Path(location))
        base = files.nearest_existing(Path(location))
        disk, free = base.stat().st_dev, shutil.disk_usage(base).free
        taken[disk] = taken.get(disk, 0) + size - stored
        if taken[disk] > free:
            raise InputError(
                f"{key}: the store needs {taken[disk] / 1e9:,.2f} GB more, and {base} has "
                f"{free / 1e9:,.2f} GB free. Lower it, or put --out or data.store on a larger disk."
            )


@contextlib.contextmanager
def opened(plan: "Plan", folder: RunFolder) -> Iterator[RunFolder]:
    """The folder, locked, holding the job and copies of the files that it needs."""
    with folder.locked():
        _check_against_stored(plan, folder)
        old = folder.record() if folder.exists() else {}
        changes: dict[str, Any] = {"identity": plan.portable.identity, "versions": versions()}
        changes["stages"] = plan.stages
        stale = folder.metrics_file.exists() and folder.job().evaluate != plan.job.evaluate
        if stale or old.get("identity") != plan.portable.identity:
            folder.metrics_file.unlink(missing_ok=True)
            changes |= {"state": "prepared", "error": None, "warnings": []}
        if old.get("identity") != plan.portable.identity:
            changes["rounds"] = None
            if identity.conflicts(old.get("identity", {}), plan.portable.identity, MORE_ROUNDS):
                changes["missed"] = None
        if not folder.is_settled() or (plan.job.rounds and plan.job.rounds.count):
            changes["format"] = FORMAT
        if not old or identity.of_store(old["identity"]) != identity.of_store(
            plan.portable.identity
        ):
            folder.history_file.unlink(missing_ok=True)  # Nothing of the old job was stored.
            changes |= {"id": uuid.uuid4().hex, "created": time.time()}
        folder.update(**changes)
        for name, content in plan.portable.files.items():
            files.write(folder.path / name, content)
        files.write(folder.job_file, syntax.dump(plan.portable.job))
        yield folder


def prepare(
    source: Source, overrides: Overrides = (), out: Out = None, stored_here: bool = True
) -> RunFolder:
    """A run folder that `bridges run FOLDER` can carry out, here or on a cluster."""
    run = check(source, overrides, out)
    if stored_here:
        check_room([run])
    for note in run[0].notes:
        warn(note)
    with opened(*run) as folder:
        return folder


def versions() -> dict[str, str]:
    """The versions of the packages, and of this code itself."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    root = Path(__file__).parents[2]
    sources = sorted(f for package in ("sdes", "pipeline") for f in (root / package).rglob("*.py"))
    found["code"] = hashlib.sha256(b"".join(f.read_bytes() for f in sources)).hexdigest()[:16]
    if (root / ".git").exists() and shutil.which("git"):
        describe = ["git", "-C", str(root), "describe", "--always", "--dirty"]
        found["git"] = subprocess.run(describe, capture_output=True, text=True).stdout.strip()
    return found


def _check_usable(folder: RunFolder) -> None:
    files.check_writable(folder.path)
    if not folder.exists():
        check_unused(folder.path, "run")


def _check_against_stored(plan: "Plan", folder: RunFolder) -> None:
    asked, storage = plan.portable.identity, plan.storage
    stored = folder.record()["identity"] if folder.exists() else {}
    if asked.get("rounds.count") == 0 and stored and folder.record()["format"] == 1:
        stored = stored | {"rounds.count": 0}  # Such a run had none.
    if folder.is_settled() and (found := identity.conflicts(stored, asked, storage.grows)):
        raise InputError(f"{folder.path} holds a different job: {found}. Choose another --out.")
    location = folder.store_location(plan.job)
    if "://" in location or Path(location).exists():
        from pipeline.record.store import Store

        Store.check(location, identity.of_store(asked), storage.any_start)
