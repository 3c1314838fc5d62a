"""Draws too large to hold: the pool makes them a block at a time, and writes them to Zarr.

A block is a pure function of the result, the request and its index.
"""

from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from pipeline.engine import Call, spans, wait
from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.method import Method
from pipeline.record import Record
from pipeline.record.shards import Column, Shards
from pipeline.stages.learned import Learned
from sdes.numerics.arrays import Vector
from sdes.smc.draws import Draw
from sdes.twist.tabled import MANY, NODES

MAX_BLOCK, BLOCK_VALUES = 1024, 2**24


class Request(NamedTuple):
    seed: int
    n: int
    start: Vector
    end: Vector | None
    times: Vector
    case: str = ""  # Of `Learned.cases`.
    points: int | None = None  # For shapes, another number of landmarks than the run's.

    @property
    def block(self) -> int:
        """A very large draw has blocks that repay a table of steps."""
        most = MANY if self.n >= 16 * MANY and len(self.start) in NODES else MAX_BLOCK
        return min(max(BLOCK_VALUES // (len(self.times) * len(self.start)), 1), most)

    @property
    def blocks(self) -> int:
        return -(-self.n // self.block)


def write(
    call: Call,
    width: int,
    location: Any,
    request: Request,
    path: Column | None = None,
    **axes: Vector | None,
) -> Draw:
    """Writes all the log weights and, given the form of one `path`, the paths too, on `axes`.

    Returns the draw with all its weights, and of its paths only the start of the first.
    """
    columns = {"log_weights": Column("path", (request.block,), request.times.dtype)}
    if path:
        columns["paths"] = Column(f"path {path.axes}", (request.block, *path.shape), path.dtype)
    tables = {k: (k, a) for k, a in ({"time": request.times} | axes).items() if a is not None}
    store = Shards.create(location, {"kind": "adjoint-bridges draw"}, columns, tables)
    store.grow(request.blocks)
    calls: list[Future[str | None]] = [
        call(Writer.write, location, request, span) for span in spans(request.blocks, width)
    ]
    caveat, *_ = map(wait, calls)
    log_weights = store.table("log_weights", 0, request.n)
    store.seal(request.n)
    return Draw(request.times, request.start[None, None], log_weights, caveat)


class Writer:
    """A worker of the pool."""

    def __init__(self, plan: Vectors[Method], record: Record) -> None:
        self._plan, self._record = plan, record
        self._learned: dict[int | None, Learned] = {}

    def write(self, location: Any, request: Request, indices: range) -> str | None:
        """Writes these blocks, and gives the caveat of their weights."""
        if (points := request.points) not in self._learned:
            plan = self._plan.with_points(points) if points else self._plan
            self._learned[points] = Learned(plan, self._record)
        learned, frame = self._learned[points].cases()[request.case]
        store, shape = Shards(location, writable=True), (request.block, len(request.start))
        starts = np.broadcast_to(request.start, shape)
        ends = None if request.end is None else np.broadcast_to(request.end, shape)
        for index in indices:
            key = jax.random.fold_in(jax.random.key(request.seed), 2**31 + index)
            draw = learned.draw(key, starts, ends, request.times, frame)
            paths = learned.plan.arranged(draw) if "paths" in store.rows else None
            store.put(index, {"log_weights": draw.log_weights, "paths": paths})
        return draw.caveat
