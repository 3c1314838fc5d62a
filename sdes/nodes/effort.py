"""How many steps, particles and groups a problem gets: enough for its errors, within a budget.

Costs are reckoned from sizes and never timed, so that a result depends on its seed alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdes.nodes.estimate import Estimate
from sdes.nodes.graph import Nodes
from sdes.nodes.likelihood import Effort, Group
from sdes.nodes.model import Model
from sdes.nodes.seen import Gaussian

_GROUP, _TOTAL = 5.0, 60.0  # Roughly the seconds on one core for one group, and for all.
_MOST_STEPS, _MOST_PARTICLES, _MOST_GROUPS = 512, 4096, 256
_POOR = 0.2  # An effective share at one node that calls for rounds.
_GUIDED = 4  # The cost of a step with the network, in plain steps.
_TABLED = 2  # Likewise with tables.
_UNEVEN = 0.25  # The SD of a group's log-likelihood that calls for tables.
_TABLE_STEPS = 1_000_000  # In all intervals. Each takes 800 bytes.
_DISTINCT = 1000  # Effective draws wanted at every node.
_NUMBERS = 400_000  # In the draws of one group.


class Syllabus(NamedTuple):
    """The rounds in which a network learns to correct the twist."""

    rounds: int = 120
    paths: int = 512  # In a round.
    steps: int = 16  # Of the optimiser, in a round.
    learning_rate: float = 5e-3
    width: int = 24
    depth: int = 2
    always: bool = False  # Otherwise only if the twist is not enough.


@dataclass(frozen=True)
class Budget:
    """`steps`, `particles` and `groups` are the user's own, where they are set."""

    first: Effort
    tolerance: float  # For the log-likelihood.
    step_cost: float  # Of one particle's step in every interval.
    size: int  # The numbers in one state at every node.
    is_gaussian: bool  # Then the twist is exact, and all weights are equal.
    is_shape: bool
    table_steps: int  # The most steps in an interval that can have tables.
    steps: int | None = None
    particles: int | None = None
    groups: int | None = None
    course: Syllabus = field(default_factory=Syllabus)

    @classmethod
    def of(
        cls,
        model: Model,
        nodes: Nodes,
        steps: int | None = None,
        particles: int | None = None,
        groups: int | None = None,
    ) -> "Budget":
        t, x, (n, axes) = jnp.asarray(nodes.end[0]), model.start.ravel(), model.start.shape
        factored = n > 3 and not model.is_shape and not model.sde.is_additive(t, x)
        cost = len(nodes) * (4e-8 * n * axes * (1 + n // 4) + factored * (4e-6 + 1e-9 * n**3))
        if model.is_shape:
            cost = len(nodes) * (2e-5 + 4e-8 * n**2 + 1e-10 * n**3)
        if steps is None:
            least = 8 if model.is_shape else 16
            first = _power_of_two(16 * _stiffness(model, nodes), least, 64)
        else:
            first = 4 * math.ceil(steps / 4)
        count = _power_of_two(_GROUP / 8 / (first * cost), 16, 256)
        size = len(nodes) * n * axes
        room = 4000 * axes**2
        kept = max(k for k in (1, 2, 4, 8) if first // 2 % k == 0 and (k < 3 or k * size < room))
        return cls(
            Effort(first, particles + particles % 2 if particles else count, kept),
            0.01 * math.sqrt(max(np.sum(nodes.seen) * axes / 25, 1)),
            cost,
            size,
            not model.is_shape and isinstance(model.seen, Gaussian) and model.sde.is_linear(t, x),
            model.is_shape,
            _TABLE_STEPS // len(nodes) * (n == axes == model.sde.noise(t, x).size == 1),
            *(steps, particles, groups),
        )

    def cost(self, effort: Effort) -> float:
        step_cost = self.step_cost * (_GUIDED if effort.guide else _TABLED if effort.tabled else 1)
        return 1.75 * effort.steps * effort.particles * step_cost

    def can_table(self, effort: Effort) -> bool:
        """A user who asks for rounds gets those."""
        asked = self.course.always and self.course.rounds
        return effort.steps <= self.table_steps and not (self.is_gaussian or effort.guide or asked)

    def needs_rounds(self, effort: Effort, groups: Sequence[Group]) -> bool:
        if self.is_gaussian or self.is_shape or not self.course.rounds or self.can_table(effort):
            return False
        ess = np.mean([group.ess for group in groups], axis=0)
        return bool(ess.min() > 0 and (self.course.always or ess.min() < _POOR))

    def draws(self, effort: Effort) -> int:
        """How many draws of the whole path a group hands back."""
        return int(np.clip(_NUMBERS // (self.size * effort.kept), 2, 64))

    def refined(self, effort: Effort, groups: Sequence[Group], found: Estimate) -> Effort:
        """Tables, more steps or more particles, if they are needed and can be afforded."""
        poor = np.mean([group.ess for group in groups], axis=0).min() < _POOR
        if (poor or found.spread > _UNEVEN) and self.can_table(effort) and not effort.tabled:
            return effort._replace(tabled=True)
        finer = effort._replace(steps=2 * effort.steps)
        more = effort._replace(particles=4 * effort.particles)
        most = min(_MOST_STEPS, self.table_steps) if effort.tabled else _MOST_STEPS
        # Noise far above the estimate's own is that of a coarsest grid that fails.
        noise = min(found.remainder_noise, 2 * found.sampling_error)
        rough = found.remainder > 2 * self.tolerance + 2 * noise
        if rough and not self.steps and finer.steps <= most:
            if self.is_gaussian and self.cost(finer) > _GROUP and effort.particles > 16:
                finer = finer._replace(particles=effort.particles // 2)
            if self.cost(finer) <= _GROUP:
                return finer
        noisy = found.spread > 0.7 and not self.particles and more.particles <= _MOST_PARTICLES
        return more if noisy and self.cost(more) <= _GROUP else effort

    def wanted(self, effort: Effort, groups: Sequence[Group], found: Estimate) -> int:
        """How many groups there should be, judging by those so far."""
        if self.groups:
            return self.groups
        distinct = np.sum([group.distinct for group in groups], axis=0).min()
        short = max((found.sampling_error / self.tolerance) ** 2, _DISTINCT / distinct)
        wanted = len(groups) * min(short, 8) if short > 1.2 and np.isfinite(found.value) else 0
        return int(max(min(max(wanted, 16), _MOST_GROUPS, _TOTAL / self.cost(effort)), 8))

    def for_fit(self, effort: Effort, variance: float = 0.0) -> Effort:
        """A gradient is dear, so it gets fewer particles, unless one group's `variance` forbids."""
        if self.is_gaussian:
            return Effort(effort.steps, 2)
        enough = not self.particles and (self.is_shape or variance < 1 / 16)
        particles = max(effort.particles // 4, 16) if enough else effort.particles
        return effort._replace(particles=particles, kept=1)

    def repeats(self, effort: Effort, variance: float) -> int:
        """How many groups a fit should average at each point."""
        own = self.for_fit(effort, variance)
        wanted = variance * effort.particles / own.particles / 0.15**2
        return int(np.clip(min(wanted, 0.1 / self.cost(own)), 1, 8))

    def most_repeats(self, own: Effort, variance: float) -> int:
        """Likewise for the curvature at the maximum: a difference of gradients, measured once."""
        return 1 if self.is_gaussian else int(min(variance / 0.02**2, 0.8 / self.cost(own), 24))


def _power_of_two(value: float, low: int, high: int) -> int:
    return 2 ** math.ceil(math.log2(min(max(value, low), high)))


def _stiffness(model: Model, nodes: Nodes) -> float:
    """The drift's fastest rate where the data are, times the length of an interval."""
    if model.is_shape:
        return 0.0
    rows = np.unique(np.linspace(0, len(nodes) - 1, 100).astype(int))
    xs = np.tile(np.ravel(model.start), (len(rows), 1))
    if isinstance(model.seen, Gaussian):
        xs[:, model.seen.coordinates] = nodes.values[rows, :, 0]
    slopes = jax.jit(jax.vmap(jax.jacfwd(model.sde.ito_drift, 1)))(nodes.end[rows], xs)
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(axis=1)
    return float(np.quantile(rates * (nodes.end - nodes.begin)[rows], 0.9))
