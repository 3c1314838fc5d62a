"""The trainer reading from Zarr, against the same steps on batches that are already in memory."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from benchmarks.speed.timing import Row, bridges, seconds
from pipeline.engine.host import Host
from pipeline.record.folder import RunFolder
from pipeline.stages.train.feed import Feed
from pipeline.stages.train.trainer import Trainer

CASES = {"OU, d = 32": ("ou",), "OU, d = 200": ("ou", "sde.dim=200"), "cell": ("cell",)}
ROUNDS, DISPATCHES = 5, 6


def compare(name: str, path: Path) -> Row:
    Host(gpu=False)
    trainer = Trainer(RunFolder(path).plan(), RunFolder(path))
    trainer.begin(None)
    first = trainer.advance()
    fixed = trainer._feed.batches(first["step"])

    def steady() -> float:
        trainer.advance()  # This one starts, or outlasts, the read that goes ahead.
        return seconds(lambda: [trainer.advance() for _ in range(DISPATCHES)]) / DISPATCHES

    pairs = []
    for _ in range(ROUNDS):
        stored = steady()
        with mock.patch.object(Feed, "batches", return_value=fixed):
            pairs.append((stored, steady()))
    ours, theirs = (statistics.median(own) for own in zip(*pairs, strict=True))
    return Row(
        f"Training from Zarr, {name}",
        "Batches in memory",
        f"{theirs / ours:.0%}",
        f"{first['points'] / ours:,.0f} points/s",
        f"{first['points'] / theirs:,.0f} points/s",
        f"{first['seconds'] - ours:.1f} s",
    )


def rows() -> Iterator[Row]:
    for name, job in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch) / "run"
            bridges("generate", *job, "train.steps=100000", "tracking.uri=none", "--out", out)
            yield compare(name, out)
