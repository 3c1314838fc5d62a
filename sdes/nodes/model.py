"""A model of the data at the nodes, at one value of its parameters."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from sdes.flow import Flow, ShapeSDE
from sdes.nodes.graph import Nodes
from sdes.nodes.seen import Seen
from sdes.sde import SDE
from sdes.twist.linear import Linear, linearise


@dataclass(frozen=True)
class Model:
    """The SDE, its state at the root and how it is seen.

    With `free_start`, the root is put where the linear stand-in finds the data likeliest, and
    `start` is only a first guess. That spares a fit the hundreds of coordinates of a shape.
    """

    sde: SDE
    start: Array  # (points, axes)
    seen: Seen
    free_start: bool = False

    @property
    def is_shape(self) -> bool:
        return isinstance(self.sde, ShapeSDE)

    def drift(self, t: Array, x: Array) -> Array:
        return self.sde.ito_drift(t, x.ravel()).reshape(x.shape)

    def factor(self, t: Array, x: Array) -> Array:
        """σ as a matrix (points, noises), which acts alike on each axis."""
        noise = self.sde.noise(t, x.ravel())
        return noise.lower() if isinstance(noise, Flow) else noise.dense()

    def covariance(self, t: Array, x: Array) -> Array:
        """A flow's σσᵀ, between points."""
        noise = self.sde.noise(t, x.ravel())
        assert isinstance(noise, Flow)
        return noise.matrix()

    def holds(self, t: Array, x: Array) -> Array:
        """Whether the SDE is defined at x."""
        x = jax.lax.stop_gradient(x).ravel()
        total = jnp.sum(self.sde.ito_drift(t, x)) + jnp.sum(self.sde.noise(t, x).variances())
        return self.sde.contains(x) & jnp.isfinite(total)

    def stand_in(self, times: Array, points: Array) -> Linear:
        """The linear model nearest to the SDE at `points` (times, n, points, axes)."""
        if not self.is_shape:
            linear = linearise(self.sde, times, points[..., 0])
            return linear._replace(path=linear.path[..., None], drift=linear.drift[..., None])
        path = points.mean(axis=1)
        drift, factor = jax.lax.map(lambda a: (self.drift(*a), self.factor(*a)), (times, path))
        return Linear(path, drift, jnp.zeros_like(factor), factor)

    def blur(self, slope: Array, factor: Array, dt: Array) -> Array:
        """The variance with which a step of length dt lands on an exact value, by coordinate.

        Where noise enters it is negligible. A coordinate that noise reaches only through the drift
        gets the variance that an Euler step leaves out, dt³ (Aσ)²/3 or its next term, and that
        vanishes with the step.
        """
        variance = 1e-8 * dt * jnp.sum(factor**2, axis=1)
        exact = jnp.zeros(len(factor), bool).at[self.seen.coordinates[self.seen.exact]].set(True)
        for order in range(1, 1 if self.is_shape else min(len(factor), 4)):
            factor = slope @ factor * dt / order
            left_out = dt * jnp.sum(factor**2, axis=1) / (2 * order + 1)
            variance = jnp.where(exact & (variance == 0), left_out, variance)
        return variance


def last_steps(nodes: Nodes, times: Array) -> Array:
    """The length of each interval's last step, or a usual one if the interval is empty."""
    dt = times[:, -1] - times[:, -2]
    return jnp.where(nodes.end > nodes.begin, dt, jnp.mean(dt))
