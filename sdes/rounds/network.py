"""The network that shifts each twisted step and forms its noise."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import nnx
from jax import Array

from sdes.rounds import forms

VIEWS = 5  # The features of each coordinate. The last two also serve as directions to push in.
FADES, WAVES = 8, 6  # The features of the time.


class Cue(NamedTuple):
    """All that the network is told about one step."""

    remaining: Array  # The share of the horizon that is left.
    share: Array  # The step's share of the horizon.
    bend: Array  # How much the drift's slope varies, times the horizon: the size of the answer.
    views: Array  # (VIEWS, d)


class Corrector(nnx.Module):
    """A residual perceptron that starts at zero.

    It reads the coordinates as `sites` groups: all together, or each on its own. Sites share the
    perceptron, and linear maps between its layers mix them. So in many dimensions each point of a
    path teaches it d times, and what it learns of one coordinate serves all.
    """

    def __init__(
        self, dim: int, noises: int, width: int, depth: int, links: Array, rngs: nnx.Rngs
    ) -> None:
        self.sites, self.noises, zeros = len(links), noises, nnx.initializers.zeros_init()
        self.first = nnx.Linear(VIEWS * dim // self.sites, width, rngs=rngs)
        self.site = nnx.Param(jnp.zeros((self.sites, width)))
        self.clock = nnx.Linear(FADES + WAVES + 2, 2 * width, rngs=rngs)
        self.hidden = nnx.List([nnx.Linear(width, width, rngs=rngs) for _ in range(depth - 1)])
        self.mixes = nnx.Param(jnp.tile(links, (depth, 1, 1)))
        outputs = (3 + forms.count(self.sites)) * noises // self.sites
        self.last = nnx.Linear(width, outputs, kernel_init=zeros, rngs=rngs)

    def __call__(self, cue: Cue) -> tuple[Array, Array]:
        """The shift and the form of the step's noise."""
        views = cue.views.T.reshape(self.sites, -1)
        shift, gain = jnp.split(self.clock(_clock(cue))[None], 2, axis=1)
        h = _ramp(self.first(6 * _level(views / 6)) + self.site[...] + shift)
        for index, layer in enumerate(self.hidden):
            own, shared = jnp.array_split(h, 2, axis=1)
            mixed = jnp.hstack([own, shared + self.mixes[index] @ shared]) if self.sites > 1 else h
            h += _ramp(layer(mixed))
        answer = self.last(h * (1 + gain / 2)).reshape(self.noises, -1).T
        free, spread, gates, rest = answer[0], answer[1], answer[2:4], answer[4:]
        missed, pull = cue.views[-2:, : self.noises]
        push = jnp.sqrt(cue.bend) * free + gates[0] * missed + gates[1] * pull
        form = jnp.append(spread, rest / 4) * (cue.bend + 2 / jnp.sqrt(cue.remaining))
        return push * jnp.sqrt(cue.share), _level(form * cue.share)


def _clock(cue: Cue) -> Array:
    """Features of the time, and of the step's length.

    All but a few faint ones level off long before the end. So a crossing that is learned at one
    time is tried at every earlier time too. With waves alone, rounds cross a high barrier only
    late, and lose most of the bridge.
    """
    fades = 2 * jnp.exp(-cue.remaining * 1.7 ** jnp.arange(1, FADES + 1))
    waves = jnp.cos(jnp.arange(1, WAVES + 1) * jnp.pi * cue.remaining) / 10
    length = jnp.stack([jnp.sqrt(cue.share / cue.remaining), _level(4 * cue.share * cue.bend)])
    return jnp.concatenate([fades, waves, length])


def _level(x: Array) -> Array:
    return x / jnp.sqrt(1 + x**2)


def _ramp(x: Array) -> Array:
    """Like SiLU, without the cost of an exponential."""
    return x * (1 + x / jnp.sqrt(2 + x**2)) / 2
