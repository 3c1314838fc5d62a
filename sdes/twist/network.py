"""The network that shifts each twisted step and forms its noise."""

from functools import cache
from typing import Any

import jax.numpy as jnp
from flax import nnx
from jax import Array

from sdes.twist import forms
from sdes.twist.features import VIEWS, Features

FADES, WAVES = 8, 6  # The features of the time.
REACH = 6.0  # Its inputs level off at this size.


class Corrector(nnx.Module):
    """A residual perceptron that starts at zero.

    It reads the coordinates as `sites` groups: all together, or each on its own. Sites share the
    perceptron, and linear maps between its layers mix them. So in many dimensions each point of a
    path teaches it d times, and what it learns of one coordinate serves all.
    """

    def __init__(
        self, dim: int, noises: int, width: int, depth: int, links: Array, rngs: nnx.Rngs
    ) -> None:
        self.sites = len(links)
        self.noises = noises
        self.first = nnx.Linear(VIEWS * dim // self.sites, width, rngs=rngs)
        self.site = nnx.Param(jnp.zeros((self.sites, width), links.dtype))
        self.clock = nnx.Linear(FADES + WAVES + 2, 2 * width, rngs=rngs)
        self.hidden = nnx.List([nnx.Linear(width, width, rngs=rngs) for _ in range(depth - 1)])
        self.mixes = nnx.Param(jnp.tile(links, (depth, 1, 1)))
        outputs = (3 + forms.count(self.sites)) * noises // self.sites
        self.last = nnx.Linear(width, outputs, kernel_init=nnx.initializers.zeros_init(), rngs=rngs)

    def __call__(self, features: Features) -> tuple[Array, Array]:
        """The shift and the form of the step's noise."""
        views = features.views.T.reshape(self.sites, -1)
        shift, gain = jnp.split(self.clock(_clock(features))[None], 2, axis=1)
        h = _ramp(self.first(REACH * _level(views / REACH)) + self.site[...] + shift)
        for index, layer in enumerate(self.hidden):
            own, shared = jnp.array_split(h, 2, axis=1)
            mixed = jnp.hstack([own, shared + self.mixes[index] @ shared]) if self.sites > 1 else h
            h += _ramp(layer(mixed))
        answer = self.last(h * (1 + gain / 2)).reshape(self.noises, -1).T
        free, spread, gates, rest = answer[0], answer[1], answer[2:4], answer[4:]
        missed, pull = features.views[-2:, : self.noises]
        push = jnp.sqrt(features.nonlinearity) * free + gates[0] * missed + gates[1] * pull
        form = jnp.append(spread, rest / 4) * (
            features.nonlinearity + 2 / jnp.sqrt(features.remaining)
        )
        return push * jnp.sqrt(features.share), _level(form * features.share)


def sizes(params: Any) -> tuple[int, int, int, int, int]:
    """The dimension, noises, width, depth and sites of the corrector that has these parameters."""
    (inputs, width), (depth, sites, _) = params["first"]["kernel"].shape, params["mixes"].shape
    noises = len(params["last"]["bias"]) * sites // (3 + forms.count(sites))
    return inputs * sites // VIEWS, noises, width, depth, sites


def corrector(params: Any) -> Corrector:
    return nnx.merge(_structure(*sizes(params)), params)


@cache
def _structure(dim: int, noises: int, width: int, depth: int, sites: int) -> Any:
    def build() -> Corrector:
        return Corrector(dim, noises, width, depth, jnp.zeros((sites, sites)), nnx.Rngs(0))

    return nnx.graphdef(nnx.eval_shape(build))


def _clock(features: Features) -> Array:
    """Features of the time, and of the step's length.

    All but a few faint ones level off long before the end. So a crossing that is learned at one
    time is tried at every earlier time too. With waves alone, rounds cross a high barrier only
    late, and lose most of the bridge.
    """
    fades = 2 * jnp.exp(-features.remaining * 1.7 ** jnp.arange(1, FADES + 1))
    waves = jnp.cos(jnp.arange(1, WAVES + 1) * jnp.pi * features.remaining) / 10
    length = jnp.stack(
        [
            jnp.sqrt(features.share / features.remaining),
            _level(4 * features.share * features.nonlinearity),
        ]
    )
    return jnp.concatenate([fades, waves, length])


def _level(x: Array) -> Array:
    return x / jnp.sqrt(1 + x**2)


def _ramp(x: Array) -> Array:
    """Like SiLU, without the cost of an exponential."""
    return x * (1 + x / jnp.sqrt(2 + x**2)) / 2
