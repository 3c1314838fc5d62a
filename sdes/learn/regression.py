"""The fit of a network to a round's targets. It never simulates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from sdes.learn.targets import Targets
from sdes.twist.learned import Network

ADAM = optax.scale_by_adam(b2=0.99)


class State(NamedTuple):
    params: Any
    optimiser: list[Any]  # Adam's leaves

    @classmethod
    def first(cls, params: Any) -> "State":
        leaves = jax.tree.leaves(jax.eval_shape(ADAM.init, params))
        return cls(jax.device_get(params), [np.zeros(a.shape, a.dtype) for a in leaves])


def losses(network: Network, targets: Targets) -> Array:
    """At each point, ½‖Δshift‖² + ‖Δform‖² over the step's share of the horizon.

    To second order, that is the divergence of the network's steps from the targets' on a path.
    """
    shift, form = jax.vmap(network)(targets.features)
    misses = jnp.hstack([(shift - targets.shift) ** 2 / 2, (form - targets.form) ** 2])
    return jnp.sum(misses, axis=1) / targets.features.share


def regress(loss: Callable[[Any, Any], Array], state: State, batches: Any, rate: Array) -> State:
    """After a step of Adam on each batch."""

    def step(now: tuple[Any, Any], batch: Any) -> tuple[Any, None]:
        gradient = jax.tree.map(jnp.nan_to_num, jax.grad(loss)(now[0], batch))
        update, optimiser = ADAM.update(gradient, now[1])
        return (optax.tree.add_scale(now[0], -rate, update), optimiser), None

    optimiser = jax.tree.unflatten(jax.tree.structure(ADAM.init(state.params)), state.optimiser)
    params, last = jax.lax.scan(step, (state.params, optimiser), batches)[0]
    return State(params, jax.tree.leaves(last))
