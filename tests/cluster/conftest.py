import os

import pytest
from cluster import harness


@pytest.fixture(autouse=True, scope="session")
def throwaway():
    """These tests kill and cancel freely, so they run on no other cluster."""
    root = os.environ.get("THROWAWAY")
    if not root or os.environ.get("SLURM_CONF") != f"{root}/slurm.conf":
        pytest.exit("Run these tests with `make test-cluster`.", returncode=2)
    return root


@pytest.fixture(autouse=True)
def empty_queue(throwaway):
    yield
    if left := harness.queue():
        harness.shell("scancel", *left)
        harness.wait_for_empty_queue()


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    return harness.write_job(tmp_path_factory.mktemp("job") / "small.yaml")


@pytest.fixture(scope="session")
def reference(job):
    """The undisturbed run: one machine, one generator, one training process."""
    out = job.with_name("reference")
    harness.bridges("run", job, "tracking.uri=none", "resources.cpus=1", "--out", out)
    return out
