"""Checkpoints: any tree of arrays, as named arrays that can be read on any number of devices."""

import contextlib
import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from pipeline import files
from pipeline.errors import InputError, RunError
from pipeline.record import locks

FORMAT = 1
Tree = dict[Any, Any]


class Checkpoints(ABC):
    @abstractmethod
    def latest(self) -> int | None:
        """The step of the last whole one."""

    @abstractmethod
    def save(self, step: int, tree: Any) -> None:
        """Begins to save a pytree. Every process of a group makes this call."""

    @abstractmethod
    def read(self, step: int) -> Tree:
        """The tree as nested dictionaries of NumPy arrays, by field name or position."""

    def wait(self) -> None:  # noqa: B027
        """Returns once what was saved is whole."""


class Orbax(Checkpoints):
    """The last two, in a folder. One appears under its step's name only when it is whole."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def latest(self) -> int | None:
        names = (entry.name for entry in files.afresh(self.path).glob("*"))
        return max((int(name) for name in names if name.isdecimal()), default=None)

    def save(self, step: int, tree: Any) -> None:
        from orbax.checkpoint import args

        arrays = named(tree)
        shapes = {name: [list(a.shape), a.dtype.name] for name, a in arrays.items()}
        index = {"format": FORMAT, "step": step, "arrays": shapes}
        parts = {"arrays": args.StandardSave(arrays), "index": args.JsonSave(index)}
        self.wait()
        with self._needing_room():
            self._manager.save(step, args=args.Composite(**parts))

    def wait(self) -> None:
        with self._needing_room():
            self._manager.wait_until_finished()

    def read(self, step: int) -> Tree:
        import numpy as np
        from orbax.checkpoint import StandardCheckpointer

        path = self.path / str(step)
        try:
            index = files.read_json(path / "index" / "metadata")
            files.check_format(index["format"], FORMAT, path)
            target = {name: np.zeros(*form) for name, form in index["arrays"].items()}
            with StandardCheckpointer() as checkpointer:
                return nested(checkpointer.restore(path / "arrays", target))
        except Exception as error:
            if isinstance(error, InputError) and "format" in str(error):
                raise
            raise RunError(
                f"The checkpoint {path} is damaged ({error!s:.200}). Remove that folder and run "
                "the job again: it goes on from the checkpoint before."
            ) from None

    @cached_property
    def _manager(self) -> Any:
        from orbax.checkpoint import CheckpointManager, CheckpointManagerOptions

        if not locks.are_supported(files.nearest_existing(self.path.parent)):
            _write_without_locks()
        options = CheckpointManagerOptions(max_to_keep=2, cleanup_tmp_directories=True)
        return CheckpointManager(self.path, options=options)

    @contextlib.contextmanager
    def _needing_room(self) -> Iterator[None]:
        """Orbax reports a full disk in several ways, none of them short."""
        try:
            yield
        except Exception as error:
            for code in (errno.ENOSPC, errno.EDQUOT):
                if os.strerror(code) in f"{error} {error.__cause__}":
                    raise OSError(code, os.strerror(code), str(self.path)) from None
            raise


def _write_without_locks() -> None:
    """TensorStore locks each file that it writes, though in a checkpoint each has one writer.

    Orbax has no option for this. If a release lacks these names, `doctor` shows whether it saves.
    """
    with contextlib.suppress(ImportError, AttributeError):
        settings = import_module("orbax.checkpoint._src.serialization.tensorstore_utils")
        for context in (settings._DEFAULT_OCDBT_TS_CONTEXT, settings._BASE_TS_CONTEXT):
            context["file_io_locking"] = {"mode": "none"}


def named(tree: Any) -> dict[str, Any]:
    """A pytree's arrays, by names such as `params-hidden-0-bias`."""
    from jax.tree_util import keystr, tree_leaves_with_path

    return {keystr(path, simple=True, separator="-"): a for path, a in tree_leaves_with_path(tree)}


def nested(arrays: dict[str, Any]) -> Tree:
    tree: Tree = {}
    for name, array in arrays.items():
        *parents, last = (int(part) if part.isdecimal() else part for part in name.split("-"))
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[last] = array
    return tree
