"""A site profile: what a job asks Slurm for. docs/slurm.md describes the keys."""

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pipeline.errors import InputError, suggestion
from pipeline.files import bundled
from pipeline.inputs.text import read_text
from pipeline.plan import syntax
from pipeline.plan.read import validated
from pipeline.plan.schema import Count, Section

_TIME = r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?"


def _like(pattern: str, form: str) -> AfterValidator:
    def check(text: str) -> str:
        if not (re.fullmatch(pattern, text, re.ASCII) and text.isprintable()):
            raise ValueError(f"must be {form}")
        return text

    return AfterValidator(check)


Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
Name = Annotated[Text, _like(r"[\w.,:@/+-]+", "a name without spaces or quotes")]
Directive = Annotated[str, _like(r"--?[a-zA-Z].*", "one line, such as --qos=normal")]


class Profile(Section):
    partition: Name | None = None
    account: Name | None = None
    nodes: Count = 1
    cpus: Count = 4
    gpus: Annotated[int, Field(ge=0, strict=True)] = 0
    gpu_type: Name | None = None
    memory: Annotated[Text, _like(r"\d+[KMGT]?", "a size, such as 64G")] | None = None
    time: Annotated[Text, _like(_TIME, "a time, such as 04:00:00 or 2-00:00")] = "04:00:00"
    grace: Annotated[Count, Field(le=65535)] = 120
    requeues: Annotated[int, Field(ge=0, strict=True)] = 20
    parallel: Count | None = None
    table_partition: Name | None = None
    interface: Name | None = None
    python: str = sys.executable
    setup: list[str] = Field(default_factory=list)
    directives: list[Directive] = Field(default_factory=list)

    @model_validator(mode="after")
    def _leaves_time_to_work(self) -> Self:
        # Slurm may send its warning up to a minute early.
        if 0 < _seconds(self.time) <= self.grace + 60:
            raise ValueError(f"time must be over a minute longer than grace ({self.grace} s)")
        return self

    def options(self) -> list[str]:
        """The request, as options of sbatch or srun."""
        gres = ":".join(filter(None, ["gpu", self.gpu_type, str(self.gpus)]))
        values = {
            "partition": self.partition,
            "account": self.account,
            "nodes": self.nodes,
            "ntasks-per-node": 1,
            "cpus-per-task": self.cpus,
            "gres": gres if self.gpus else None,
            "mem": self.memory,
            "time": self.time,
        }
        return [f"--{name}={value}" for name, value in values.items() if value is not None]


def read_profile(source: str, changes: Mapping[str, Any] | None = None) -> Profile:
    """The profile in a file, or a bundled one, with some keys changed."""
    known = {path.stem: path for path in bundled("slurm").glob("*.yaml")}
    path = Path(source).expanduser()
    if not path.is_file():
        if source not in known:
            raise InputError(
                f"'{source}' is not a profile file or a bundled one. {suggestion(source, known)}"
            )
        path = known[source]
    tree = syntax.parse(read_text(path), path)
    if not isinstance(tree, dict):
        raise InputError(f"{path} must hold keys and values, such as 'nodes: 2'.")
    try:
        return validated(Profile, tree | dict(changes or {}))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _seconds(time: str) -> int:
    """Slurm reads M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    days, _, clock = time.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return int(days or 0) * 86400 + sum(n * unit for n, unit in zip(parts, units, strict=False))
