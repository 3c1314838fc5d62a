"""The paper's experiments, each a sweep with a report of its own."""

from pathlib import Path

from pipeline import sweep
from pipeline.errors import InputError, suggestion
from pipeline.reproduce.experiments import EXPERIMENTS


def plans(name: str | None, full: bool, root: Path) -> list[sweep.Plan]:
    """The sweep of one experiment, or those of all: thinned, or with the paper's grids."""
    if name and name not in EXPERIMENTS:
        raise InputError(f"There is no experiment '{name}'. {suggestion(name, EXPERIMENTS)}")
    return [
        sweep.Plan(points(full), (root / each).expanduser().absolute(), {"experiment": each})
        for each, points in EXPERIMENTS.items()
        if name in (None, each)
    ]
