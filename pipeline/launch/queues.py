"""A folder's jobs in Slurm's or Ray's queue. Its `submission.json` holds their ids."""

import contextlib
import functools
import shlex
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pipeline import files
from pipeline.console import console, errors, warn
from pipeline.engine import cluster
from pipeline.errors import InputError, RunError
from pipeline.launch import ray_jobs, script, slurm, variables
from pipeline.launch.profile import Profile, read_profile
from pipeline.record.folder import RunFolder, sweep_of
from pipeline.studies import grid

FILE = "submission.json"


def submit(
    path: Path,
    *,
    slurm: Profile | None = None,
    generate_on: Profile | None = None,
    ray: str | None = None,
    remote_out: str | None = None,
    dry_run: bool = False,
) -> None:
    """Queues a prepared run or sweep folder, and says what was queued.

    Args:
        path: The folder. Of a sweep, only the runs that are not finished are queued.
        slurm: The site's profile.
        generate_on: Another profile, for a job that makes the shards first.
        ray: In place of `slurm`, the URL of a Ray cluster's Jobs API.
        remote_out: The folder on the Ray cluster, if that does not share `path`.
        dry_run: Prints the script, or Ray's entry point, and queues nothing.
    """
    if ray:
        _to_ray(path, [path], ray, remote_out, dry_run)
    elif slurm:
        _to_slurm(path, slurm, generate_on, dry_run)
    _say_how_to_follow(path, dry_run)


def submit_plans(
    plans: Sequence[grid.Grid],
    slurm: str | None,
    ray: str | None,
    remote_out: str | None,
    dry_run: bool,
) -> None:
    """Prepares sweeps that share a folder, and queues all of them or none."""
    check_options(slurm, None, ray, remote_out)
    profile = read_profile(slurm) if slurm else None
    for plan in plans:
        if profile:
            script.check_path(plan.out)
        check_idle(plan.out)
    with cluster.environment({"JAX_PLATFORMS": "cpu"}):  # The jobs inherit this environment.
        paths = [grid.prepare_grid(plan, stored_here=not remote_out) for plan in plans]
    if ray:  # One job, since each sweep takes the whole cluster.
        _to_ray(paths[0].parent, paths, ray, remote_out, dry_run)
    elif profile:
        with contextlib.ExitStack() as undo:
            for path in paths:
                _to_slurm(path, profile, None, dry_run)
                undo.callback(cancel, path)
            undo.pop_all()
    _say_how_to_follow(paths[0].parent, dry_run)


def check_options(slurm: object, generate_on: object, ray: str | None, remote: str | None) -> None:
    if bool(slurm) == bool(ray):
        raise InputError("Give exactly one of --slurm PROFILE and --ray URL.")
    if generate_on and not slurm:
        raise InputError("--generate-on: goes with --slurm.")
    if remote and not (ray and remote.startswith("/")):
        raise InputError("--remote-out: goes with --ray, and must be an absolute path.")
    if ray:
        ray_jobs.check_url(ray)


def check_idle(path: Path) -> None:
    """Refuses a folder that a queued or running job is going to use."""
    try:
        active = _active(_record(path))
    except RunError as error:
        raise InputError(
            f"Cannot tell whether {path} is still queued: {error} "
            f"If it is not, remove {path / FILE}."
        ) from None
    if active:
        raise InputError(f"{path} is already queued, as job {active[0]}. See `bridges cancel`.")


def cancel(root: Path) -> list[str]:
    """Ends the jobs of the folders at or below `root`, and gives their ids."""
    ended = []
    for path in _submitted(root):
        record = _record(path)
        active = _active(record)
        if "ray" not in record:
            slurm.cancel(active, record.get("cluster"))
        elif active:
            ray_jobs.cancel(record["ray"], *active)
        ended += active
    return list(dict.fromkeys(ended))


def describe(paths: Sequence[Path]) -> dict[Path, dict[str, str]]:
    """The lines that `bridges status` shows of each folder's jobs."""
    ask = functools.cache(slurm.states)  # Once for a whole array.
    return {path: _describe(path, ask) for path in paths}


def _describe(path: Path, ask: Callable[..., dict[str, slurm.State]]) -> dict[str, str]:
    if not (record := _record(path)):
        return {}
    try:
        if "ray" in record:
            (id,) = record["jobs"]
            where = {"folder": f"{record['out']}, on the cluster"} if record["out"] else {}
            return {"queue": f"Ray job {id} {ray_jobs.state(record['ray'], id)[0]}"} | where
        states = ask(tuple(id.partition("_")[0] for id in record["jobs"]), record.get("cluster"))
    except RunError as error:
        return {"queue": f"unknown: {error}"}
    lines = {"queue": "; ".join(f"job {id} {_summary(id, states)}" for id in record["jobs"])}
    homes = [home / "slurm" for home in (path, sweep_of(path)) if home]
    logs = [log for id in record["jobs"] for home in homes for log in home.glob(f"{id}.log")]
    return lines | ({"log": str(logs[-1])} if logs else {})


def note(path: Path, id: str) -> None:
    """Records a Slurm job that was queued with plain sbatch."""
    if id not in _record(path).get("jobs", []):
        files.write_json(path / FILE, {"jobs": [id]})


def _to_slurm(path: Path, main: Profile, first: Profile | None, dry_run: bool) -> None:
    runs = grid.runs_of(path)
    todo = [i for i, run in enumerate(runs) if run.record()["state"] != "finished"]
    nodes = {str(node): {"CPU": main.cpus, "GPU": main.gpus} for node in range(main.nodes)}
    on_gpus = []
    for run in (runs[index] for index in todo):
        on_gpus.append(cluster.divide(cluster.wanted(job := run.job(), nodes), nodes).gpu)
        if first and not run.trains():
            raise InputError(f"--generate-on: the method {job.method} stores no paths.")
    if main.gpus and not all(on_gpus):
        warn("The profile's GPUs will be idle. Set resources.gpus to use them, or slurm.gpus=0.")
    scripts = script.chain(path, todo if grid.is_sweep(path) else None, main, first)
    for each in scripts:
        files.write(each.file, each.text)
    if dry_run:
        print(scripts[0].text, end="")
        for each in scripts[1:]:
            file = shlex.quote(str(each.file))
            errors.print(f"Then: sbatch --dependency={each.after}:PREVIOUS_ID {file}")
        if names := sorted({name for each in scripts for name in variables.overruling(each)}):
            warn(f"Under plain sbatch, these overrule the script. Unset them: {' '.join(names)}")
        return
    ids, name = slurm.submit(scripts)
    where = {"cluster": name} if name else {}
    files.write_json(path / FILE, {"jobs": ids, **where})
    arrays = [id for id, each in zip(ids, scripts, strict=True) if each.tasks]
    for index in scripts[0].tasks or []:
        tasks = [f"{id}_{index}" for id in arrays]
        files.write_json(runs[index].path / FILE, {"jobs": tasks, **where})
    for id, each in zip(ids, scripts, strict=True):
        size = f", an array of {len(each.tasks)}" if each.tasks else ""
        console.print(f"Submitted job {id} ({each.file.stem}{size}).")


def _to_ray(root: Path, paths: list[Path], url: str, remote: str | None, dry_run: bool) -> None:
    if dry_run:
        print(ray_jobs.entrypoint(root, paths, remote))
        return
    id = ray_jobs.submit(url, root, paths, remote)
    for path in paths:
        out = remote and str(remote / path.relative_to(root))
        files.write_json(path / FILE, {"ray": url, "out": out, "jobs": [id]})
    console.print(f"Submitted Ray job {id}.")


def _say_how_to_follow(path: Path, dry_run: bool) -> None:
    if not dry_run:
        console.print(f"Follow it with: bridges status {shlex.quote(str(path))}")


def _record(path: Path) -> dict[str, Any]:
    return files.read_json(path / FILE) if (path / FILE).is_file() else {}


def _submitted(root: Path) -> list[Path]:
    if (root / FILE).is_file():
        return [root]
    below = [] if RunFolder(root).exists() else sorted(root.glob("[!.]*/"))
    return [path for folder in below if not folder.is_symlink() for path in _submitted(folder)]


def _active(record: dict[str, Any]) -> list[str]:
    if not record:
        return []
    if "ray" in record:
        return [id for id in record["jobs"] if ray_jobs.state(record["ray"], id)[1]]
    states = slurm.states(record["jobs"], record.get("cluster"))
    return [id for id in record["jobs"] if any(state.active for state in _of(id, states))]


def _of(id: str, states: dict[str, slurm.State]) -> list[slurm.State]:
    return [state for task, state in states.items() if id in (task, task.partition("_")[0])]


def _summary(id: str, states: dict[str, slurm.State]) -> str:
    counts = Counter(map(str, _of(id, states)))
    words = [f"{n} {state}" if counts.total() > 1 else state for state, n in counts.items()]
    return ", ".join(words) or "has left the queue"
