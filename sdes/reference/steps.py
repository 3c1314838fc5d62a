"""The grid solver's short steps: Gaussians that are right to second order in their length."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.crossing import clearance
from sdes.model.ends import Law, Observed, Point
from sdes.model.observations import Density
from sdes.model.sde import SDE
from sdes.numerics.arrays import Vector
from sdes.numerics.calculus import over_axes
from sdes.numerics.compiling import light_jit
from sdes.numerics.tracing import depends_on

BATCH = 1024  # Nodes in one call. Compiling costs more than a grid does, so all grids share it.


class Steps:
    """For states in float64, from an SDE and a law that have been through `in_own_precision`."""

    def __init__(self, sde: SDE, law: Law, start: Vector, distance: Callable[..., Array]) -> None:
        self.sde, self.law, x = sde, law, jnp.asarray(start)
        self.timeless = not depends_on(lambda t: self._coefficients(t, x), jnp.zeros(()))
        self.moments, self._landings = _over_nodes(self._moments), _over_nodes(self._landing)
        self.distances = _over_nodes(lambda t, _, x: distance(t, x))

    def last(self, t: float, dt: float, nodes: Vector) -> Vector:
        """The log likelihood of the end, one step after each node."""
        mean, _, valid = self.moments(t, dt, nodes)
        value = self._landings(t, dt, np.stack([nodes, mean], axis=1))
        if np.isfinite(own := self.distances(t, dt, nodes)).any() and isinstance(self.law, Point):
            with np.errstate(all="ignore"):
                value += np.log(
                    -np.expm1(-2 * own * self.distances(t, dt, self.law.value[None]) / dt)
                )
        return np.where(valid & ~np.isnan(value), value, -np.inf)

    def _landing(self, t: Array, dt: Array, pair: Array) -> Array:
        x, mean = pair
        noise, law = self.sde.noise(t + dt / 2, x), self.law.approximated(mean[:, None])
        return law.land(jax.random.key(0), jnp.zeros(noise.size), mean, noise, dt)[1]

    def _coefficients(self, t: Array, x: Array) -> Array:
        """f above Σ, as a (1 + d, d) array."""
        sde = self.sde
        return jnp.vstack([sde.ito_drift(t, x), over_axes(sde.noise(t, x).covariance, x)])

    def _moments(self, t: Array, dt: Array, x: Array) -> tuple[Array, Array, Array]:
        """The midpoint rule for the mean and covariance, with Σ and f averaged over the spread."""
        first = self._coefficients(t, x)
        middle, spread = x + first[0] * dt / 2, first[1:] * dt / 2

        def halfway(x: Array) -> Array:
            return self._coefficients(t + dt / 2, x)

        curvature = jnp.einsum("abij,ij->ab", jax.hessian(halfway)(middle), spread)
        average = halfway(middle) + curvature / 2
        flow = jnp.eye(len(x)) + jax.jacfwd(halfway)(middle)[0] * dt / 2
        mean, cov = x + average[0] * dt, flow @ average[1:] @ flow.T * dt
        valid = self.sde.contains(x) & jnp.all(jnp.isfinite(mean))
        valid &= (jnp.linalg.det(cov) > 0) & (cov[0, 0] > 0)
        valid &= jnp.max(jnp.abs(jnp.diagonal(flow) - 1)) < 0.5  # Else the step is too long here.
        return jnp.where(valid, mean, x), jnp.where(valid, cov, jnp.eye(len(x))), valid


def in_own_precision(sde: SDE, law: Law) -> tuple[SDE, Law, Callable[..., Array]]:
    """Both for float64 states, and a state's `clearance`. The user's code runs as the job runs it.

    JAX remembers how it converted a NumPy constant, and fails if it meets it in both precisions.
    """
    dtype, law = jnp.result_type(float), copy.deepcopy(law)

    def widened(function: Callable[..., Any]) -> Callable[..., Array]:
        def call(*arguments: Array) -> Array:
            with jax.enable_x64(dtype == np.float64):
                value = jnp.asarray(function(*(jnp.asarray(a).astype(dtype) for a in arguments)))
            return value if value.dtype == bool else value.astype(float)

        return call

    if isinstance(law, Observed) and isinstance(seen := law.observation, Density):
        law = replace(law, observation=replace(seen, function=widened(seen.function)))
    factor = widened(lambda t, x: sde.noise(t, x).dense())
    wide = SDE(sde.dim, widened(sde.ito_drift), factor, domain=widened(sde.admits))
    return wide, law, widened(lambda t, x: clearance(sde, t, x)(x))


def _over_nodes(function: Callable[[Array, Array, Array], Any]) -> Callable[..., Any]:
    compiled = light_jit(jax.vmap(function, (None, None, 0)))

    def call(t: float, dt: float, nodes: Vector) -> Any:
        batches = np.resize(nodes, (-(-len(nodes) // BATCH), BATCH, *nodes.shape[1:]))
        parts = [compiled(np.float64(t), np.float64(dt), batch) for batch in batches]
        return jax.tree.map(lambda *each: np.concatenate(each)[: len(nodes)], *parts)

    return call
