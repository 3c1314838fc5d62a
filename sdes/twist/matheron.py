"""The algebra and the twist of a flow on a graph. Its covariance K(x) changes with the shape.

A message ĥ takes K to be that of the auxiliary path. With r = ∇log ĥ and H = −∇² log ĥ, a path's
log weight then grows at the rate ½ tr[(K(x) − K(path)) (r rᵀ − H)]. The filter takes in the part
of this that is linear in x, and each step is pulled towards the rest. Weights stay exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from sdes.model.flow import Flow
from sdes.model.interval import Interval
from sdes.model.message import Message
from sdes.model.sde import SDE
from sdes.numerics.arrays import take
from sdes.numerics.compiling import on_cpu
from sdes.numerics.triangular import cholesky, solve, solve_twice
from sdes.twist.algebra import DenseAlgebra
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.protocol import Twist

MANY = 48  # Points. With more, a CPU is quicker with one particle at a time, in its cache.
MOST_TILT = 0.25  # Of a message's value. Far from the geodesic r is too large, and feeds on itself.
MOST_PULL = 4.0  # In SDs of a step.


class FlowAlgebra(DenseAlgebra):
    """A flow. Its states are (points, axes), and one points × points table serves every axis."""

    least_steps = 8
    may_be_singular = False
    costly = True
    learns = False

    def arms(self, root: Array, axes: int) -> Array:
        return jnp.zeros((1, len(root), axes))

    def linearise(self, times: Array, points: Array) -> Auxiliary:
        path = points.mean(axis=1)
        drift, factor = jax.lax.map(lambda a: (self.drift(*a), self.factor(*a)), (times, path))
        return Auxiliary(path, drift, jnp.zeros_like(factor), factor)

    def corrected(self, t: Array, dt: Array, centre: Array, message: Message) -> Message:
        """The message times exp(gᵀ(x − centre)), where g is the gradient of (rᵀf + ½ rᵀKr) Δt.

        The auxiliary path then settles on a geodesic, where it would else be nearly straight.
        """
        r = message.matrix.T @ message.value

        def energy(x: Array) -> Array:
            return jnp.sum(r * (self.drift(t, x) + _covariance(self.sde, t, x) @ r / 2)) * dt

        change = jnp.linalg.solve(message.matrix.T, jax.grad(energy)(centre))
        excess = jnp.sum(change**2) / (jnp.sum(message.value**2) + 1e-12) / MOST_TILT**2
        return message._replace(value=message.value + change / jnp.sqrt(jnp.maximum(excess, 1)))

    def twist(self, interval: Interval, auxiliary: Auxiliary, messages: Message) -> Twist:
        return MatheronTwist(interval, auxiliary.path, messages)

    def is_exact(self, t: Array, x: Array) -> bool:
        return False

    def jacobians(self, times: Array, xs: Array) -> Array:
        return jnp.zeros((len(times), 1, 1))

    def step_seconds(self, t: Array, x: Array) -> float:
        return 2e-5 + 4e-8 * len(x) ** 2 + 1e-10 * len(x) ** 3


class MatheronTwist(Twist):
    """A message is read as a view y of the new state, with an error e of covariance S = (RᵀR)⁻¹.

    A plain step x̃ is corrected for it by Matheron's rule, x′ = x̃ + KΔt (KΔt + S)⁻¹ (y − x̃ − e),
    which takes two Cholesky factors and no product of matrices.
    """

    proposes_last = True

    def __init__(self, interval: Interval, path: Array, messages: Message) -> None:
        self.interval = interval
        self.together = 1 if path.shape[1] > MANY and on_cpu() else None
        self._path = path
        self._messages = messages

    @property
    def noises(self) -> int:
        """Those of the plain step, and of e."""
        return 2 * self.interval.sde.dim

    def move(self, k: Array, x: Array, z: Array) -> tuple[Array, Array]:
        return take(self.moves(k, x[None], z[None]), 0)

    def moves(self, k: Any, xs: Array, zs: Array) -> tuple[Array, Array]:
        sde, times, (t, dt) = self.interval.sde, self.interval.times, self.interval.step(k)
        message, centre, left = take(self._messages, k), self._path[k + 1], times[-1] - times[k + 1]
        (points, axes), (root, log_det) = centre.shape, _inverse(message.matrix)
        error, precision = root @ root.T, message.matrix.T @ message.matrix
        view, middle = centre + root @ message.value, (centre + self._path[-1]) / 2
        frozen, pull = _covariance(sde, t, middle), message.matrix.T @ message.value
        tilt = jax.grad(lambda x: jnp.sum(pull * (_covariance(sde, t, x) @ pull)) / 2)(middle)

        def to_come(x: Array) -> Array:
            """The log weight still to be gained on this interval, less what the tilt took in."""
            r = pull - precision @ (x - centre)
            away = x - centre + left / 2 * frozen @ (r - pull)
            change = _covariance(sde, t, middle + away) - frozen
            rate = jnp.sum(r * (change @ r)) - axes * jnp.sum(change * precision)
            return left * (rate / 2 - jnp.sum(tilt * away))

        @jax.checkpoint
        def step(x: Array, z: Array) -> tuple[Array, Array]:
            mean = (x + sde.ito_drift(t, x) * dt).reshape(points, axes)
            noise, z = _covariance(sde, t, x) * dt, z.reshape(2, points, axes)
            lower = cholesky(jax.lax.stop_gradient(total := noise + error))
            extra = jax.grad(to_come)(mean + noise @ solve_twice(lower, view - mean))
            extra /= jnp.sqrt(1 + jnp.sum(extra * (noise @ extra)) / MOST_PULL**2)
            y = view + error @ jax.lax.stop_gradient(extra)
            plain = mean + cholesky(noise) @ z[0]
            solved, spread = _solve(total, lower, jnp.hstack([y - mean, y - plain - root @ z[1]]))
            new = plain + noise @ solved[:, axes:]
            squares = (message.matrix @ (y - new)) ** 2 - (y - mean) * solved[:, :axes]
            return new.ravel(), jnp.sum(squares) / 2 + axes * (log_det - spread / 2)

        return (
            jax.lax.map(lambda a: step(*a), (xs, zs)) if self.together else self.each(step, xs, zs)
        )


def _covariance(sde: SDE, t: Array, x: Array) -> Array:
    noise = sde.noise(t, x.ravel())
    assert isinstance(noise, Flow)
    return noise.matrix()


@jax.custom_jvp
def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log of its determinant, from one factorisation."""
    factors = lu_factor(matrix)
    return lu_solve(factors, jnp.eye(len(matrix))), -jnp.log(abs(jnp.diagonal(factors[0]))).sum()


@_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    inverse, log_det = _inverse(*primals)
    change = inverse @ tangents[0]
    return (inverse, log_det), (-change @ inverse, -jnp.trace(change))


@jax.custom_jvp
def _solve(matrix: Array, lower: Array, values: Array) -> tuple[Array, Array]:
    """matrix⁻¹ values and log det matrix, given its Cholesky factor, which needs no derivative."""
    return solve_twice(lower, values), 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


@_solve.defjvp
def _(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> Any:
    (solved, log_det), (change, _, moved) = _solve(*primals), tangents
    half = solve(primals[1], jnp.eye(len(change)))
    slopes = solve_twice(primals[1], moved - change @ solved), jnp.sum(half.T @ half * change)
    return (solved, log_det), slopes
