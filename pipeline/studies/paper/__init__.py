"""The paper's experiments, each a sweep with a report of its own."""

from pathlib import Path

from pipeline.errors import InputError, suggestion
from pipeline.studies import grid
from pipeline.studies.paper.experiments import EXPERIMENTS


def plans(name: str | None, full: bool, root: Path) -> list[grid.Grid]:
    """The sweep of one experiment, or those of all: thinned, or with the paper's grids."""
    if name and name not in EXPERIMENTS:
        raise InputError(f"There is no experiment '{name}'. {suggestion(name, EXPERIMENTS)}")
    return [
        grid.Grid(points(full), (root / each).expanduser().absolute(), {"experiment": each})
        for each, points in EXPERIMENTS.items()
        if name in (None, each)
    ]
