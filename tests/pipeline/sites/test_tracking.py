"""MLflow as sites set it up, and as its users leave it."""

import shutil
import sys
from pathlib import Path

import pytest

from pipeline.errors import RunError
from pipeline.report.track.mirror import Mirror


@pytest.fixture
def mirror(reference):
    shutil.copytree(reference.path, "run")
    shutil.copy(reference.path.with_name("mlflow.db"), "copy.db")
    mirror = Mirror(f"sqlite:///{Path('copy.db').absolute()}")
    mirror.client.delete_experiment(mirror.client.get_experiment_by_name("bridges").experiment_id)
    return mirror


def test_runs_are_still_logged_after_their_experiment_was_deleted(mirror):
    run = mirror.client.get_run(mirror.sync(Path("run")))
    assert mirror.client.get_experiment(run.info.experiment_id).name == "bridges (2)"
    assert (run.info.status, mirror.sync(Path("run"))) == ("FINISHED", run.info.run_id)


def test_artifacts_on_s3_without_boto3_cost_only_the_artifacts(mirror, monkeypatch):
    experiment = mirror.client.create_experiment("bridges (2)", "s3://bucket/artifacts")
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(RunError, match="pip install boto3"):
        mirror.sync(Path("run"))
    (run,) = mirror.client.search_runs([experiment])
    assert run.info.status == "FINISHED" and "ess" in run.data.metrics
