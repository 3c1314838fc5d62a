"""A run's result, ready for scoring and sampling."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pipeline.errors import InputError
from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.method import Method
from pipeline.record import Record
from sdes.model.crossing import has_edge
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector, as_key, is_traced, is_tracing
from sdes.numerics.compiling import light_jit
from sdes.numerics.pytree import Frame
from sdes.smc import bridges
from sdes.smc.draws import Draw

MAX_VALUES = 2**26  # Held at once, if each point that is scored takes a d × d matrix.
DEGENERATE = (
    "The noise is degenerate (σσᵀ is singular), so these bridges have no importance weights: "
    "ess and log_density do not exist, and the log weights are all 0."
)
UNLIKE = (
    "These bridges differ in their start or end, and each weight holds the density of its own. "
    "Weighting by them would change the law of the ends: sample with one start and one end."
)


_staying = jax.jit(bridges.staying)


class Fitted(NamedTuple):
    scorer: Any
    params: dict[str, Any]
    frame: Any


def adjoint(plan: Vectors[Method], record: Record) -> Fitted | None:
    """The result of the stages before any rounds, unless they were cut short or are none."""
    if record.record().get("missed") or plan.stages[0] == "rounds":
        return None
    if plan.needless and record.saved_step() is None:
        return None

    def checkpoint() -> dict[str, Any]:
        if (step := record.saved_step()) is None:
            raise InputError(f"{record} has no checkpoint yet. Use `bridges run` on it.")
        return record.checkpoints().read(step)

    return Fitted(plan.method.scorer, *plan.method.fitted(checkpoint))


def refined(plan: Vectors[Method], record: Record) -> Fitted:
    from pipeline.stages.progress import Progress

    rounds = plan.method.rounds
    if not rounds or not (saved := Progress.read(rounds, record.checkpoints("rounds"))):
        raise InputError(f"{record} has no checkpoint yet. Use `bridges run` on it.")
    scorer, (params, frame) = rounds.learner, jax.device_put((saved.kept.params, saved.tables))
    alone = (record.record().get("rounds") or {}).get("kept") == "twist"
    return Fitted(scorer, params, scorer.baselines(frame)["start"] if alone else frame)


def _counts_crossings(plan: Vectors[Method], record: Record) -> bool:
    """A run that was evaluated without this entry in its record keeps the weights that it had."""
    counts = record.record().get("crossings", not record.metrics()) and not plan.job.scheme
    return counts and has_edge(plan.problem.sde, plan.problem.origin[1])


class Learned:
    """By default, the result that the run has kept.

    Attributes:
        adjoint: The adjoint's result, if there is one and this is another.
        doubts: Signs that the bridges from the job's start have lost a route.
        crossings: Whether weights include the chance of staying in the domain between steps.
    """

    def __init__(self, plan: Vectors[Method], record: Record, fitted: Fitted | None = None) -> None:
        self.plan, self.doubts = plan, list[str]()
        self.adjoint: Learned | None = None
        with plan.settings():
            self.crossings = fitted is None and _counts_crossings(plan, record)
            if fitted is None:
                outcome, fitted = record.record().get("rounds") or {}, adjoint(plan, record)
                self.doubts = outcome.get("doubts", [])
                if fitted is None or outcome.get("kept", "adjoint") != "adjoint":
                    self.adjoint = Learned(plan, record, fitted) if fitted else None
                    fitted = refined(plan, record)
                if self.adjoint:
                    self.adjoint.crossings = self.crossings
            self.scorer, self.params, self.frame = fitted
            if plan.carried:
                self.frame = self.scorer.adapt(self.frame)
        self.problem = plan.problem
        self.is_refined = bool(plan.method.rounds and self.scorer is plan.method.rounds.learner)

    @property
    def has_weights(self) -> bool:
        return self.is_refined or not self.problem.is_degenerate

    @property
    def can_resample(self) -> bool:
        return self.has_weights and not (self.scorer.caveat or self.scorer.backward)

    def cases(self) -> dict[str, tuple["Learned", Frame]]:
        """The result and what it is set beside, by the suffix of their measures."""
        baselines = self.scorer.baselines(self.frame)
        cases = {"": (self, self.frame)} | {f"_{k}": (self, f) for k, f in baselines.items()}
        if self.adjoint:
            cases["_twist"] = cases.pop("_start")
            cases |= {suffix or "_adjoint": case for suffix, case in self.adjoint.cases().items()}
        return cases

    def scores(self, t: Vector, x: Vector, y: Vector | float) -> Vector:
        """The score at times (...) and points (..., d), all broadcast together."""
        t, x, y = np.broadcast_arrays(t[..., None], x, y)
        rows = t[..., 0].ravel(), x.reshape(-1, x.shape[-1]), y.reshape(-1, x.shape[-1])
        with self.plan.settings():
            return np.asarray(self._scores(self.params, self.frame, *rows)).reshape(x.shape)

    def draw(
        self,
        key: Any,
        starts: Vector,
        ends: Vector | None,
        times: Vector,
        frame: Frame | None = None,
        smc: bool = False,
    ) -> Draw:
        """Bridges from `starts`. Without `ends`, they are drawn from the end's law."""
        self.check_precision(key, starts, ends)
        with self.plan.settings():
            key = as_key(key)
            frame = self.frame if frame is None else frame
            if is_traced(key, starts, ends) or is_tracing():
                draw = self.traced(self.scorer.problem.varied(), key, starts, ends, times, smc)
            else:
                sample = bridges.compiled(self.scorer)
                draw = sample(self.params, frame, key, starts, ends, times, smc)
                draw = self.plan.method.checked(jax.device_get(self._staying(draw)))
        if self.scorer.caveat or not self.has_weights:
            return draw._replace(caveat=self.scorer.caveat or DEGENERATE)
        drawn_ends = self.problem.end.is_input and ends is None and len(starts) > 1
        alike = all(a is None or is_traced(a) or np.all(a == a[0]) for a in (starts, ends))
        return draw if alike and not drawn_ends else draw._replace(caveat=UNLIKE)

    def check_precision(self, *given: Any) -> None:
        """A transformation's own steps run outside the plan's settings."""
        narrow = self.plan.job.dtype == "float64" and jnp.result_type(float) != jnp.float64
        if narrow and (is_traced(given) or is_tracing()):
            raise InputError(
                'This run needs float64 under JAX: jax.config.update("jax_enable_x64", True).'
            )

    def traced(
        self, problem: Problem, key: Array, starts: Any, ends: Any, times: Any, smc: bool = False
    ) -> Draw:
        """Bridges of a varied problem, proposed as the run's own are. It can be transformed."""
        scorer, dtype = copy.copy(self.scorer), self.plan.job.dtype
        scorer.problem = problem
        starts, ends, times = jax.tree.map(lambda a: jnp.asarray(a, dtype), (starts, ends, times))
        draw = bridges.sample(scorer, self.params, self.frame, key, starts, ends, times, smc)
        return bridges.staying(problem.sde, draw) if self.crossings else draw

    def _staying(self, draw: Draw) -> Draw:
        return (
            _staying(self.scorer.problem.sde, draw)
            if self.crossings and self.can_resample
            else draw
        )

    @cached_property
    def _scores(self) -> Any:
        def score_rows(params: Any, frame: Frame, *rows: Array) -> Array:
            score, most = self.scorer.scores(params, frame), MAX_VALUES // rows[1].shape[1] ** 2
            if len(rows[0]) <= most:
                return jax.vmap(score)(*rows)
            return jax.lax.map(lambda row: score(*row), rows, batch_size=max(most, 1))

        return light_jit(score_rows)
