"""The default network."""

import jax.numpy as jnp
from flax import nnx
from jax import Array

CLOCK_SIZE = 16


def clock(remaining: Array) -> Array:
    """Features of the share of the horizon that remains, finer near the end and fading in pitch."""
    pitch = jnp.arange(1, CLOCK_SIZE + 1)
    return jnp.cos(pitch * jnp.pi * jnp.sqrt(remaining)) / jnp.sqrt(pitch)


class MLP(nnx.Module):
    """A residual perceptron whose layers are scaled and shifted by the time. It starts at zero."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int, rngs: nnx.Rngs) -> None:
        zeros = nnx.initializers.zeros_init()
        self.first = nnx.Linear(inputs + CLOCK_SIZE, width, rngs=rngs)
        self.hidden = nnx.List([nnx.Linear(width, width, rngs=rngs) for _ in range(depth - 1)])
        self.gate = nnx.Linear(CLOCK_SIZE, width, kernel_init=zeros, rngs=rngs)
        self.last = nnx.Linear(width, outputs, kernel_init=zeros, rngs=rngs)

    def __call__(self, remaining: Array, features: Array) -> Array:
        time = clock(remaining).reshape(*(1,) * (features.ndim - 1), -1)
        clocks = jnp.broadcast_to(time, (*features.shape[:-1], CLOCK_SIZE))
        h = nnx.silu(self.first(jnp.concatenate([features, clocks], axis=-1)))
        for layer in self.hidden:
            h = h + nnx.silu(layer(h))
        return self.last(h * (1 + self.gate(time)))
