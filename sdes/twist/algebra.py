"""What the backward filter and the smoother need of a model. This one holds dense matrices."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.interval import Interval
from sdes.model.message import Message
from sdes.model.observations import Observation, Row
from sdes.model.sde import SDE
from sdes.numerics.arrays import Vector
from sdes.numerics.triangular import cholesky, solve
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.linear import LinearTwist
from sdes.twist.protocol import Twist

NEGLIGIBLE = 1e-8  # Of a step's variance. Double precision can still add its inverse to others.
REACH_STEPS = 4  # In which noise must reach every direction that is seen exactly.
INDEPENDENT = 1e-9  # The least share of a value's variance that the others must leave unexplained.


class DenseAlgebra:
    """Any SDE. Its states are (d, 1), and its tables d × d."""

    least_steps: ClassVar[int] = 16  # In an interval of a graph.
    may_be_singular: ClassVar[bool] = True  # Its noise.
    costly: ClassVar[bool] = False  # Whether a step is so dear that a fit spares particles.
    learns: ClassVar[bool] = True  # Whether rounds can correct its twist on a graph.

    def __init__(self, sde: SDE) -> None:
        self.sde = sde

    def drift(self, t: Array, x: Array) -> Array:
        return self.sde.ito_drift(t, x.ravel()).reshape(x.shape)

    def factor(self, t: Array, x: Array) -> Array:
        """σ as a matrix (points, noises), which acts alike on each axis."""
        return self.sde.noise(t, x.ravel()).factor().astype(x.dtype)

    def arms(self, root: Array, axes: int) -> Array:
        """Sigma points (2d, d, 1) of N(0, root rootᵀ), kept within two SDs in many dimensions."""
        arms = root.T[..., None] * min(len(root), 4) ** 0.5
        return jnp.concatenate([arms, -arms])

    def linearise(self, times: Array, points: Array) -> Auxiliary:
        """The drift and its Jacobian averaged over `points`, and the noise at their mean.

        Points (times, n, points, axes) at which the model is not defined are left out. A time
        with none gives NaN.
        """
        sde = self.sde

        def at_point(t: Array, x: Array) -> tuple[Array, Array, Array]:
            drift, jacobian = self.drift(t, x), jax.jacfwd(sde.ito_drift, 1)(t, x[:, 0])
            valid = sde.contains(x[:, 0]) & jnp.isfinite(jnp.sum(drift) + jnp.sum(jacobian))
            return valid, drift, jacobian

        def at_time(row: tuple[Array, Array]) -> Auxiliary:
            t, xs = row
            valid, *values = jax.vmap(at_point, (None, 0))(t, xs)
            path, drift, jacobian = (
                jnp.mean(a, axis=0, where=valid[:, None, None]) for a in (xs, *values)
            )
            return Auxiliary(path, drift, jacobian, self.factor(t, path))

        return jax.lax.map(at_time, (times, points))

    def corrected(self, t: Array, dt: Array, centre: Array, message: Message) -> Message:
        """A message that was just pulled back, with what the auxiliary process is known to miss."""
        return message

    def jitter(self, seen: Observation, y: Row, jacobian: Array, factor: Array, dt: Array) -> Array:
        """The variance with which a step lands on each column's value, if messages must add.

        Where noise enters it is negligible. A value that noise reaches only through the drift gets
        the variance that an Euler step leaves out, Δt³(RAσ)²/3, which vanishes with the step. If
        noise enters every value but not independently, they all get their share.
        """
        direct = dt * jnp.sum((seen.matrix @ factor) ** 2, axis=1)
        if not (seen.exact.any() and len(factor) > 1 and self.may_be_singular):
            return NEGLIGIBLE * direct
        exact, flow = seen.exact & y.seen, jnp.eye(len(factor)) + jacobian * dt
        later = jnp.nan_to_num(unreached(seen.matrix, exact, flow, factor * jnp.sqrt(dt)))
        alone = exact & (direct == 0)
        return NEGLIGIBLE * direct + later * (alone | ~alone.any()) / 3

    def twist(self, interval: Interval, auxiliary: Auxiliary, messages: Message) -> Twist:
        """With additive noise, the last step's own σ is the auxiliary process's."""
        additive = self.sde.is_additive(interval.times[0], auxiliary.path[0, :, 0])
        return LinearTwist(interval, auxiliary, messages, proposes_last=additive)

    def is_exact(self, t: Array, x: Array) -> bool:
        """Whether the auxiliary process is the SDE itself."""
        return self.sde.domain is None and self.sde.is_linear(t, x)

    def jacobians(self, times: Array, xs: Array) -> Array:
        """A matrix for each state (n, d), whose eigenvalues are the drift's rates there."""
        return jax.jit(jax.vmap(jax.jacfwd(self.sde.ito_drift, 1)))(times, xs)

    def step_seconds(self, t: Array, x: Array) -> float:
        """Roughly what one step of one path from x takes on one core."""
        n, seconds = len(x), 4e-8 * len(x) * (1 + len(x) // 4)
        factored = n > 3 and not self.sde.is_additive(t, x.ravel())
        return seconds + factored * (4e-6 + 1e-9 * n**3)


def unreached(matrix: Vector, exact: Array, flow: Array, factor: Array) -> Array:
    """The variance that the last few steps give to exact values which the last alone cannot reach.

    With S_j = Σ_{i ≤ j} RΦⁱF (RΦⁱF)ᵀ over the `exact` rows of R, it is 1/diag(S_j⁻¹) for the
    first j at which S_j is invertible. It is 0 if that j is 0, and NaN if there is none.
    """
    totals = [jnp.diag(1.0 * ~exact)]
    for _ in range(min(len(flow), REACH_STEPS)):
        seen, factor = exact[:, None] * (matrix @ factor), flow @ factor
        totals.append(totals[-1] + seen @ seen.T)

    def own(total: Array) -> Array:
        return 1 / jnp.sum(solve(cholesky(total), jnp.eye(len(total))) ** 2, axis=0)

    tried = jax.lax.stop_gradient(totals[1:])
    reached = jnp.array([jnp.all(own(a) > INDEPENDENT * jnp.diagonal(a)) for a in tried])
    order = jnp.argmax(reached)
    total = jnp.where(reached.any(), jnp.stack(totals[1:])[order], jnp.eye(len(matrix)))
    return jnp.where(reached.any(), own(total) * exact * (order > 0), jnp.nan)
