"""The paper's experiments, each a sweep with a report of its own."""

from pathlib import Path

from pipeline import sweep, track
from pipeline.errors import InputError, suggestion
from pipeline.reproduce.experiments import EXPERIMENTS


def prepare(name: str, full: bool, root: Path) -> Path:
    """The sweep folder of one experiment, with one seed or with the paper's five."""
    if name not in EXPERIMENTS:
        raise InputError(f"There is no experiment '{name}'. {suggestion(name, EXPERIMENTS)}")
    points = EXPERIMENTS[name].points(full)
    return sweep.prepare_points(points, root / name, {"experiment": name})


def report(name: str, path: Path) -> str:
    """Makes the experiment's table from its finished runs, and logs it with the sweep."""
    with track.following(path, sweep.record(path)["uri"]):
        return EXPERIMENTS[name].report(path)
