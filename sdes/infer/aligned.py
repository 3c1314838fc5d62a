"""The likelihood of shapes that were aligned, and so have no place, size or direction.

Alignment empties 4 directions of a plane shape, and 7 of a solid one. A model that takes them as
seen, and as still, concludes that its kernel is narrow. The likelihood of the other directions, the
tangent space at the mean shape (Dryden and Mardia, 2016), is that of all, over the density of the
emptied ones given the others. That density is taken from the model with its noise held at the mean.
"""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.infer import exact
from sdes.model.graph import Graph
from sdes.model.model import Model
from sdes.model.observations import Gaussian
from sdes.model.sde import SDE
from sdes.numerics.arrays import Vector
from sdes.twist.transition import is_timeless

MOST_VALUES = 2**23  # Nodes × coordinates², in each table of the two Gaussian filters.
STEPS = 4  # In each interval, if the model changes in time.


def similarities(shape: Vector) -> Vector:
    """(points × axes, 4 or 7): how shifts, growth and turns move a shape's coordinates."""
    centred, axes = shape - shape.mean(axis=0), np.eye(shape.shape[1])
    turns = [np.outer(a, b) - np.outer(b, a) for a, b in itertools.combinations(axes, 2)]
    moves = [*(0 * shape + axis for axis in axes), centred, *(centred @ turn for turn in turns)]
    return np.reshape(moves, (len(moves), -1)).T


class Alignment:
    """log p(tangent directions) − log p(all directions), as a function of the model.

    Args:
        mean: The mean shape (points, axes).
        centre: The model's state for it. A point that is missing is taken to lie there.
    """

    def __init__(self, graph: Graph, mean: Vector, centre: Vector) -> None:
        basis, sizes, _ = np.linalg.svd(similarities(mean))
        self._basis, self._centre, size = basis, centre.ravel(), mean.size
        self.emptied = int(np.sum(sizes > 1e-9 * sizes[0]))
        known = np.repeat(graph.seen, centre.shape[1], axis=1).reshape(len(graph), -1, size)
        moves = np.where(known, graph.values.reshape(known.shape) - self._centre, 0)
        values, seen = (moves @ basis).reshape(len(graph), -1, 1), known.any(2, keepdims=True)
        masks = [seen & (np.arange(size) >= first) for first in (self.emptied, 0)]
        self._seen = np.reshape(masks, (2, len(graph), -1))
        self._graph = replace(graph, values=values, seen=self._seen[1])
        self._nearest = exact.nearest_values(self._graph)

    def __call__(self, model: Model) -> Array:
        sde, basis, centre = model.sde, self._basis, jnp.asarray(self._centre)
        seen, size = model.observation, len(self._centre)
        assert isinstance(seen, Gaussian)

        def drift(t: Array, u: Array) -> Array:
            value, change = jax.jvp(lambda x: sde.ito_drift(t, x), (centre,), (basis @ u,))
            return (value + change) @ basis

        held = SDE(size, drift, lambda t, u: basis.T @ sde.noise(t, centre).dense())
        noiseless, start = bool(seen.exact[0]), (model.start.ravel() - centre) @ basis
        sd = 0.0 if noiseless else jnp.sqrt(jnp.mean(jnp.asarray(seen.sd) ** 2))
        errors = Gaussian(np.eye(size), sd, noiseless).repeated(self._seen.shape[2] // size)
        gaussian = Model(held, start[:, None], errors, model.free_start)
        graph, nearest = jax.tree.map(jnp.asarray, (self._graph, self._nearest))
        steps = 1 if is_timeless(held, centre) else STEPS

        def log_likelihood(seen: Array) -> Array:
            return exact.log_likelihood(
                gaussian, replace(graph, seen=seen), nearest, steps, 1, True
            )

        tangent, whole = jax.lax.map(log_likelihood, self._seen)
        return tangent - whole
