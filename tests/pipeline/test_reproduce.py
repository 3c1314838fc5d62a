from pathlib import Path

from pipeline import files, reproduce, sweep


def test_table_1_sets_each_dimension_beside_the_published_error(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "none")
    path = reproduce.prepare("table1", False, Path("runs"))
    for child in sweep.children(path):
        files.write_json(child.metrics_file, {"score_mse": child.job().sde.arguments["dim"] / 1000})
    rows = [line.strip("| ").split("|") for line in reproduce.report("table1", path).splitlines()]
    rows = [[cell.strip() for cell in row] for row in rows]
    assert rows[0] == ["method", "sde.dim", "runs", "published", "score_mse"]
    assert ["weighted", "200", "1", "0.566 ± 0.003", "0.2"] in rows
    assert ["paper", "32", "1", "0.553 ± 0.008", "0.032"] in rows
