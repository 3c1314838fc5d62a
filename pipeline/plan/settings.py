"""The settings of JAX that every computation of a run is made under."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def settings(dtype: str, gpus: int | None = None) -> Iterator[None]:
    """They hold in this thread only, and the caller's own come back afterwards."""
    with (
        jax.default_device("cpu") if gpus == 0 else contextlib.nullcontext(),
        jax.enable_x64(dtype == "float64"),
        # A GPU would otherwise round the factors of float32 products to ten bits.
        jax.default_matmul_precision("float32"),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # A lost path is NaN until it is dropped, and then weighs −∞.
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield
