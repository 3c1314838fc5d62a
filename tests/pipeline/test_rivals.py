"""The comparison methods through the pipeline, on an OU bridge whose answers are known."""

import numpy as np
import pytest
from scipy.stats import norm
from support import bridges_here, run_here

import pipeline
from pipeline.record import prepare
from pipeline.record.folder import RunFolder
from pipeline.report.status import describe
from pipeline.report.track.client import connect

JOB = {
    "sde": {"name": "ou"},
    "steps": 20,
    "start": 1.0,
    "end": {"point": 0.0},
    "data": {"paths": 10000},
    "network": {"width": 16, "depth": 2},
    "sampler": {"burn_in": 20, "tries": 100_000},
    "evaluate": {"samples": 1024, "refine": 1},
    "tracking": {"uri": "none"},
}
LOG_DENSITY = norm.logpdf(0, np.exp(-1), np.sqrt((1 - np.exp(-2)) / 2))


@pytest.mark.parametrize("method", ["db_backward", "db_forward"])
def test_the_reversal_methods_learn(method):
    metrics = run_here(JOB, "run", {"method": method}).metrics()
    assert metrics["bridge_mse"] < min(0.05, metrics["bridge_mse_start"])
    assert metrics["marginal_error"] < 0.12
    assert metrics["log_density"] == pytest.approx(LOG_DENSITY, abs=0.04)
    with pytest.raises(pipeline.InputError, match="paths of a different job: start"):
        prepare.check(JOB, {"method": method, "start": 2, "data.store": "run/store.zarr"}, "other")
    if method == "db_forward":
        with pytest.raises(pipeline.InputError, match=r"different job: data\.paths"):
            prepare.check(JOB, {"method": method, "data.paths": 20000}, "run")


def test_the_samplers_need_no_training_and_are_compared_in_one_logged_table(tmp_path):
    for method in ("guided", "window"):
        keys = {"method": method, "tracking.uri": None if method == "guided" else "none"}
        metrics = pipeline.run(JOB, f"runs/{method}", overrides=keys)
        assert metrics["marginal_error"] < 0.12
        assert metrics["log_density"] == pytest.approx(LOG_DENSITY, abs=0.1)
        assert 0 < metrics["acceptance"] <= 1 and metrics["ess"] > 0.5
        assert metrics["seconds"] > 0
        assert describe(RunFolder(f"runs/{method}"))["state"] == "finished"
    with pytest.raises(pipeline.InputError, match="serves only its job's start"):
        pipeline.load("runs/window").sample(0, start=2.0)
    with pytest.raises(pipeline.InputError, match="holds a different job: horizon"):
        prepare.check(JOB, {"method": "window", "horizon": 2}, "runs/window")

    for form in ("csv", "latex"):
        result = bridges_here("compare", "runs/guided", "runs/window", "--format", form)
        assert result.stdout.count("guided") == 1 and "Logged" in result.stderr
    client = connect(f"sqlite:///{tmp_path}/runs/mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("bridges").experiment_id])
    (logged,) = (run.info for run in runs if "compared" in run.data.tags)
    table = client.load_table(logged.experiment_id, "errors.json", [logged.run_id])
    assert (len(runs), list(table.method)) == (3, ["guided", "window"])
    assert {"marginal_error", "effective_per_second"} <= set(table.columns)


def test_a_window_that_is_seldom_reached_says_so():
    keys = {"method": "window", "sampler.window": 1e-4}
    with pytest.raises(pipeline.RunError, match=r"Only \d+ of the 1,024 .* Widen sampler.window"):
        pipeline.run(JOB, "run", overrides=keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "guided", "end": {"range": {"low": 0, "high": 1}}}, "needs end.point"),
        ({"method": "guided", "sampler.rho": 1}, "sampler.rho: must be less than 1"),
        ({"method": "guided", "sde.dim": 600}, "at most 512"),
        ({"method": "window", "sampler.window": [1, 1]}, "sampler.window: has 2 numbers"),
        ({"method": "window", "sampler.window": 0}, "must be greater than 0"),
        ({"method": "db_forward", "train.steps": 100}, "needs more for the forward bridge"),
    ],
)
def test_what_a_rival_cannot_do_is_refused(keys, message):
    with pytest.raises(pipeline.InputError, match=message):
        prepare.check(JOB, keys, "run")
