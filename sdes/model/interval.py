"""One interval of time, with what is known at its end: a bridge, or an edge of a graph."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.ends import Law
from sdes.model.noise import Noise
from sdes.model.sde import SDE
from sdes.numerics.arrays import from_end
from sdes.numerics.pytree import Pytree


@dataclass(frozen=True, eq=False)
class Interval(Pytree):
    """The Euler–Maruyama chain x′ = x + f Δt + σ ε √Δt on `times`, weighted by `end`.

    Attributes:
        times: (L + 1,), up to the interval's end.
        length: Its whole length, which tables span. `times` may begin later.
        rooted: Whether ε has d entries, and the root of Σ stands for σ. Σ must be invertible.
        guarded: Whether some steps may take no time, and derivatives must stay finite where the
            model's do not. It costs a second evaluation of the drift in each step.
        crossings: Whether each step is weighted by its chance of staying in the domain.
    """

    _static = ("rooted", "guarded", "crossings")

    sde: SDE
    times: Array
    length: Any
    end: Law
    rooted: bool = False
    guarded: bool = True
    crossings: bool = False

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def noises(self) -> int:
        """The size of ε."""
        x = jnp.zeros(self.sde.dim)
        return jax.eval_shape(lambda: jnp.zeros(self.noise(self.times[0], x).size)).size

    def noise(self, t: Array, x: Array) -> Noise:
        noise = self.sde.noise(t, x)
        return noise.root() if self.rooted else noise

    def step(self, k: Array | int) -> tuple[Array, Array]:
        """t and Δt of the k-th step."""
        return self.times[k], self.times[k + 1] - self.times[k]

    def at(self, table: Array, t: Array) -> Array:
        """The value of a table whose rows are evenly spread over the interval."""
        return from_end(table, (self.times[-1] - t) / (self.length / (len(table) - 1)))
