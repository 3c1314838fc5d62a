"""A JAX plugin for tests: with this folder's parent on PYTHONPATH, the CPU passes for a GPU.

With STAND_IN_FAULT set, it fails to load with that message, as the CUDA plugin can.
"""

import os

import jax

from pipeline.engine import devices


def initialize():
    if fault := os.environ.get("STAND_IN_FAULT"):
        raise RuntimeError(fault)
    if os.environ.get("CUDA_VISIBLE_DEVICES") and jax.config.jax_platforms != "cpu":
        devices.platform = lambda: "gpu"
