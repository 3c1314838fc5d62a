"""The error of a fitted root, carried down to the ancestors.

To first order the hidden path moves with the root by a linear map. For a Gaussian model the result
is the law that a flat prior on the root gives, as in generalised least squares.
"""

from collections.abc import Sequence

import jax
import numpy as np

from sdes.infer.estimate import Smoothed
from sdes.infer.program import Resolution
from sdes.infer.tasks import Run
from sdes.model.model import Model
from sdes.numerics.arrays import Vector


def effects(
    run: Run,
    resolution: Resolution,
    x: Vector,
    covariance: Vector,
    roots: Sequence[int],
    room: Vector,
) -> Vector:
    """(k, nodes, kept, points, axes): how k independent errors of the `roots` move the path.

    Args:
        room: How far each parameter may be moved, to see that.
    """
    values, vectors = np.linalg.eigh(covariance[np.ix_(roots, roots)])
    moves = np.zeros((len(roots), len(x)))
    moves[:, roots] = (vectors * np.sqrt(values.clip(0))).T
    shares = 1 / np.max(abs(moves) / (room + 1e-300), axis=1, initial=1)
    calls = [(resolution, x + way * move) for way in (1, -1) for move in moves * shares[:, None]]
    up, down = np.split(np.array(run("means", calls)), 2)
    return np.nan_to_num((up - down).T / (2 * shares)).T


def widened(
    model: Model, smoothed: Smoothed, draws: Vector, moves: Vector, seed: int
) -> tuple[Smoothed, Vector]:
    """The SDs and the draws, with those errors. A draw is not moved out of the domain.

    `draws` and `moves` are in the coordinates of the steps. Each axis has errors of its own.
    """
    normals = np.random.default_rng(seed).normal(size=(len(draws), len(moves), draws.shape[-1]))
    free = np.array((smoothed.sd > 1e-12 * abs(smoothed.mean)).any(axis=-1, keepdims=True))
    free[0] = True
    moves = moves * free
    shape = (*moves.shape[:-1], draws.shape[-1])
    moved = draws + np.einsum(
        "dka,knspa->dnspa", normals, np.broadcast_to(moves, shape), optimize=True
    )
    if model.sde.domain:
        inside = jax.vmap(model.sde.admits)(moved.reshape(-1, model.sde.dim))
        moved = np.where(np.reshape(inside, (*draws.shape[:3], 1, 1)), moved, draws)
    centre = draws.mean(axis=0)
    slope = np.asarray(jax.jvp(model.natural, (centre,), (np.ones_like(centre),))[1])
    sd = np.sqrt(smoothed.sd**2 + np.sum(moves**2, axis=0) * slope**2)
    return smoothed._replace(sd=sd), moved
