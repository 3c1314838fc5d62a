"""The sbatch scripts of a run or a sweep."""

import itertools
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pipeline.console import redact
from pipeline.errors import InputError
from pipeline.files import bundled
from pipeline.launch.profile import Profile
from pipeline.record import prepare

_OF_GPUS = "--gres", "--gpu", "-G", "--cpus-per-gpu", "--mem-per-gpu"
_OF_PARTITION = "--constraint", "-C"


class Script(NamedTuple):
    file: Path
    text: str
    after: str | None  # The kind of dependency on the script before it.
    tasks: Sequence[int] | None  # An array's indices among the sweep's points.
    without: Sequence[str] = ()  # Options that it leaves out on purpose.


def check_path(path: Path) -> None:
    if "\\" in str(path) or not str(path).isprintable():
        raise InputError(
            f"Slurm cannot take {str(path)!r}, which holds a backslash or a control character. "
            "Choose another --out."
        )


def chain(
    path: Path,
    tasks: Sequence[int] | None,
    profile: Profile,
    generate_on: Profile | None,
) -> list[Script]:
    """The scripts, in order. `tasks` are the points of a sweep that are to run, if it is one."""
    check_path(path)
    scripts = []
    if tasks is None or tasks:
        after = None
        if generate_on:
            scripts.append(_on_ray("generate", path, generate_on, None, tasks))
            after = "aftercorr" if tasks else "afterok"
        scripts.append(_on_ray("run", path, profile, after, tasks))
    if tasks is not None:
        scripts.append(_table(path, generate_on or profile, "afterany" if tasks else None))
    return scripts


def _on_ray(
    stage: str, path: Path, profile: Profile, after: str | None, tasks: Sequence[int] | None
) -> Script:
    options = [f"--signal=B:USR1@{profile.grace}", "--requeue"]
    if tasks:
        limit = f"%{profile.parallel}" if profile.parallel else ""
        options.append(f"--array={_ranges(tasks)}{limit}")
    command = ["pipeline.launch.allocation", stage, str(path)]
    command += [f"--grace={profile.grace}", f"--requeues={profile.requeues}"]
    command += [f"--interface={profile.interface}"] if profile.interface else []
    purpose = (
        "# Starts Ray on the job's nodes with srun, on ports and with a token of its own, and\n"
        "# ends only those processes. On USR1 it saves a checkpoint and requeues the job."
    )
    return _render(stage, path, profile, options, purpose, command, after, tasks)


def _table(path: Path, profile: Profile, after: str | None) -> Script:
    small = {"nodes": 1, "cpus": 1, "gpus": 0, "memory": "4G", "time": "00:15:00"}
    partition = profile.table_partition or profile.partition
    dropped = _OF_GPUS + (_OF_PARTITION if partition != profile.partition else ())
    directives = [each for each in profile.directives if not each.startswith(dropped)]
    profile = profile.model_copy(update=small | {"partition": partition, "directives": directives})
    purpose = "# Builds the table of the runs that finished."
    command = ["pipeline", "compare", str(path)]
    table = _render("table", path, profile, [], purpose, command, after, None)
    return table._replace(without=dropped)


def _render(
    name: str,
    path: Path,
    profile: Profile,
    options: list[str],
    purpose: str,
    command: list[str],
    after: str | None,
    tasks: Sequence[int] | None,
) -> Script:
    home = path / "slurm"
    folder = str(home).replace("%", "%%").replace('"', '\\"')
    directives = [
        f"--job-name={prepare.label(f'bridges-{name}-{path.name}', {})}",
        *profile.options(),
        *profile.directives,
        *options,
        f'--output="{folder}/{"%A_%a" if tasks else "%j"}.log"',
        "--open-mode=append",
    ]
    fields = {
        "directives": "\n".join(f"#SBATCH {directive}" for directive in directives),
        "setup": "\n".join(profile.setup),
        "purpose": purpose,
        "command": shlex.join([profile.python, "-P", "-m", *command]),
    }
    template = (bundled("slurm") / "job.sbatch").read_text()
    text = re.sub(r"\{\{(\w+)\}\}", lambda match: fields[match[1]], template)
    if redact(text) != text:
        raise InputError(
            "setup: must hold no password, since Slurm stores the script. Export it before you "
            "submit, or read it from a file."
        )
    return Script(home / f"{name}.sbatch", text, after, tasks)


def _ranges(numbers: Sequence[int]) -> str:
    """0, 1, 2, 5 as `0-2,5`."""
    groups = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in group] for _, group in groups)
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
