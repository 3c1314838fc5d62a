"""Faults that a bridge's weights cannot show, since they are exact for the chain that was run."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from jax import Array

from sdes.model.dynamics import dynamics_of
from sdes.model.field import equation_of
from sdes.model.forcing import Forcing
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import once_jit

PROBES = 5  # Times at which a bridge is looked at.
KRYLOV = 12  # Products with the Jacobian, from which its extreme eigenvalues are estimated.
COARSE = 0.03  # The spacing of numbers, in SDs of a step, from which rounding shows in a density.
UNSTABLE = 3.0  # The log of the factor by which steps may wrongly magnify an error in all.
MISSED = 0.02  # SDs of the noise over the horizon. It moves a log density by about as much.


def on_paths(problem: Problem, paths: Vector, refine: int) -> Iterator[str]:
    """Rounding and unstable steps, along the first of these bridges."""
    sde, rows = problem.sde, np.linspace(0, problem.steps - 1, PROBES).astype(int)
    dynamics = dynamics_of(sde)

    @once_jit
    def probe(t: Array, x: Array, v: Array) -> tuple[Array, Array]:
        return sde.noise(t, x).variances(), jax.jvp(partial(dynamics.explicit, t), (x,), (v,))[1]

    points = [(problem.grid[row].astype(paths.dtype), paths[0, row]) for row in rows]
    sds = np.sqrt([probe(t, x, x)[0] for t, x in points]) * math.sqrt(problem.dt / refine)
    spacing = np.spacing(np.abs(paths[0, rows])) / np.where(sds > 0, sds, np.inf)
    if (worst := np.median(spacing, axis=0).max()) > COARSE:
        mend = "Use dtype=float64, or measure" if paths.dtype == np.float32 else "Measure"
        yield (
            f"In {paths.dtype}, neighbouring numbers are {worst:.2g} SDs of a step apart here, so "
            f"rounding spoils the bridges and log_density. {mend} the state from a nearer origin."
        )

    def rates_at(t: Vector, x: Vector) -> Vector:
        return _eigenvalues(lambda v: probe(t, x, v)[1], x)

    rates = np.array([rates_at(*at) for at in points])
    excess = np.log(np.maximum(np.abs(1 + rates * problem.dt), 1))
    excess -= np.maximum(rates.real, 0) * problem.dt
    if np.median(excess.max(axis=1)) * problem.steps > UNSTABLE:
        fastest = np.abs(rates).max()
        steps = max(math.ceil(fastest * problem.horizon), 2 * problem.steps)
        yield (
            f"The drift is too stiff for this time grid: it has a rate of about {fastest:.3g}, at "
            "which Euler's steps grow where the SDE does not. The bridges are wrong whatever "
            f"their ess. Raise steps to at least {steps}."
        )


def on_modes(problem: Problem, refine: int) -> Iterator[str]:
    """An exact end of a field, whose faintest modes may have less noise than their rounding."""
    if not (equation_of(problem.sde) and problem.end.is_point):
        return
    dynamics, (t, x) = dynamics_of(problem.sde), problem.origin
    sds = np.asarray(once_jit(dynamics.sds)(t, problem.dt / refine, x), float)
    size = np.linalg.norm(once_jit(dynamics.modes)(problem.point)) + np.linalg.norm(sds)
    if (blur := np.finfo(x.dtype).eps * size * np.mean(sds[sds > 0] ** -2) ** 0.5) > COARSE:
        yield (
            f"In {x.dtype}, rounding moves the end's faintest modes by {blur:.2g} SDs of their "
            "noise in all, so log_density is wrong by more than its error. Use dtype=float64, "
            "fewer points, or end.observed with an sd."
        )


def on_forcing(problem: Problem, refine: int) -> Iterator[str]:
    """A sudden change in time that the job's grid, or the finer one, passes over."""
    span = np.zeros(1), np.full(1, problem.horizon)
    forcing = Forcing(problem.sde, problem.start, 0, problem.horizon, problem.horizon)
    if (miss := max(forcing.missed(*span, problem.steps * k) for k in (1, refine))).size > MISSED:
        yield miss.told


def _eigenvalues(times_jacobian: Callable[[Vector], Array], like: Vector) -> Vector:
    """Ritz values by Arnoldi's iteration. They are exact in up to `KRYLOV` dimensions."""
    size = min(len(like), KRYLOV)
    basis, images = np.zeros((2, size, len(like)))
    random = np.random.default_rng(0)
    v = random.normal(size=len(like))
    for i in range(size):
        for _ in range(2):
            v = v - basis.T @ (basis @ v)
        basis[i] = v / np.linalg.norm(v)
        images[i] = np.nan_to_num(times_jacobian(basis[i].astype(like.dtype)), posinf=0, neginf=0)
        # A little noise carries the iteration on where the Jacobian keeps a subspace to itself.
        v = images[i] + 1e-6 * (np.linalg.norm(images[i]) or 1) * random.normal(size=len(like))
    return np.linalg.eigvals(basis @ images.T).astype(complex)
