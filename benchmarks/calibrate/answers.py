"""Data and their right log-likelihood on a tree of nodes, by NumPy and SciPy alone.

A series is a tree with no branching. Each parent comes before its children.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

NODES = 300  # Of the coarser grid.


class Design(NamedTuple):
    parents: np.ndarray
    ticks: np.ndarray  # The length of each node's interval, in whole ticks.
    tick: float
    seen: np.ndarray

    @property
    def times(self) -> np.ndarray:
        times = np.zeros(len(self.parents))
        for node in range(1, len(times)):
            times[node] = times[self.parents[node]] + self.ticks[node] * self.tick
        return times


class Dose(NamedTuple):
    """An amount that enters the first coordinate evenly over a short window."""

    begin: float
    width: float
    amount: float


def linear(
    rng: np.random.Generator,
    design: Design,
    slope: np.ndarray,
    factor: np.ndarray,
    start: np.ndarray,
    dose: Dose,
    sds: np.ndarray,
) -> tuple[np.ndarray, float]:
    """dZ = slope Z dt + factor dW, of whose first coordinates each is seen with its SD.

    The slope must be stable. The values have the dense normal law of all nodes.
    """
    n, d, times = len(design.parents), len(start), design.times
    stationary = linalg.solve_continuous_lyapunov(slope, -factor @ factor.T)
    means, joint = np.zeros((n, d)), np.zeros((n, d, n, d))
    for node, (parent, t) in enumerate(zip(design.parents, times, strict=True)):
        left = t - np.clip([dose.begin, dose.begin + dose.width], 0, t)
        given = linalg.expm(slope * left[0]) - linalg.expm(slope * left[1])
        dosed = np.linalg.solve(slope, given[:, 0]) * dose.amount / dose.width
        means[node], flow = (
            linalg.expm(slope * t) @ start + dosed,
            linalg.expm(slope * (t - times[parent])),
        )
        joint[node] = np.tensordot(flow, joint[parent], 1)
        joint[:, :, node] = joint[node].transpose(1, 2, 0)
        own = flow @ (joint[parent, :, parent] - stationary) @ flow.T
        joint[node, :, node] = own + stationary
    seen = np.zeros((n, d), bool)
    seen[design.seen, : len(sds)] = True
    errors = np.diag(np.tile(sds**2, design.seen.sum()))
    lower = np.linalg.cholesky(joint[seen][:, seen] + errors)
    normals, values = rng.normal(size=len(lower)), np.full((n, d), np.nan)
    values[seen] = means[seen] + lower @ normals
    right = stats.norm.logpdf(normals).sum() - np.log(np.diagonal(lower)).sum()
    return values[:, : len(sds)], right


class Scalar(NamedTuple):
    """dZ = drift dt + sd dW. `place` maps [0, 1] on the grid, whose two ends absorb."""

    drift: Callable
    sd: Callable
    place: Callable
    start: float  # In [0, 1].
    domain: Callable | None = None


def scalar(
    rng: np.random.Generator, design: Design, model: Scalar, noise: str, size: float
) -> tuple[float, np.ndarray, float]:
    """The start, values and log-likelihood, from a Markov chain on two grids, extrapolated.

    Args:
        noise: `exact`, `gaussian` with the SD `size`, or `poisson` with that scale.
    """
    grids = [_chain(model, cells, design.tick) for cells in (NODES, 2 * NODES)]
    (zs, moves), places = grids[0], [round(model.start * NODES) - 1]
    for parent, ticks in zip(design.parents[1:], design.ticks[1:], strict=True):
        chances = np.linalg.matrix_power(moves, ticks)[places[parent]]
        places.append(rng.choice(len(zs), p=chances / chances.sum()))
    values = zs[places]
    if noise != "exact":
        values = rng.normal(values, size) if noise == "gaussian" else rng.poisson(size * values)

    def log_likelihood(zs: np.ndarray, moves: np.ndarray) -> float:
        later, total = np.ones((len(places), len(zs))), 0.0
        for node in reversed(range(len(places))):
            if design.seen[node] and noise == "exact":
                later[node] *= np.isclose(zs, values[node], 1e-12, 1e-12) / np.gradient(zs)
            elif design.seen[node]:
                y, is_count = values[node], noise == "poisson"
                later[node] *= (
                    stats.poisson.pmf(y, size * zs) if is_count else stats.norm.pdf(y, zs, size)
                )
            if node and not np.all(later[node] == 1):  # What is not seen changes nothing.
                message = np.linalg.matrix_power(moves, design.ticks[node]) @ later[node]
                later[design.parents[node]] *= message / message.max()
                total += np.log(message.max())
        return total + np.log(np.interp(grids[0][0][places[0]], zs, later[0]))

    coarse, fine = (log_likelihood(*grid) for grid in grids)
    return zs[places[0]], np.where(design.seen, values, np.nan), (4 * fine - coarse) / 3


def _chain(model: Scalar, cells: int, tick: float) -> tuple[np.ndarray, np.ndarray]:
    """The inner nodes, and the chances of moving between them in a tick.

    The generator is ½σ² e⁻ˢ (eˢ u′)′ with S′ = 2f/σ², by differences of second order.
    """
    edges = model.place(np.linspace(0, 1, cells + 1))
    zs, below, above = edges[1:-1], np.diff(edges)[:-1], np.diff(edges)[1:]

    def rate(gap: np.ndarray) -> np.ndarray:
        tilt = gap * model.drift(zs + gap / 4, np) / model.sd(zs + gap / 4, np) ** 2
        return model.sd(zs, np) ** 2 * np.exp(tilt.clip(-8, 8)) / (abs(gap) * (below + above))

    down, up = rate(-below), rate(above)
    generator = np.diag(down[1:], -1) + np.diag(up[:-1], 1) - np.diag(down + up)
    return zs, linalg.expm(generator * tick).clip(0)
