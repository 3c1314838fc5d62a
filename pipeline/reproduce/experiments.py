"""Which runs each figure and table of the paper needs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from pipeline import prepare, sweep
from pipeline.reproduce import reports

Points = dict[str, sweep.Point]


class Experiment(NamedTuple):
    points: Callable[[bool], Points]  # Whether in full → the runs, by folder name.
    report: Callable[[Path], str]


def _seeded(job: str, settings: list[dict[str, Any]], full: bool) -> Points:
    runs = [{**keys, "seed": seed} for keys in settings for seed in range(1, 6 if full else 2)]
    return {prepare.label("", keys): (job, keys) for keys in runs}


def _table1(full: bool) -> Points:
    ours = [{"method": "weighted", "sde.dim": dim} for dim in reports.PUBLISHED]
    return _seeded("ou", [*ours, {"method": "paper", "sde.dim": 32}], full)


EXPERIMENTS = {"table1": Experiment(_table1, reports.table1)}
