"""Bridges from a finished run, into a file. Memory holds one block of paths, and the weights."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import zarr

from pipeline import files
from pipeline.console import console, warn
from pipeline.engine import Engine
from pipeline.errors import InputError
from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.method import Method
from pipeline.record import Record
from pipeline.record.shards import Column
from pipeline.report import export
from pipeline.stages import advice, draws
from pipeline.stages.learned import Learned
from sdes.smc.draws import Draw


def save(plan: Vectors[Method], draw: Draw, out: Path, seed: int, correct: str) -> None:
    """Of a draw that is in memory."""
    draw = draw._replace(paths=plan.arranged(draw))
    export.write(out, [_corrected(draw, seed, correct)], plan.axes)


def save_many(
    learned: Learned,
    request: draws.Request,
    record: Record,
    engine: Engine,
    out: Path,
    correct: str,
) -> None:
    plan, one = learned.plan, np.tile(request.start, (1, len(request.times), 1))
    found = plan.arranged(Draw(request.times, one.astype(plan.job.dtype), np.zeros(1)))
    path = Column(" ".join(["time", *plan.axes]), found.shape[1:], found.dtype)
    direct = correct == "none" and out.suffix.lower() == ".zarr"
    copies = 1 if direct else 2 if out.suffix.lower() == ".zarr" else 12  # Text is long.
    _check_room(out, copies * request.n * math.prod(path.shape) * np.dtype(path.dtype).itemsize)
    draft = out.absolute().with_name(f".{out.name}.blocks")
    try:
        with engine.pool(draws.Writer, plan, record) as call:
            whole = draws.write(
                call, engine.width(plan, record), str(draft), request, path, **plan.axes
            )
        with plan.settings():
            for message in advice.on_draw(learned.cases()[request.case][0], whole):
                warn(message)
        with jax.enable_x64(True):  # Single precision cannot tell a million shares apart.
            numbered = Draw(whole.times, np.arange(request.n), whole.log_weights.astype(float))
            chosen = _corrected(numbered._replace(caveat=whole.caveat), request.seed, correct)
        if direct:
            draft.rename(out)
        else:
            export.write(out, _blocks(zarr.open_array(draft / "paths"), chosen, request), plan.axes)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _corrected(draw: Draw, seed: int, correct: str) -> Draw:
    if correct != "none" and (draw.caveat or draw.lost == len(draw.log_weights)):
        raise InputError(f"--correct: {draw.caveat or 'Every bridge was lost.'}")
    if not draw.caveat:
        console.print("ess {:.3f}, log_density {:.4g} ± {:.2g}".format(draw.ess, *draw.log_density))
    key = jax.random.fold_in(jax.random.key(seed), 1)
    if correct == "resample":
        return draw.resample(key)
    if correct == "chain":
        draw, acceptance = draw.chain(key)
        console.print(f"acceptance {acceptance:.3f}")
    return draw


def _blocks(paths: Any, chosen: Draw, request: draws.Request) -> Iterator[Draw]:
    """The paths whose numbers `chosen` holds, in the order in which they lie in the store."""
    order, log_weights = np.sort(chosen.paths), chosen.log_weights.astype(request.times.dtype)
    for first in range(0, request.n, request.block):
        rows = slice(first, first + request.block)
        wanted, places = np.unique(order[rows], return_inverse=True)
        yield Draw(chosen.times, paths.oindex[wanted][places], log_weights[rows])


def _check_room(out: Path, size: int) -> None:
    base = files.nearest_existing(out.absolute())
    if size > (free := shutil.disk_usage(base).free):
        raise InputError(
            f"--n: these bridges need {size / 1e9:,.1f} GB, and {base} has {free / 1e9:,.1f} free."
        )
