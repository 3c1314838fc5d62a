"""How many steps, particles and replicates a problem gets: enough for its errors, within a budget.

Costs are reckoned from sizes and never timed, so that a result depends on its seed alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from sdes.infer.estimate import Estimate
from sdes.infer.likelihood import STRIDES
from sdes.infer.program import Replicate, Resolution, Scheme
from sdes.model.graph import Graph
from sdes.model.model import Model
from sdes.model.observations import pseudo_inverse
from sdes.numerics.arrays import Vector
from sdes.twist.backward import algebra_of
from sdes.twist.transition import is_timeless

ONE, TOTAL = 5.0, 60.0  # Roughly the seconds on one core for one replicate, and for all.
MOST_STEPS, MOST_PARTICLES, MOST_REPLICATES = 512, 4096, 256
TOLERANCE, FOR_VALUES = 0.01, 25  # The log-likelihood's error for so many values, added in squares.
POOR = 0.2  # An effective share at one node that calls for tables or rounds.
CORRECTED, TABLED = 4, 2  # The cost of a step with the network or with tables, in plain steps.
UNEVEN = 0.25  # The SD of a replicate's log-likelihood that calls for tables.
NOISY = 0.7  # Likewise for more particles.
TABLE_STEPS = 1_000_000  # In all intervals. Each takes 800 bytes.
DISTINCT = 1000  # Effective draws wanted at every node.
NUMBERS = 400_000  # In the draws of one replicate.
SEARCH_SECONDS, MOST_SEARCHED = 30.0, 16  # For a first search for routes, and its most intervals.
MOST_CORRECTED, TRIAL_NUMBERS = 1024, 2**24  # Intervals that get rounds; numbers in their trials.
MOST_LEARNED_DIM = 256  # A route is a d × d matrix for each step.
FIT_SD, CURVATURE_SD = 0.15, 0.02  # Of the log-likelihood at a point of a search, and at its end.
EXACT_STEPS = (
    8,
    2**22,
)  # At first in an interval, if the model changes in time; at most in all, × d².
EXACT_SHARE = 0.01  # Of the tolerance, for what halving those steps may change.
EXACT_DRAWS = 16, 1000


@dataclass(frozen=True)
class Budget:
    """`steps`, `particles`, `replicates` and `rounds` are the user's own, where they are set."""

    first: Resolution
    tolerance: float  # For the log-likelihood.
    step_cost: float  # Of one particle's step in every interval.
    size: int  # The numbers in one state at every node.
    dim: int
    is_linear: bool  # Then every interval has one route.
    is_gaussian: bool  # Then the twist is exact, and all weights are equal.
    costly: bool
    learns: bool  # Whether rounds can correct the twist.
    observations: int
    is_smooth: bool  # Whether derivatives see every change of the model.
    is_rough: bool  # Whether it has a jump, or an edge that paths reach.
    table_steps: int  # The most steps in an interval that can have tables.
    steps: int | None = None
    particles: int | None = None
    replicates: int | None = None
    rounds: int | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        graph: Graph,
        steps: int | None = None,
        particles: int | None = None,
        replicates: int | None = None,
        rounds: int | None = None,
        scheme: Scheme = "euler",
        is_smooth: bool = True,
        near_edge: bool = False,
    ) -> "Budget":
        t, x, algebra = jnp.asarray(graph.end[0]), model.start.ravel(), algebra_of(model.sde)
        cost, size = len(graph) * algebra.step_seconds(t, model.start), len(graph) * len(x)
        is_rough = near_edge or not is_smooth
        if scheme == "exact":
            first = 4 * math.ceil((steps or algebra.least_steps) / 4)
        elif steps is None:  # Enough for the drift and, if affordable, for a stable coarsest grid.
            rate = stiffness(model, graph)
            stable = _power_of_two(min(STRIDES[-1] * rate, ONE / 512 / cost), 1, MOST_STEPS)
            first = max(_power_of_two(16 * rate, algebra.least_steps, 64), stable)
            first = max(first, _power_of_two(ONE / 2048 / cost, 1, 64) * is_rough)
        else:
            first = 4 * math.ceil(steps / 4)
        count = _power_of_two(ONE / 8 / (first * cost), 16, 256)
        axes = model.start.shape[1]
        room = 4000 * axes**2
        kept = max(k for k in (1, 2, 4, 8) if first // 2 % k == 0 and (k < 3 or k * size < room))
        count, observations = (
            particles + particles % 2 if particles else count,
            np.sum(graph.seen) * axes,
        )
        if scheme == "exact":
            first = (
                1
                if is_timeless(model.sde, x)
                else first
                if steps
                else max(EXACT_STEPS[0], 2 * kept)
            )
            count = int(np.clip(16 * NUMBERS // (size * kept), *EXACT_DRAWS))
        return cls(
            Resolution(first, count, kept, scheme=scheme),
            TOLERANCE * math.sqrt(max(observations / FOR_VALUES, 1)),
            cost,
            size,
            len(x),
            model.sde.is_linear(t, x),
            algebra.is_exact(t, x) and model.observation.is_gaussian,
            algebra.costly,
            algebra.learns,
            int(observations),
            is_smooth,
            is_rough,
            TABLE_STEPS // len(graph) * (len(x) == model.sde.noise(t, x).size == 1),
            *(steps, particles, replicates, rounds),
        )

    def cost(self, own: Resolution) -> float:
        """The seconds of one replicate on all three grids."""
        each = self.step_cost * (CORRECTED if own.correction else TABLED if own.tabled else 1)
        return sum(own.steps / stride for stride in STRIDES) * own.particles * each

    def can_table(self, own: Resolution) -> bool:
        """A user who asks for rounds gets those."""
        fits = own.steps <= self.table_steps
        return fits and not (self.is_gaussian or own.correction or self.rounds)

    def can_learn(self, own: Resolution) -> bool:
        able = self.learns and self.dim <= MOST_LEARNED_DIM and self.rounds != 0
        return able and not (self.is_gaussian or own.correction or self.can_table(own))

    def searches(self, own: Resolution) -> int:
        """How many intervals get the first search for routes, which filters each 150 times."""
        seconds = 150 * own.steps * (2e-5 + 2e-9 * self.dim**3)
        return 0 if self.is_linear else int(np.clip(SEARCH_SECONDS / seconds, 1, MOST_SEARCHED))

    def corrected(self, own: Resolution) -> int:
        """How many intervals can get rounds. Each has 128 trial bridges, and tables of its own."""
        return min(TRIAL_NUMBERS // (own.steps * self.dim * max(self.dim, 128)), MOST_CORRECTED)

    def draws(self, own: Resolution) -> int:
        """How many draws of the whole path a replicate hands back."""
        return int(np.clip(NUMBERS // (self.size * own.kept), 2, 64))

    def refined(
        self, own: Resolution, replicates: Sequence[Replicate], found: Estimate
    ) -> Resolution:
        """Tables, more steps or more particles, if they are needed and can be afforded."""
        if own.is_exact:
            finer = own._replace(steps=4 * own.steps)
            fits = (
                finer.steps * self.size * self.dim <= EXACT_STEPS[1] and finer.steps <= MOST_STEPS
            )
            rough = own.steps > 1 and found.remainder > EXACT_SHARE * self.tolerance
            return finer if rough and fits and not self.steps else own
        poor = mean_ess(replicates).min() < POOR
        if (
            (poor or found.spread > UNEVEN or not self.is_smooth)
            and self.can_table(own)
            and not own.tabled
        ):
            return own._replace(tabled=True)
        finer = own._replace(steps=2 * own.steps)
        more = own._replace(particles=4 * own.particles)
        most = min(MOST_STEPS, self.table_steps) if own.tabled else MOST_STEPS
        # Noise far above the estimate's own is that of a coarsest grid that fails.
        noise = min(found.remainder_noise, 2 * found.sampling_error)
        rough = found.remainder > 2 * self.tolerance + 2 * noise
        if rough and not self.steps and finer.steps <= most:
            if self.is_gaussian and self.cost(finer) > ONE and own.particles > 16:
                finer = finer._replace(particles=own.particles // 2)
            if self.cost(finer) <= ONE:
                return finer
        noisy = found.spread > NOISY and not self.particles and more.particles <= MOST_PARTICLES
        return more if noisy and self.cost(more) <= ONE else own

    def wanted(self, own: Resolution, replicates: Sequence[Replicate], found: Estimate) -> int:
        """How many replicates there should be, judging by those so far."""
        if self.replicates:
            return self.replicates
        distinct = np.sum([replicate.distinct for replicate in replicates], axis=0).min()
        short = max((found.sampling_error / self.tolerance) ** 2, DISTINCT / distinct)
        wanted = len(replicates) * min(short, 8) if short > 1.2 and np.isfinite(found.value) else 0
        return int(max(min(max(wanted, 16), MOST_REPLICATES, TOTAL / self.cost(own)), 8))

    def for_fit(self, own: Resolution, variance: float = 0.0) -> Resolution:
        """A gradient is dear, so it gets fewer particles, unless a replicate's variance forbids."""
        if self.is_gaussian:
            return Resolution(own.steps, 2, scheme=own.scheme)
        enough = self.is_smooth and not self.particles and (self.costly or variance < UNEVEN**2)
        return own._replace(
            particles=max(own.particles // 4, 16) if enough else own.particles, kept=1
        )

    def repeats(self, own: Resolution, variance: float) -> int:
        """How many replicates a fit should average at each point."""
        cheaper = self.for_fit(own, variance)
        wanted = variance * own.particles / cheaper.particles / FIT_SD**2
        return int(np.clip(min(wanted, 0.1 / self.cost(cheaper)), 1, 8))

    def most_repeats(self, own: Resolution, variance: float) -> int:
        """Likewise for the curvature at the maximum: a difference of gradients, measured once."""
        wanted = min(variance / CURVATURE_SD**2, 0.8 / self.cost(own), 24)
        return 1 if self.is_gaussian else int(wanted)


def mean_ess(replicates: Sequence[Replicate]) -> Vector:
    return np.mean([replicate.ess for replicate in replicates], axis=0)


def _power_of_two(value: float, low: int, high: int) -> int:
    return 2 ** math.ceil(math.log2(min(max(value, low), high)))


def stiffness(model: Model, graph: Graph) -> float:
    """The drift's fastest rate where the data are, times the length of an interval."""
    rows = np.unique(np.linspace(0, len(graph) - 1, 100).astype(int))
    xs, matrix = np.tile(model.start, (len(rows), 1, 1)), model.observation.matrix
    if model.observation.is_gaussian:
        xs += pseudo_inverse(matrix) @ (graph.values[rows] - matrix @ xs)
    jacobians = algebra_of(model.sde).jacobians(graph.end[rows], xs.reshape(len(rows), -1))  # type: ignore[arg-type]
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max(axis=1)
    return float(np.quantile(rates * (graph.end - graph.begin)[rows], 0.9))
