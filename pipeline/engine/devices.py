"""What JAX needs before it first meets a GPU, and the proof that it computes on one."""

import contextlib
import ctypes
import logging
import os
import pkgutil
import re
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from pipeline.engine import logs
from pipeline.errors import RunError

# Without these, sums by atomics and kernels chosen by timing differ from run to run.
DETERMINISM = {"xla_gpu_exclude_nondeterministic_ops": "true", "xla_gpu_autotune_level": "0"}
# JAX loads pip's CUDA libraries by their paths, but these only as others need them. The linker
# then prefers a module's copies, on LD_LIBRARY_PATH, and the two sets do not fit.
_INDIRECT = "libnvJitLink.so.*", "libcublasLt.so.*"
_XLA_CACHES = "jax_persistent_cache_enable_xla_caches"
_CUDA = re.compile(r"/\S*/lib(?:cu(?:da|blas|dnn|fft|pti|solver|sparse)|nccl|nvJitLink|nvrtc)\S*")


@cache
def set_up() -> None:
    """For every process that computes, before JAX starts. The user's own settings stand."""
    os.environ.setdefault("TPU_SKIP_MDS_QUERY", "1")
    # Otherwise the first process to touch a GPU takes three quarters of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if why_no_gpu():
        return
    # Each worker takes itself for the only writer of JAX's folder of autotuning results.
    configure(_XLA_CACHES, os.environ.get(_XLA_CACHES.upper(), "none"))
    flags = os.environ.get("XLA_FLAGS", "")
    added = [f"--{name}={value}" for name, value in DETERMINISM.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
    for pattern in _INDIRECT:
        for library in _from_pip(pattern):
            with contextlib.suppress(OSError):
                ctypes.CDLL(str(library))


def configure(option: str, value: object) -> None:
    """Sets an option of JAX without importing it, which a host leaves to a call with a deadline."""
    os.environ[option.upper()] = str(value)
    if jax := sys.modules.get("jax"):
        jax.config.update(option, value)


def leave_exclusive_gpus() -> None:
    """Holds a driver to the CPU if a GPU admits one process, since JAX opens all as it starts."""
    if why_no_gpu():
        return
    query = ["nvidia-smi", "--query-gpu=compute_mode", "--format=csv,noheader"]
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        if b"exclusive" in subprocess.run(query, capture_output=True, timeout=60).stdout.lower():
            import jax

            jax.config.update("jax_platforms", "cpu")  # The workers would inherit a variable.


def why_no_gpu() -> str:
    """Why JAX is sure to use no GPU in this process, if it is."""
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return "JAX_PLATFORMS is cpu"
    plugins = [module.name for module in pkgutil.iter_modules(map(str, _homes("jax_plugins")))]
    if not any("cuda" in name or "rocm" in name for name in plugins):
        return "JAX has no GPU plugin: install the `cuda` extra"
    return ""


def has_nvidia_gpu() -> bool:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not hidden and any(Path("/dev").glob("nvidia[0-9]*"))


def platform() -> str:
    import jax

    return jax.default_backend()


def require_gpu() -> None:
    """Starts JAX, which by itself would only log that it has fallen back to the CPU."""
    import jax

    heard, logger = BufferingHandler(1000), logging.getLogger("jax._src.xla_bridge")
    logger.addHandler(heard)
    try:
        jax.devices()
        if platform() != "cpu":
            return
        errors = [str(record.exc_info[1]) for record in heard.buffer if record.exc_info]
        reason = why_no_gpu() or " ".join(errors) or "JAX finds no GPU"
    except RuntimeError as error:
        reason = str(error)
    finally:
        logger.removeHandler(heard)
        for record in heard.buffer if not logger.hasHandlers() else []:
            logger.handle(record)  # Ours has kept it from standard error.
    if foreign := shadowing():
        reason += f" (LD_LIBRARY_PATH shadows pip's {', '.join(foreign)}: unload the CUDA module)"
    raise RunError(
        f"A worker on {logs.node_name()} holds a GPU and cannot compute on it: "
        f"{reason.rstrip('.')}. To run on CPUs, set resources.gpus=0."
    )


def mesh() -> Any:
    """All devices of all processes, of the kind that the plan's settings choose."""
    import jax

    kind = getattr(chosen := jax.config.values["jax_default_device"], "platform", chosen)
    return jax.sharding.Mesh(sorted(jax.devices(kind), key=lambda d: d.process_index), ("data",))


def libraries() -> list[Path]:
    """The CUDA libraries that this process has really loaded."""
    with contextlib.suppress(OSError):
        return sorted(set(map(Path, _CUDA.findall(Path("/proc/self/maps").read_text()))))
    return []


def shadowing() -> list[str]:
    """Those of them that pip has installed too, and that came from elsewhere."""
    own = set(_from_pip("lib*.so*"))
    names = {file.name.partition(".")[0] for file in own}
    return [str(f) for f in libraries() if f not in own and f.name.partition(".")[0] in names]


def _from_pip(pattern: str) -> list[Path]:
    return [file.resolve() for home in _homes("nvidia") for file in home.glob(f"*/lib/{pattern}")]


def _homes(package: str) -> list[Path]:
    spec = find_spec(package)
    return [Path(place) for place in (spec and spec.submodule_search_locations) or []]
