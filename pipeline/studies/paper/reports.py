"""Each experiment's table and figures, from those of its runs that have finished."""

import shutil
from pathlib import Path

from pipeline.record.folder import RunFolder
from pipeline.report import table
from pipeline.report.table import Table
from pipeline.studies.paper import figures
from pipeline.studies.paper.experiments import PUBLISHED

_ERRORS = ("score_mse", "bridge_mse")
_BESIDE = [error + suffix for error in _ERRORS for suffix in ("", "_start", "_zero")]
_COLUMNS = {
    "table1": _BESIDE,
    "dimensions": [*_ERRORS, "bridge_mse_start", "bridge_mse_zero", "ess", "seconds"],
    "horizons": [*_ERRORS, "bridge_mse_start", "bridge_mse_zero", "ess", "seconds"],
    "varying_y": [*_BESIDE, "ess", "seconds"],
    "circle": ["path_kl", "path_kl_start", "path_kl_zero", "ess", "seconds"],
    "cell": ["path_kl", "marginal_error", "ess", "log_density", *table.COSTS],
    "shapes": ["ess", "ess_start", "ess_guide", "ess_at_80", "ess_guide_at_80", "seconds"],
}


def report(name: str, runs: list[RunFolder], plots: Path) -> Table:
    found = table.of_runs(runs, _COLUMNS[name])
    done = [run for run in runs if run.metrics()]
    if not done:
        return found
    first = [run for run in done if run.job().seed == done[0].job().seed]
    match name:
        case "table1":
            _add_published(found)
        case "dimensions":
            figures.errors(plots / "dimensions.png", found, "sde.dim", "dimension")
        case "horizons":
            figures.errors(plots / "horizons.png", found, "horizon", "horizon T")
        case "varying_y":
            figures.varying_y(plots, first)
        case "circle":
            figures.circle(plots / "circle.png", first[0])
        case "cell":
            figures.cell(plots, first)
        case "shapes":
            shutil.copytree(first[0].plots, plots, dirs_exist_ok=True)
    return found


def _add_published(found: Table) -> None:
    dim, place = found["columns"].index("sde.dim"), found["columns"].index("runs") + 1
    found["columns"][place:place] = ["published", "published_sd"]
    for row in found["data"]:
        row[place:place] = PUBLISHED[row[dim]]
