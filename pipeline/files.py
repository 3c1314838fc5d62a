"""Small files that are whole or absent, and where the bundled ones are."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from pipeline.errors import InputError


def bundled(name: str) -> Path:
    """The folder `jobs` or `slurm`: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parent
    inside = package / "bundled" / name
    return inside if inside.is_dir() else package.parent / name


def write(path: Path, content: str | bytes) -> None:
    """Replaces the file in one step, so that a crash or a full disk leaves the old one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    write(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}.") from None


def check_format(found: int, known: int, what: object) -> None:
    if found > known:
        raise InputError(
            f"{what} has format {found}, and this release reads up to {known}. "
            "Upgrade adjoint-bridges."
        )


def afresh(path: Path) -> Path:
    """The path, once NFS has forgotten that it was absent, which opening its folders brings on."""
    for folder in reversed(path.parents[:5]):
        with contextlib.suppress(OSError):
            os.close(os.open(folder, os.O_RDONLY | os.O_DIRECTORY))
    return path


def nearest_existing(path: Path) -> Path:
    return next(p for p in (path, *path.parents) if os.path.lexists(p))


def check_writable(folder: Path) -> None:
    """Refuses a folder that cannot be made or written, without making it."""
    base = nearest_existing(folder)
    if not base.is_dir():
        raise InputError(f"Cannot write to {folder}: {base} is not a folder.")
    if not os.access(base, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: {base} is read-only. Choose another folder.")
