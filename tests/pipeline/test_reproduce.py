import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import bridges_here

from pipeline import files
from pipeline.launch.queues import FILE, submit_plans
from pipeline.plan.read import read_job
from pipeline.report import table
from pipeline.studies import grid, paper, sweep


@pytest.fixture(autouse=True)
def untracked(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "none")


def with_errors(name):
    """The experiment's folder, as if each run had ended with an error that shows its dimension."""
    path = grid.prepare_grid(*paper.plans(name, False, Path("runs")))
    for child in grid.children(path):
        error = child.job().sde.arguments["dim"] / 1000
        files.write_json(child.metrics_file, {"score_mse": error, "bridge_mse": error})
        child.update(state="finished")
    return path


def test_table_1_sets_each_dimension_beside_the_published_error():
    lines = table.render(sweep.run(with_errors("table1"))).splitlines()
    rows = [[cell.strip() for cell in line.strip("| ").split("|")] for line in lines]
    assert rows[0] == ["method", "sde.dim", "runs", "published", "score_mse", "bridge_mse"]
    assert ["weighted", "200", "1", "0.566 ± 0.003", "0.2", "0.2"] in rows
    assert ["paper", "32", "1", "0.553 ± 0.008", "0.032", "0.032"] in rows


def test_a_finished_experiment_is_not_run_again_and_gets_its_figure():
    path = with_errors("dimensions")
    result = bridges_here("reproduce", "dimensions", "--out", "runs")
    assert result.stdout.count("db_forward") == 3, result.stderr
    assert not list(path.glob("*/store.zarr"))
    assert (path / "plots" / "dimensions.png").stat().st_size > 10_000


def test_the_full_grids_are_the_papers_and_hold_valid_jobs():
    plans = {plan.out.name: plan for plan in paper.plans(None, True, Path("runs"))}
    assert len(plans["dimensions"].points) == 32 * 4 * 5
    assert len(plans["horizons"].points) == 15 * 4 * 5
    for plan in plans.values():
        assert {read_job(*point).seed for point in plan.points.values()} == {1, 2, 3, 4, 5}


def test_an_experiment_is_submitted_as_an_array_and_a_job_that_reports():
    result = bridges_here("reproduce", "circle", "--full", "--slurm=cpu", "--dry-run")
    assert "--array=0-4" in result.stdout, result.stderr
    path = Path("runs/reproduce-full/circle")
    assert "compare" in (path / "slurm" / "table.sbatch").read_text()
    assert not (path / FILE).exists()
    assert "Did you mean 'circle'" in bridges_here("reproduce", "circel").stderr


def test_experiments_go_to_ray_as_one_job_that_needs_no_room_here(monkeypatch, capsys):
    plans = [plan for name in ("circle", "cell") for plan in paper.plans(name, False, Path())]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    submit_plans(plans, None, "http://127.0.0.1:1", "/runs", dry_run=True)
    commands = capsys.readouterr().out.split(" && ")
    assert [command.split()[1:4] for command in commands] == [
        ["sweep", f"./{name}", f"--out=/runs/{name}"] for name in ("circle", "cell")
    ]


def test_new_evaluation_keys_reopen_a_finished_sweep():
    path = with_errors("table1")
    grid.prepare_job(path, ["tracking.name=other"])
    assert all(run.metrics() for run in grid.children(path))
    grid.prepare_job(path, ["evaluate.samples=100"])
    assert {run.record()["state"] for run in grid.children(path)} == {"prepared"}
