"""A batch script that release 0.1 wrote, on the run that it left half finished."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from cluster import harness

from pipeline.record.folder import RunFolder

pytestmark = pytest.mark.cluster


def test_its_batch_script_finishes_its_run(monkeypatch):
    run = RunFolder(shutil.copytree(Path(__file__).parents[1] / "stored" / "format1-half", "run"))
    script = run.path / "slurm" / "run.sbatch"
    script.write_text(script.read_text().replace("/tmp/runs/half", str(run.path)))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    harness.shell("sbatch", script)
    harness.wait_for_empty_queue()
    assert run.record()["state"] == "finished", harness.logs(run.path)
    assert [event["step"] for event in run.history("train")] == list(range(10, 90, 10))
