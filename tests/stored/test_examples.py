"""Run folders of format 2, one of each kind, and what their release gave from them.

They are never made again. What a run makes anew was left out: plots, results, lessons and stores.
For the two that were stopped half way, the record is of what they went on to.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import run_here

import pipeline
from pipeline.record import prepare

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "format2-examples.json").read_text())
SAMPLES = {"rounds": 256, "shapes": 1024}
INFERENCES = ["series", "series-network", "tree", "shape-tree"]


def copied(name):
    return Path(shutil.copytree(HERE / f"format2-{name}", "run"))


def stored(name, file):
    return json.loads((HERE / f"format2-{name}" / file).read_text())


def assert_close(found, wanted):
    assert_allclose(np.ravel(found), np.ravel(wanted), rtol=1e-6, atol=1e-9)


def assert_same_density(draw, wanted):
    value, error = wanted["log_density"]
    assert abs(draw.log_density[0] - value) < 4 * np.hypot(error, draw.log_density[1])


def assert_same_inference(found, wanted):
    assert found.estimates == wanted["estimates"]
    assert_close(found.covariance, wanted["covariance"])
    assert len(found.draws()) == wanted["draws"]
    assert_allclose(found.draws()[-1], wanted["last_draw"], rtol=1e-6, atol=1e-9)
    if "last_path" in wanted:
        assert_close(found.paths().states[-1].ravel()[::3], wanted["last_path"])
    for frame, columns in (found.table(), wanted["table"]), (found.profiles(), wanted["profiles"]):
        assert list(frame) == list(columns)
        for name, values in columns.items():
            check = assert_close if frame[name].dtype.kind in "fi" else assert_array_equal
            check(frame[name], values)


@pytest.mark.parametrize("name", ["rounds", "shapes"])
def test_finished_rounds_give_the_same_score_and_bridges_and_are_the_same_job(name):
    run, wanted = copied(name), RELEASED[name]
    bridge = pipeline.load(run)
    assert bridge.metrics == stored(name, "metrics.json")
    assert_allclose(bridge.score(0.5, wanted["x"]), wanted["score"], rtol=1e-3, atol=1e-3)
    draw = bridge.sample(0, n=SAMPLES[name])
    assert_same_density(draw, wanted)
    assert draw.ess == pytest.approx(wanted["ess"], abs=0.06)
    quartiles = np.quantile(draw.log_weights, [0.25, 0.75])
    assert np.ptp(quartiles) == pytest.approx(wanted["iqr"], rel=0.2)  # The twist's is far wider.
    assert prepare.prepare(run).metrics() == bridge.metrics
    assert prepare.prepare(run, ["rounds.count=30"]).is_amid_rounds()


def test_finished_rounds_are_only_evaluated_when_they_are_run_again(undrawn):
    run, metrics = copied("rounds"), stored("rounds", "metrics.json")
    folder = run_here(run, run)
    assert len(folder.history("round")) == metrics["rounds"] + 1
    assert folder.metrics().keys() >= metrics.keys()
    assert folder.metrics()["path_kl"] == pytest.approx(metrics["path_kl"], rel=0.2)


def test_rounds_that_were_stopped_half_way_go_on_from_there():
    run, wanted = copied("rounds-half"), RELEASED["rounds-half"]
    folder = run_here(run, run, command="train")
    rounds = folder.history("round")
    assert [event["round"] for event in rounds] == list(range(25))
    assert rounds[13]["ess"] > 0.7  # The twist alone has 0.24.
    assert len(folder.history("train")) == 1
    assert folder.record()["rounds"] == {"kept": "rounds", "count": 24, "doubts": []}
    bridge = pipeline.load(run)
    assert_allclose(bridge.score(0.5, wanted["x"]), wanted["score"], atol=0.3)
    draw = bridge.sample(0, n=4096)
    assert_same_density(draw, wanted)
    assert draw.ess > wanted["ess"] - 0.05


@pytest.mark.parametrize("name", INFERENCES)
def test_an_inference_opens_whole_and_running_it_again_only_writes_its_files(name):
    run, metrics = copied(name), stored(name, "metrics.json")
    found = pipeline.load(run)
    assert (found.metrics, found.warnings) == (metrics, stored(name, "run.json")["warnings"])
    assert_same_inference(found, RELEASED[name])

    tasks = (run / "history.jsonl").read_text().count('"kind": "task"')
    folder = run_here(run, run)
    assert len(folder.history("task")) == tasks > 0
    assert {key: folder.metrics()[key] for key in metrics} == pytest.approx(metrics)
    assert any(run.glob("results/*.csv")) and any(run.glob("plots/*.png"))
    assert_same_inference(pipeline.load(run), RELEASED[name])


@pytest.mark.parametrize("name", INFERENCES[:3])
def test_a_likelihood_keeps_its_mean_and_its_precision(name):
    """The record is of 256 seeds. The precision of `series-network` needs its network."""
    found, wanted = pipeline.load(copied(name)), RELEASED[name]["log_likelihood"]
    values = np.array([found.log_likelihood(wanted["at"], seed) for seed in range(32)])
    assert values.std() < 1.6 * wanted["sd"]
    assert abs(values.mean() - wanted["mean"]) < 4 * wanted["sd"] * np.sqrt(1 / 32 + 1 / 256)


def test_a_fit_that_was_paused_among_its_tasks_ends_where_its_release_did(undrawn):
    """The model is linear, so the fit is now exact, where its release had a search's error."""
    run, wanted = copied("series-half"), RELEASED["series-half"]
    with pytest.raises(pipeline.InputError, match="no result yet"):
        pipeline.load(run)
    assert run_here(run, run).record()["state"] == "finished"
    found = pipeline.load(run)
    times, values = pd.read_csv(run / "inputs/series/y.csv").dropna().to_numpy().T
    exact = np.sqrt(np.mean(np.diff(values) ** 2 / np.diff(times)))
    assert found.estimates["sde.sigma"] == pytest.approx(exact, rel=1e-5)
    assert found.estimates == pytest.approx(wanted["estimates"], rel=1e-3)
    assert found.errors == pytest.approx(wanted["errors"], rel=0.02)
    assert found.metrics["log_likelihood"] == pytest.approx(wanted["log_likelihood"], abs=2e-6)
    assert not (run / "tasks").exists()


def test_a_fit_with_rounds_opens_from_format_2_of_its_result():
    run, metrics = copied("inferred2"), stored("inferred2", "metrics.json")
    assert json.loads(np.load(run / "inferred.npz")["index"].tobytes())["format"] == 2
    found = pipeline.load(run)
    assert found.estimates == {"sde.sigma": metrics["fit.sde.sigma"]}
    assert found.covariance.item() == pytest.approx(metrics["fit.sde.sigma_se"] ** 2)
    assert_close(found.table()["x_mean"], [-1, 1, 1])
    assert metrics["log_likelihood"] in found.profiles()["log_likelihood"].tolist()
    assert sorted(found._found.resolution.correction.tables.rows) == [1, 2]


@pytest.mark.parametrize("scheme", ["exact", "adapted"])
def test_format_3_of_a_result_opens_with_its_cuts_and_its_scheme(scheme):
    run = Path(shutil.copytree(HERE / f"format2-inferred3-{scheme}", "run"))
    assert json.loads(np.load(run / "inferred.npz")["index"].tobytes())["format"] == 3
    found, written = pipeline.load(run), pd.read_csv(run / "results/states.csv")
    assert found._found.resolution.scheme == scheme and len(found._found.ess) == len(written) + 2
    assert_close(found.table(), written)
