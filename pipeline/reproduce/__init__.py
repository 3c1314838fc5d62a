"""The paper's experiments, each a sweep with a report of its own."""

from pathlib import Path

from pipeline import sweep
from pipeline.errors import InputError, suggestion
from pipeline.reproduce.experiments import EXPERIMENTS


def prepare(name: str, full: bool, root: Path) -> Path:
    """The sweep folder of one experiment, thinned or with the paper's grids and five seeds."""
    if name not in EXPERIMENTS:
        raise InputError(f"There is no experiment '{name}'. {suggestion(name, EXPERIMENTS)}")
    points = EXPERIMENTS[name].points(full)
    return sweep.prepare_points(points, root / name, {"experiment": name, "full": full})


def report(name: str, path: Path) -> str:
    """Makes the experiment's pictures and table from its finished runs, and gives the table."""
    return EXPERIMENTS[name].report(path)
