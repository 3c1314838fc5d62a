import gc
import os
import signal
import tempfile

import pytest

# Set before JAX is imported, and inherited by every command and actor that a test starts.
_cache = tempfile.TemporaryDirectory(prefix="jax-cache-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _cache.name)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # Only a profiler reads them.
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["MLFLOW_MODEL_CATALOG_URI"] = ""
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ.pop("MLFLOW_TRACKING_URI", None)

# The tests' jobs are mostly compiling, and each core has a process of its own.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
)
os.environ |= dict.fromkeys(["PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
os.environ |= {"MALLOC_TRIM_THRESHOLD_": str(2**30), "MALLOC_MMAP_MAX_": "0"}
gc.set_threshold(50_000, 50, 100)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.

_LONGEST_FIRST = "test_docs", "pipeline/test_", "pipeline/launch", "stored", "sdes"


@pytest.fixture(autouse=True)
def away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def optimised(monkeypatch):
    """For a test that computes more than it compiles: the kernels get their own options."""
    monkeypatch.delenv("XLA_FLAGS")


@pytest.fixture
def undrawn(monkeypatch):
    """Plots are put together but not rendered. For a run whose kinds of plot another test draws."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a fixture run in one process, so that it is made once.

    The long ones come first, so that the processes end together.
    """

    def turn(item):
        if "reference" in item.fixturenames:
            return -1
        begins = [item.nodeid.startswith(f"tests/{path}") for path in _LONGEST_FIRST]
        return [*begins, True].index(True)

    items.sort(key=turn)
    for item in items:
        shared = "reference" in item.fixturenames
        item.add_marker(pytest.mark.xdist_group("reference" if shared else str(item.path)))
