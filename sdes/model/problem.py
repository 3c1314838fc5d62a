"""A bridge problem, and quantities tabulated on its time grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.ends import End, Observed, Point
from sdes.model.interval import Interval
from sdes.model.sde import SDE
from sdes.numerics.arrays import Vector, from_end
from sdes.numerics.compiling import once_jit

Score = Callable[[Array, Array, Any], Array]  # (t, x, y) → ∇ₓ log p(t, x; T, y)


@dataclass(frozen=True, eq=False)
class Problem:
    """An SDE on [0, horizon] with its end condition, on a grid of `steps` equal steps."""

    sde: SDE
    horizon: float
    steps: int
    start: Vector
    end: End
    guarded: bool = False  # See `Interval`.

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
        """The end, which must be a point or a view of the whole state."""
        law = self.end.law
        assert isinstance(law, Point | Observed)
        return law.value if isinstance(law, Point) else law.row.values.ravel()

    def ends(self, n: int) -> tuple[Array, Array, Array]:
        """The starts, ends and times of n bridges, if the end does not vary."""
        starts = jnp.broadcast_to(jnp.asarray(self.start), (n, self.sde.dim))
        return starts, self.end.law.draw(jax.random.key(0), n), self.times

    def at(self, table: Array, t: Array) -> Array:
        """Linear interpolation in a table with one row for each grid time."""
        return from_end(table, (self.horizon - t) / self.dt)

    def interval(self, times: Array) -> Interval:
        """The problem on any rising grid that ends on its horizon."""
        given = self.sde, jnp.asarray(times), self.horizon, self.end.law
        return Interval(*given, rooted=not self.is_degenerate, guarded=self.guarded)

    def varied(self, **changes: Any) -> Self:
        """A problem to differentiate, whose changes may be traced. Its noise keeps its rank."""
        other = replace(self, guarded=True, **changes)
        vars(other)["is_degenerate"] = self.is_degenerate
        return other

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
        return self.end.law.is_measured or not self.is_degenerate
