"""Which runs each figure and table of the paper needs."""

from collections.abc import Callable, Iterable
from typing import Any

from pipeline.record import prepare
from pipeline.studies import grid

Points = dict[str, grid.Point]
LEARNERS = ("weighted", "paper", "db_backward", "db_forward")
# The mean and SD of `score_mse` in the paper's Table 1, by dimension.
PUBLISHED = {32: (0.553, 0.008), 50: (0.548, 0.019), 100: (0.567, 0.003), 200: (0.566, 0.003)}


def table1(full: bool) -> Points:
    ours = [{"method": "weighted", "sde.dim": dim} for dim in PUBLISHED]
    return _seeded("ou", [*ours, {"method": "paper", "sde.dim": 32}], full)


def dimensions(full: bool) -> Points:
    dims = range(1, 33) if full else (1, 8, 32)
    return _seeded("ou", [{"method": m, "sde.dim": d} for m in LEARNERS for d in dims], full)


def horizons(full: bool) -> Points:
    ends = range(1, 16) if full else (1, 5, 15)
    settings = [{"method": m, "sde.dim": 1, "horizon": t} for m in LEARNERS for t in ends]
    return _seeded("ou", settings, full)


def varying_y(full: bool) -> Points:
    budget = {"data.paths": 1_000_000, "train.batch": 1000} if full else {}
    return _seeded("ou_range", [{"method": "weighted"}, {"method": "paper", **budget}], full)


def circle(full: bool) -> Points:
    return _seeded("circle", [{"method": "weighted"}], full)


def cell(full: bool) -> Points:
    methods = [{"method": method} for method in (*LEARNERS, "guided", "window")]
    return _seeded("cell", [*methods, {"method": "window", "sampler.window": 0.2}], full)


def shapes(full: bool) -> Points:
    return _seeded("emoji_full" if full else "emoji", [{"method": "weighted"}], full)


def _seeded(job: str, settings: Iterable[dict[str, Any]], full: bool) -> Points:
    runs = [{**keys, "seed": seed} for keys in settings for seed in range(1, 6 if full else 2)]
    alone = {"rounds.count": 0}  # The paper's tables are of the adjoint alone.
    return {prepare.label("", keys): (job, keys | alone) for keys in runs}


EXPERIMENTS: dict[str, Callable[[bool], Points]] = {
    points.__name__: points
    for points in (table1, dimensions, horizons, varying_y, circle, cell, shapes)
}
