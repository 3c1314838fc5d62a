"""Independent replicates, pooled into a log-likelihood and a smoothed path, each with its error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sdes.infer.program import Replicate
from sdes.numerics.arrays import Vector

ROUNDING = 1e-6  # Of a mean, in SDs.
IRREGULAR = 0.2  # The share of a rough model's bias that extrapolation is taken to leave.


class Estimate(NamedTuple):
    value: float  # Extrapolated to a time step of 0.
    sampling_error: float
    bias: float  # Of the finest grid. It has been taken out of `value`.
    remainder: float  # How far the extrapolation may be off.
    remainder_noise: float  # The sampling error of that.
    spread: float  # The SD of one replicate's log-likelihood, in the worst independent stretch.
    sd: float | None = None  # Likewise for all of it, extrapolated. Format 2 has none.

    @property
    def error(self) -> float:
        return float(np.hypot(self.sampling_error, self.remainder))


class Smoothed(NamedTuple):
    """Arrays (nodes, kept, points, axes), but for the last."""

    mean: Vector
    error: Vector  # Of the mean, from sampling and from the time step.
    sd: Vector
    distinct: Vector  # (nodes,)


def estimate(replicates: Sequence[Replicate], is_rough: bool = False) -> Estimate:
    """Each stretch's likelihood is averaged over the replicates. Errors are the jackknife's.

    Args:
        is_rough: Whether the model has a jump or an edge. Its bias is then less regular in the
            step, and three grids can agree by chance.
    """
    sums, n = np.stack([replicate.sums for replicate in replicates]), len(replicates)
    # Rows: the extrapolation, the finest grid's bias, and half the gap to a coarser extrapolation.
    contrasts = np.array([[2, -1, 0], [-1, 1, 0], [1, -1.5, 0.5]])
    with np.errstate(all="ignore"):
        total = logsumexp(sums, axis=0)
        whole = (total - np.log(n)).sum(axis=1)
        others = np.maximum(1 - np.exp(sums - total), 1e-12)
        without = (np.log(others) + total - np.log(n - 1)).sum(axis=2)
        value, bias = contrasts[:2, :2] @ whole[:2]
        errors = np.sqrt(n - 1) * np.std(without[:, :2] @ contrasts[0, :2])
        noise = np.sqrt(n - 1) * np.std(without @ contrasts[2])
        spread = np.std(sums[:, 0], axis=0, ddof=1).max()
        remainder = np.hypot(contrasts[2] @ whole, IRREGULAR * bias * is_rough)
    if not np.isfinite(value):
        return Estimate(-np.inf, np.inf, np.inf, np.inf, 0.0, np.inf)
    remainder, spread = (a if np.isfinite(a) else np.inf for a in (remainder, spread))
    found = (
        value,
        errors,
        bias,
        remainder,
        np.nan_to_num(noise),
        spread,
        max(errors * n**0.5, spread),
    )
    return Estimate(*map(float, found))


def smooth(replicates: Sequence[Replicate]) -> Smoothed:
    """The finest grid's moments. The next grid's distance from them measures their bias."""
    replicates = [
        replicate for replicate in replicates if np.isfinite(replicate.sums[:2]).all()
    ] or replicates
    fine, coarse = np.stack([replicate.means for replicate in replicates], axis=1)
    mean, between = fine.mean(axis=0), fine.var(axis=0)
    error = np.sqrt(between / max(len(replicates) - 1, 1) + (coarse.mean(axis=0) - mean) ** 2)
    sd = np.sqrt(np.mean([replicate.variances for replicate in replicates], axis=0) + between)
    return Smoothed(
        mean,
        error + ROUNDING * sd,
        sd,
        np.sum([replicate.distinct for replicate in replicates], axis=0),
    )


def solved(replicate: Replicate) -> Estimate:
    """An exact likelihood. If there are steps, half as many bound what they miss."""
    fine, coarse = replicate.sums[:, 0]
    if not np.isfinite(fine):
        return Estimate(-np.inf, np.inf, np.inf, np.inf, 0.0, np.inf)
    return Estimate(
        float(fine), 0.0, 0.0, float(np.nan_to_num(abs(fine - coarse), nan=np.inf)), 0.0, 0.0
    )
