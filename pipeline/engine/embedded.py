"""A private Ray on loopback, which ends with this process."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import psutil

from pipeline.console import warn
from pipeline.engine import bare, cluster, devices, logs, warden
from pipeline.errors import RunError
from pipeline.plan.schema import Resources

# Nothing would bring this Ray's head back, so there is no point in waiting a minute for it.
_ALONE = {"RAY_gcs_rpc_server_reconnect_timeout_s": "10"}
_TOKEN = secrets.token_hex(32)  # One for the process, in case Ray cannot be made to forget it.


@contextlib.contextmanager
def running(resources: Resources, keep: Path | None = None) -> Iterator[Path]:
    """Gives Ray's folder. `keep` gets the logs if Ray does not start, or this process dies."""
    import ray

    with cluster.scratch() as temp, warden.watching(temp) as mark:
        if keep:
            logs.direct(temp, keep)
        private = cluster.private_home(temp, _TOKEN)
        token = {name: value for name, value in private.items() if name.startswith("RAY_")}
        try:
            with cluster.environment(token):
                _forget_token()
                _start(resources, temp, cluster.patient() | _ALONE | private | mark, *mark)
                yield temp
        finally:
            ray.shutdown()
            _forget_token()


def _start(resources: Resources, temp: Path, environment: dict[str, str], mark: str) -> None:
    """A start that a cold file system has made too slow leaves it warm for the next."""
    import ray

    me, gpus = psutil.Process(), _gpus(resources)
    usable = len(me.cpu_affinity()) if hasattr(me, "cpu_affinity") else os.cpu_count()
    for _ in range(cluster.STARTS):
        try:
            with cluster.environment(environment), bare.starting():
                cluster.init(
                    "local",
                    num_cpus=resources.cpus or usable,
                    num_gpus=gpus,
                    include_dashboard=False,
                    object_store_memory=cluster.OBJECT_STORE_BYTES,
                    _temp_dir=str(temp),
                )
            return
        except Exception as error:
            cause = logs.cause(logs.local_tails(temp)) or str(error)
            ray.shutdown()
            warden.end(mark)
    logs.keep_local(temp)
    raise RunError(f"Ray did not start in {cluster.STARTS} attempts: {cause}")


def _gpus(resources: Resources) -> int | None:
    """None leaves the count to Ray, which would also count GPUs that JAX cannot use."""
    if resources.gpus == 0:
        return 0
    if not (reason := devices.why_no_gpu()):
        return None
    if resources.gpus:
        raise RunError(f"resources.gpus: this run can use no GPU, since {reason}.")
    if devices.has_nvidia_gpu() and "JAX_PLATFORMS" not in os.environ:
        warn(f"This run leaves the GPU unused, since {reason}.")
    return 0


def _forget_token() -> None:
    """Ray reads its token once in a process, which may also join clusters that have others."""
    with contextlib.suppress(ImportError, AttributeError):  # These names are private.
        import_module("ray._raylet").AuthenticationTokenLoader.instance().reset_cache()
