"""From a job file, a bundled name or a run folder, and overrides, to a valid job."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from pipeline.console import redact
from pipeline.errors import InputError, suggestion
from pipeline.files import bundled
from pipeline.inputs.text import MAX_BYTES, read_text
from pipeline.plan import syntax
from pipeline.plan.schema import GIVEN, Job

Source = str | os.PathLike[str] | Mapping[str, Any]
Overrides = Sequence[str] | Mapping[str, Any]
M = TypeVar("M", bound=BaseModel)

FILE_KEYS = (
    "sde.factory",
    "start.file",
    "end.file",
    "end.distributed_as.samples.file",
    "end.weighted_by.samples.file",
    "end.observed.file",
    "end.observed.noise.factory",
    "series.file",
    "series.noise.factory",
    "tree.file",
    "tree.tips",
    "tree.noise.factory",
)
MARKS = set(",|:")  # Text when alone, as in shapes.decimal=',' once the shell has taken the quotes.
_PATH_KEYS = (*FILE_KEYS, "data.store")


def bundled_jobs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("jobs").glob("*.yaml"))}


def locate(source: str | os.PathLike[str]) -> Path:
    """The job file that `source` names: itself, a run folder's, or a bundled one."""
    path, jobs = Path(source).expanduser(), bundled_jobs()
    if os.path.isfile(path):  # noqa: PTH113 (pathlib raises for a name that is too long)
        return path.absolute()
    if str(source) in jobs:
        return jobs[str(source)]
    if os.path.isfile(path / "job.yaml"):  # noqa: PTH113
        return (path / "job.yaml").absolute()
    raise InputError(
        f"'{source}' is not a job file, a run folder or a bundled job. "
        + suggestion(str(source), jobs)
    )


def read_job(source: Source, overrides: Overrides = ()) -> Job:
    """A job with absolute paths.

    A path in a file is relative to that file. One in an override is relative to the working
    directory, unless it exists only beside the job file.
    """
    if isinstance(source, Mapping):
        tree, home = _plain(source), Path.cwd()
    else:
        path = locate(source)
        is_stored = path.with_name("run.json").exists()  # Such a job may hold a script's data.
        text = read_text(path, MAX_BYTES) if is_stored else read_text(path)
        tree, home = syntax.parse(text, path), path.parent
        if not isinstance(tree, dict):
            raise InputError(f"{path} must hold keys and values, such as 'sde: {{name: ou}}'.")
    _anchor(tree, [home])
    for key, value in parse_overrides(overrides).items():
        fit, fitted = tree.get("fit"), key.removeprefix("fit.")
        if value is None and fitted != key and isinstance(fit, dict) and fitted in fit:
            del fit[fitted]  # In a file, a key with no value is fitted with no bounds.
        else:
            assign(tree, key, _plain(value))
    _anchor(tree, [Path.cwd(), home])
    return validated(Job, tree)


def script_job(sde: Any, keys: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The job that the arguments of `learn` spell, and its model if that was made in Python."""
    job = dict(keys)
    if "end" in job and not isinstance(job["end"], Mapping):
        job["end"] = {"point": job["end"]}
    if "series" in job:
        job["series"] = _with_data(job["series"])
    if isinstance(job.get("tree"), Mapping):
        job["tree"] = _with_tips(job["tree"])
    model = dict(sde) if isinstance(sde, Mapping) else {"factory": sde}
    if isinstance(sde, Mapping) and not callable(model.get("factory")):
        return job | {"sde": model}, None
    given = model.pop("factory")
    return job | {"sde": model | {"name": GIVEN}}, given


def columns_of(frame: Any) -> dict[str, list[str]]:
    """A data frame, a mapping of columns or an array, as a job can hold it."""
    from pipeline.inputs.cells import split_frame

    header, rows = split_frame(frame)
    if len(set(header.cells)) < len(header.cells):
        raise InputError("The columns of the data must have different names.")
    return {name: [row.cell(i) for row in rows] for i, name in enumerate(header.cells)}


def _with_data(series: Any) -> dict[str, Any]:
    """The `series` section, from itself or from only its file, its frame or (times, values)."""
    import numpy as np

    is_section = isinstance(series, Mapping) and series.keys() & {"file", "data"}
    section = dict(series) if is_section else {"data": series}
    data = section.pop("data", None)
    data = section.pop("file", None) if data is None else data
    if data is None or isinstance(data, str | os.PathLike):
        return section | {"file": data}
    if isinstance(data, tuple) and len(data) == 2:
        data = {"time": data[0]} | {f"x{i}": x for i, x in enumerate(np.c_[data[1]].T)}
    return section | {"data": columns_of(data)}


def _with_tips(tree: Mapping[str, Any]) -> dict[str, Any]:
    """The `tree` section, whose `tips` may be a data frame or a mapping of columns."""
    section = dict(tree)
    tips = section.pop("tips", section.get("data"))
    if tips is None or isinstance(tips, str | os.PathLike):
        return section | {"tips": tips}
    return section | {"data": columns_of(tips)}


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    if isinstance(overrides, Mapping):
        return dict(overrides)
    pairs = map(split_override, overrides)
    return {k: v if v in MARKS else syntax.parse(v, f"The value of {k}") for k, v in pairs}


def split_override(override: str) -> tuple[str, str]:
    key, equals, text = override.partition("=")
    if not (equals and all(key.split("."))):
        raise InputError(redact(f"'{override}' must have the form key=value, as in sde.dim=200."))
    return key, text


def validated(kind: type[M], tree: Any) -> M:
    """`tree` as a `kind`, or an error that names the first wrong key."""
    try:
        return kind.model_validate(tree)
    except ValidationError as failure:
        error = failure.errors()[0]
    key = ".".join(str(part) for part in error["loc"] if "[" not in str(part))
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if isinstance(error.get("ctx", {}).get("error"), InputError):  # It names its own key.
        raise InputError(f"{message}.")
    if error["type"] == "missing":
        message = "is missing"
    elif error["type"] in ("model_type", "dict_type"):
        message = f"must hold keys and values, not {error['input']!r:.80}"
    elif not isinstance(error["input"], dict) and "password" not in message:
        message += f", not {error['input']!r:.80}"
    raise InputError(f"{key or kind.__name__}: {message}{'' if message[-1] in '.?' else '.'}")


def changed(job: Job, keys: Mapping[str, Any]) -> Job:
    """The job with these dotted keys set."""
    tree = job.model_dump()
    for key, value in keys.items():
        assign(tree, key, value)
    return validated(Job, tree)


def filled(job: Job, defaults: Mapping[str, Any]) -> Job:
    """The job with those of these dotted keys set that it leaves unset."""
    given = flatten(job.model_dump())
    return changed(job, {key: value for key, value in defaults.items() if key not in given})


def assign(tree: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        if not isinstance(tree.get(section), dict):
            tree[section] = {}
        tree = tree[section]
    tree[last] = value


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values of a nested mapping by dotted key, without those that are null."""

    def leaves() -> Iterator[tuple[str, Any]]:
        for key, value in tree.items():
            if isinstance(value, Mapping):
                yield from flatten(value, f"{prefix}{key}.").items()
            elif value is not None:
                yield f"{prefix}{key}", value

    return dict(leaves())


def _anchor(tree: dict[str, Any], bases: list[Path]) -> None:
    for key, value in flatten(tree).items():
        if key in _PATH_KEYS and isinstance(value, str) and value and "://" not in value:
            path = Path(value).expanduser()
            file = str(path).rpartition(":")[0] if key.endswith(".factory") else path
            base = next((base for base in bases if (base / file).exists()), bases[0])
            assign(tree, key, os.path.normpath(base / path))


def _plain(value: Any) -> Any:
    """A copy of a Python value in the types that YAML gives."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
