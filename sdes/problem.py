"""A bridge problem, and quantities tabulated on its time grid."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.compiling import once_jit
from sdes.ends import End, Observed, Point, Vector
from sdes.sde import SDE


@dataclass(frozen=True, eq=False)
class Problem:
    """An SDE on [0, horizon] with its end condition, on a grid of `steps` equal steps."""

    sde: SDE
    horizon: float
    steps: int
    start: Vector
    end: End

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def grid(self) -> Vector:
        return np.linspace(0, self.horizon, self.steps + 1)

    @property
    def origin(self) -> tuple[Array, Array]:
        """The time and state at which bridges start."""
        return jax.device_put((self.grid[0], self.start))

    @property
    def times(self) -> Array:
        return jax.device_put(self.grid)

    @property
    def point(self) -> Vector:
        """The end, which must be a point."""
        assert isinstance(self.end.law, Point)
        return self.end.law.value

    def ends(self, n: int) -> tuple[Array, Array, Array]:
        """The starts, ends and times of n bridges, if the end does not vary."""
        starts = jnp.broadcast_to(jnp.asarray(self.start), (n, self.sde.dim))
        return starts, self.end.law.draw(jax.random.key(0), n), self.times

    def at(self, table: Array, t: Array) -> Array:
        """Linear interpolation in a table with one row for each grid time.

        Counted from the end, so that what vanishes with T − t keeps its relative precision.
        """
        position = jnp.clip((self.horizon - t) / self.dt, 0, self.steps)
        below = jnp.minimum(jnp.floor(position), self.steps - 1)
        row, share = self.steps - below.astype(int), position - below
        table = jnp.asarray(table)
        return (1 - share) * table[row] + share * table[row - 1]

    @cached_property
    def is_degenerate(self) -> bool:
        """Whether Σ is singular at the start or the end, so that paths have no density."""

        def singular() -> Array:
            y = self.end.law.draw(jax.random.key(0), 1)[0]
            first = self.sde.noise(*self.origin)
            return first.is_degenerate() | self.sde.noise(self.times[-2], y).is_degenerate()

        with jax.core.eval_context():
            return bool(once_jit(singular)())

    @property
    def has_weights(self) -> bool:
        """Whether the end has a density: a measured one has, even if the noise is degenerate."""
        return isinstance(self.end.law, Observed) or not self.is_degenerate

    @property
    def noises(self) -> int:
        """How many normals drive one step of a bridge."""
        if not self.is_degenerate:
            return self.sde.dim
        return int(jax.eval_shape(lambda: jnp.zeros(self.sde.noise(*self.origin).size)).size)
