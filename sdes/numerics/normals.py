"""`jax.random.normal`, bit for bit, and several times as fast on a CPU.

There JAX loops over the rounds of its Threefry hash (Salmon et al., 2011), with a pass over memory
for each. Written out, they fuse into one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.random import define_prng_impl, threefry_prng_impl

from sdes.numerics.compiling import on_cpu

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def normal(key: Array, shape: tuple[int, ...], dtype: Any = float) -> Array:
    usual = (
        str(jax.random.key_impl(key)) == "threefry2x32"
        and jax.config.values["jax_threefry_partitionable"]
    )
    if not (usual and on_cpu()) or (size := math.prod(shape)) >= 2**32:
        return jax.random.normal(key, shape, dtype)
    words = jax.random.key_data(key)
    fused = jax.random.wrap_key_data(words, impl=_FUSED)
    # A branch that is always taken. Without it, XLA hashes again inside each use of the numbers.
    flat = jax.lax.cond(
        words[0] | 1,
        lambda: jax.random.normal(fused, (size,), dtype),
        lambda: jnp.zeros(size, dtype),
    )
    return flat.reshape(shape)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    keys = key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(_PARITY)
    a, b = keys[0], jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + keys[1]
    for group in range(1, 6):
        for by in _ROTATIONS[1 - group % 2]:
            a = a + b
            b = (b << by | b >> 32 - by) ^ a
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + group)
    return a ^ b if width == 32 else a.astype(jnp.uint64) << 32 | b.astype(jnp.uint64)


_FUSED = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    fold_in=threefry_prng_impl.fold_in,
    random_bits=_bits,
    name="threefry2x32_fused",
    tag="fused",
)
