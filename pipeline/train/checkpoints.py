"""Orbax checkpoints: named arrays and a JSON index, readable on any number of devices."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp
from flax.traverse_util import flatten_dict, unflatten_dict

from pipeline import files
from pipeline.errors import InputError, RunError
from sdes.score.method import Frame, Params

FORMAT = 1


class Checkpoint(NamedTuple):
    step: int
    params: Params
    average: Params  # The parameters that the result uses.
    optimiser: list[Any]  # The leaves of the Optax state.
    frame: Frame


class Writer:
    """Saves in the background. A checkpoint appears under its step's name only when whole."""

    def __init__(self, folder: Path) -> None:
        options = ocp.CheckpointManagerOptions(max_to_keep=2, cleanup_tmp_directories=True)
        self._manager = ocp.CheckpointManager(folder, options=options)
        self._folder = folder

    def save(self, checkpoint: Checkpoint) -> None:
        tree = checkpoint._replace(optimiser=dict(enumerate(checkpoint.optimiser)))._asdict()  # type: ignore[arg-type]
        step = tree.pop("step")
        arrays = {"-".join(map(str, path)): a for path, a in flatten_dict(tree).items()}
        shapes = {name: [list(a.shape), a.dtype.name] for name, a in arrays.items()}
        index = {"format": FORMAT, "step": step, "arrays": shapes}
        parts = {"arrays": ocp.args.StandardSave(arrays), "index": ocp.args.JsonSave(index)}
        self.wait()
        with self._needing_room():
            self._manager.save(step, args=ocp.args.Composite(**parts))

    def wait(self) -> None:
        with self._needing_room():
            self._manager.wait_until_finished()

    @contextlib.contextmanager
    def _needing_room(self) -> Iterator[None]:
        """Orbax reports a full disk in several ways, none of them short."""
        try:
            yield
        except Exception as error:
            for code in (errno.ENOSPC, errno.EDQUOT):
                if os.strerror(code) in f"{error} {error.__cause__}":
                    raise OSError(code, os.strerror(code), str(self._folder)) from None
            raise


def read(folder: Path, step: int) -> Checkpoint:
    """A checkpoint as NumPy arrays."""
    path = folder / str(step)
    try:
        index = files.read_json(path / "index" / "metadata")
        files.check_format(index["format"], FORMAT, path)
        target = {name: np.zeros(*form) for name, form in index["arrays"].items()}
        with ocp.StandardCheckpointer() as checkpointer:
            arrays = checkpointer.restore(path / "arrays", target)
    except Exception as error:
        if isinstance(error, InputError) and "format" in str(error):
            raise
        raise RunError(
            f"The checkpoint {path} is damaged ({error!s:.200}). Remove that folder and run the "
            "job again: it goes on from the checkpoint before."
        ) from None
    paths = ([int(p) if p.isdecimal() else p for p in name.split("-")] for name in arrays)
    tree = unflatten_dict(dict(zip(map(tuple, paths), arrays.values(), strict=True)))
    optimiser = jax.tree.leaves(tree["optimiser"])
    return Checkpoint(step, tree["params"], tree["average"], optimiser, tree.get("frame", {}))
